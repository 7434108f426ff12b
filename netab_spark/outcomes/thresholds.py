"""The series behind the quantiles: each unit's values, counted beyond the thresholds of its own segment."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.config.metrics import THRESHOLDS
from netab_spark.config.model import Config
from netab_spark.inference.terms import Term
from netab_spark.inference.threshold_grid import ThresholdGrid
from netab_spark.io.frames import join_ids
from netab_spark.outcomes.percentiles import distributions
from netab_spark.units.lookup import LookupTable, new_name

REVISION = 1
"""Raise this when thresholds are chosen differently, so that what was made from the counts is made again."""


@dataclass(frozen=True, eq=False)
class Thresholds:
    """For some segments that share no unit, so that one set of counts serves them all."""

    config: Config
    results: Mapping[tuple[str, str], tuple[LookupTable, str]]
    """By prefix and metric, the table and the column with each unit's values."""
    units: DataFrame
    """`unit_id`, `level`, and `segment`, from 0."""
    arms: int
    segments: int = 1
    with_unmatched: bool = False
    """Whether the rows of other ids are counted too."""

    def values(self, prefix: str, metric: str) -> DataFrame:
        """`unit_id` and each `value` that a quantile is of."""
        lookup, name = self.results[prefix, metric]
        if self.config.metrics[metric].of == "rows":
            return lookup.frame.selectExpr("unit_id", f"explode({name}) AS value")
        totals = join_ids(self.units.select("unit_id"), lookup.frame, "unit_id", "left")
        return totals.selectExpr("unit_id", f"coalesce({name}, 0D) AS value")

    def _placed(self, prefix: str, metric: str) -> DataFrame:
        return join_ids(self.values(prefix, metric), self.units, "unit_id", "inner")

    @cached_property
    def grids(self) -> dict[tuple[str, str], list[ThresholdGrid]]:
        """By prefix and metric, one for each segment. Before the start, all units are one arm."""

        def grids(prefix: str, metric: str) -> list[ThresholdGrid]:
            arms, level = (1, "0 AS level") if prefix == "pre" else (self.arms, "level")
            found = distributions(self._placed(prefix, metric).selectExpr("segment AS key", level, "value"))
            quantile = self.config.metrics[metric].quantile or 0.0
            return [
                ThresholdGrid(quantile, [found.get((key, arm)) for arm in range(arms)]) for key in range(self.segments)
            ]

        return {key: grids(*key) for key in self.results}

    @cached_property
    def lookups(self) -> dict[tuple[str, int], LookupTable]:
        """For each series of a quantile, by prefix and place, the table that has it."""
        lookups: dict[tuple[str, int], LookupTable] = {}
        for (prefix, metric), grids in self.grids.items():
            beyond = ">" if grids[0].counts_above else "<="
            sums = [f"count_if(value {beyond} {_threshold(grids, step)})" for step in range(THRESHOLDS)]
            named = zip(self.config.parts[metric], [*sums, "sum(1D + value * 0D)"], strict=True)
            values = self._placed(prefix, metric) if self.segments > 1 else self.values(prefix, metric)
            frame = values.groupBy("unit_id").agg(*(F.expr(f"{sql} AS n{at}") for at, sql in named))
            unmatched = self.results[prefix, metric][0].most_unmatched if self.with_unmatched else 0
            lookup = LookupTable(new_name("counts"), frame, most_unmatched=unmatched)
            lookups |= {(prefix, index): lookup for index in self.config.parts[metric]}
        return lookups

    def count(self, prefix: str, index: int) -> Term:
        """In terms of the `lookups`."""
        return self.lookups[prefix, index].column(f"n{index}")


def _threshold(grids: Sequence[ThresholdGrid], step: int) -> str:
    """SQL for that of a row's segment."""
    each = [f"double('{float(grid.thresholds[step])!r}')" for grid in grids]
    return each[0] if len(each) == 1 else f"array({', '.join(each)})[int(segment)]"
