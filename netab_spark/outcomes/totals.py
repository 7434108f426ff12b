"""Each unit's series through a date, from all fact tables, with their limits and thresholds settled."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.config.metrics import Series
from netab_spark.config.model import Config
from netab_spark.config.windows import PERIODS, WHOLE
from netab_spark.fingerprint import digest
from netab_spark.inference.terms import Term
from netab_spark.io.frames import join_ids, summarize
from netab_spark.outcomes.facts import Facts
from netab_spark.outcomes.limits import SIGNS, Limits, at_percentile, given_limits, limited
from netab_spark.outcomes.percentiles import distributions
from netab_spark.outcomes.thresholds import REVISION, Thresholds
from netab_spark.units.lookup import LookupTable
from netab_spark.units.surroundings import Averaged


@dataclass(frozen=True, eq=False)
class Totals:
    """Each series has a `y` and perhaps a `pre`."""

    config: Config
    date: dt.date
    facts: Mapping[str, Facts]
    population: DataFrame
    """`unit_id`."""
    levels: DataFrame | None = None
    """The same with each unit's `level`, if there are arms yet."""

    @cached_property
    def _series(self) -> list[Series]:
        return list(self.config.series.values())

    def _result(self, prefix: str, index: int) -> tuple[LookupTable, str]:
        return self.facts[self._series[index].table].sums.by_id[f"{prefix}{index}"]

    # Caps and floors

    @cached_property
    def limits(self) -> Limits:
        found, percentiles = given_limits(self._series, self.config.prefixes)
        for name in self.facts:
            if own := [key for key in percentiles if self._series[key.series].table == name]:
                lookups, columns = zip(*(self._result(key.prefix, key.series) for key in own), strict=True)
                sizes = F.array(*(F.col(column) * SIGNS[key.kind] for key, column in zip(own, columns, strict=True)))
                members = join_ids(lookups[0].frame, self.population, "unit_id", "semi")
                keyed = members.select(F.posexplode(sizes).alias("key", "value"), F.lit(0).alias("level"))
                seen = distributions(keyed.where("value > 0"))
                found |= {key: at_percentile(percentiles[key], seen.get((place, 0))) for place, key in enumerate(own)}
        return found

    # Quantiles

    @property
    def has_quantiles(self) -> bool:
        return any(series.quantile for series in self._series)

    @cached_property
    def thresholds(self) -> Thresholds:
        """Those of the whole population."""
        units = self.levels or self.population.withColumn("level", F.lit(0))
        return replace(self.thresholds_of(units.withColumn("segment", F.lit(0))), with_unmatched=True)

    def thresholds_of(
        self, units: DataFrame, segments: int = 1, readings: Sequence[tuple[str, str]] = ()
    ) -> Thresholds:
        """`units` has `unit_id`, `level`, and `segment`, from 0. `readings` are metrics with one of their periods; by
        default, each quantile over all its days."""
        config = self.config
        readings = readings or [(name, WHOLE) for name, metric in config.metrics.items() if metric.quantile]
        wanted = ((prefix, name) for name, period in readings for prefix in (period, *config.prefixes[1:]))
        results = {(prefix, name): self._result(prefix, config.parts[name][0]) for prefix, name in wanted}
        return Thresholds(config, results, units, len(config.phase_on(self.date).arms) if self.levels else 1, segments)

    # The series

    @property
    def lookups(self) -> list[LookupTable]:
        of_facts = (lookup for facts in self.facts.values() for lookup in facts.sums.lookups)
        counts = self.thresholds.lookups.values() if self.has_quantiles else ()
        return list({lookup.name: lookup for lookup in (*of_facts, *counts)}.values())

    def value(self, prefix: str, index: int, thresholds: Thresholds | None = None) -> Term:
        """In terms of the `lookups`, and of those of any other `thresholds`."""
        series = self._series[index]
        if series.quantile:
            return (thresholds or self.thresholds).count(prefix, index)
        total = self.facts[series.table].sums.terms[f"{prefix}{index}"]
        return limited(total, series, self.limits, WHOLE if prefix in PERIODS else prefix, index)

    def frame(self, *prefixes: str) -> DataFrame:
        """The population's `unit_id`, with `y<i>` and any `pre<i>`, or just those with these prefixes."""
        every = product(prefixes or self.config.prefixes, range(len(self._series)))
        return self._by_unit({f"{prefix}{index}": self.value(prefix, index) for prefix, index in every})

    def _by_unit(self, values: Mapping[str, Term]) -> DataFrame:
        wanted, rows = {name for term in values.values() for name in term.columns}, self.population
        for lookup in self.lookups:
            if names := {own: name for own in lookup.columns if (name := f"{lookup.name}_{own}") in wanted}:
                own = lookup.frame.selectExpr("unit_id", *(f"double({own}) AS {name}" for own, name in names.items()))
                rows = join_ids(rows, own, "unit_id", "left")
        filled = rows.selectExpr("unit_id", *(f"coalesce({name}, 0D) AS {name}" for name in wanted))
        return filled.selectExpr("unit_id", *(f"{term.sql} AS {name}" for name, term in values.items()))

    def content(self, last: dt.date) -> str:
        """Changes whenever the totals through this date do."""
        return digest(self._series, last, [(each.rows.definition, each.hashes(last)) for each in self.facts.values()])

    @property
    def before(self) -> Averaged | None:
        if "pre" not in self.config.prefixes:
            return None
        config, last = self.config, self.config.start_date - dt.timedelta(1)
        tables = [each.rows.outcomes.source.spec.identity for each in self.facts.values()]
        definition = digest(self._series, tables, config.timezone, config.network.pre_days, last)
        content = digest(REVISION, [each.hashes(last) for each in self.facts.values()])
        return Averaged(lambda: self.frame("pre"), [f"pre{i}" for i in range(len(self._series))], definition, content)

    def check_alone(self) -> None:
        """The contracts, with passes of their own, for the jobs that do not score."""
        indexes = range(len(self._series))
        values = {f"{prefix}{i}": self.value(prefix, i) for prefix, i in product(self.config.prefixes, indexes)}
        rows = {f"rows{place}": facts.sums.terms["rows"] for place, facts in enumerate(self.facts.values())}
        found = summarize(self._by_unit(values | rows), **{name: F.sum(name) for name in values | rows})
        not_finite = [i for i in indexes if not all(np.isfinite(found[f"{each}{i}"]) for each in self.config.prefixes)]
        for name, facts in zip(rows, self.facts.values(), strict=True):
            facts.check(int(found[name]), not_finite)
