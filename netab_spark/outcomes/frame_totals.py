"""Each unit's series, from a frame in memory that has its totals."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netab_spark.config.metrics import Series
from netab_spark.config.model import Config
from netab_spark.errors import InputError
from netab_spark.inference.prediction_probes import MISSING
from netab_spark.inference.terms import Array, column
from netab_spark.inference.threshold_grid import ThresholdGrid
from netab_spark.io.in_memory import MemoryTable, Numbers
from netab_spark.outcomes.kinds import KINDS
from netab_spark.outcomes.limits import SIGNS, Limits, at_percentile, given_limits, limited
from netab_spark.outcomes.percentiles import distributions_in_memory

_TOTAL = column("total")


def with_pre_period(config: Config, table: MemoryTable) -> Config:
    """It has one if the frame has a `pre_<column>`, unless `pre_days` says otherwise."""
    if "pre_days" in config.network.model_fields_set:
        return config
    days = int(any(table.has(f"pre_{part.column}") for part in config.series.values()))
    return config.model_copy(update={"network": config.network.model_copy(update={"pre_days": days})})


@dataclass(frozen=True)
class FrameTotals:
    config: Config
    table: MemoryTable
    level: Array
    """Each unit's."""

    @cached_property
    def _series(self) -> list[Series]:
        return list(self.config.series.values())

    @cached_property
    def cells(self) -> dict[tuple[str, str | None], Numbers]:
        """By prefix and column. One that is missing from before the start is blank."""
        table, found = self.table, {}
        for name in dict.fromkeys(part.column for part in self._series):
            found["y", name] = table.finite_numbers(str(name))
            if found["y", name].is_blank.all():
                raise InputError(f"units: column {name!r} is blank for every unit. If a blank means 0, fill it in")
            if "pre" in self.config.prefixes:
                lacking = Numbers(np.zeros(len(self.level)), np.full(len(self.level), True))
                found["pre", name] = table.finite_numbers(f"pre_{name}") if table.has(f"pre_{name}") else lacking
        return found

    def _total(self, prefix: str, index: int) -> Array:
        part = self._series[index]
        total = self.cells[prefix, part.column].filled(0.0)
        return np.asarray(KINDS[part.type].of_sum(_TOTAL).evaluate({"total": total}))

    @cached_property
    def limits(self) -> Limits:
        found, percentiles = given_limits(self._series, self.config.prefixes)
        for key, limit in percentiles.items():
            sizes = self._total(key.prefix, key.series) * SIGNS[key.kind]
            sizes = sizes[sizes > 0]
            nothing = np.zeros(len(sizes), int)
            found[key] = at_percentile(limit, distributions_in_memory(nothing, nothing, sizes).get((0, 0)))
        return found

    def value(self, prefix: str, index: int) -> Array:
        """Of a series that is not a quantile's."""
        term = limited(_TOTAL, self._series[index], self.limits, prefix, index)
        return np.asarray(term.evaluate({"total": self._total(prefix, index)}))

    def counts(self, prefix: str, metric: str, segment: Array) -> tuple[list[Array], list[ThresholdGrid]]:
        """A quantile's series, by the thresholds of each unit's own segment; and each segment's thresholds. Before
        the start, all units are one arm."""
        values, quantile = self._total(prefix, self.config.parts[metric][0]), self.config.metrics[metric].quantile
        arms, level = (len(self.config.timeline[0].arms), self.level) if prefix == "y" else (1, 0 * self.level)
        found, segments = distributions_in_memory(segment, level, values), range(segment.max() + 1)
        grids = [ThresholdGrid(quantile or 0.0, [found.get((key, arm)) for arm in range(arms)]) for key in segments]
        thresholds = np.array([each.thresholds for each in grids]).T
        beyond = [((values > at[segment]) == grids[0].counts_above) * 1.0 for at in thresholds]
        return [*beyond, np.ones(len(values))], grids

    @property
    def without_pre(self) -> list[str]:
        checked = self.config.checked_series if "pre" in self.config.prefixes else {}
        return [name for index, name in checked.items() if not self._total("pre", index).any()]

    def predictions(self) -> tuple[list[Array], dict[str, str]]:
        """Each series', shaped (unit, arm); and for those that lack a column, the reason."""
        found, lacking = [], {}
        for name in self.config.series:
            columns = [f"f_{name}_{arm}" for arm in self.config.timeline[0].arms]
            if absent := [each for each in columns if not self.table.has(each)]:
                lacking[name] = f"predictions: `units` has no column {absent[0]!r}"
                found.append(np.full((len(self.level), len(columns)), MISSING))
            else:
                found.append(np.column_stack([self.table.numbers(each).filled(MISSING) for each in columns]))
        return found, lacking
