"""Each unit's series through a date, from all fact tables, with their limits and thresholds settled."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.config.metrics import LowPercentile, Percentile, Series
from netab_spark.config.model import Config
from netab_spark.graph.side import Side
from netab_spark.graph.surroundings import Before
from netab_spark.inference.quantiles import Distribution, Ladder
from netab_spark.inference.terms import Term
from netab_spark.outcomes.facts import Facts
from netab_spark.outcomes.percentiles import distributions
from netab_spark.tables.fingerprint import digest
from netab_spark.tables.frames import join_ids, summarize

SIGNS = {"cap": 1, "floor": -1}


class Limit(NamedTuple):
    at: float | None
    """None for a percentile of no totals."""
    is_idle: bool = False
    """Whether it is a percentile that no total is beyond."""


@dataclass(frozen=True, eq=False)
class Totals:
    """Each series has a `y` and perhaps a `pre`. The percentiles of that are its own, so that it stays the same from
    day to day."""

    config: Config
    date: dt.date
    facts: Mapping[str, Facts]
    population: DataFrame
    """`unit_id`."""
    levels: DataFrame | None = None
    """The same with each unit's `level`, if there are arms yet."""

    @property
    def prefixes(self) -> tuple[str, ...]:
        return ("y", "pre") if self.config.network.pre_days else ("y",)

    @cached_property
    def _series(self) -> list[Series]:
        return list(self.config.series.values())

    def _result(self, prefix: str, index: int) -> tuple[Side, str]:
        facts = self.facts[self._series[index].table]
        return facts.side, facts.sums.columns[f"{prefix}{index}"]

    # Caps and floors

    @cached_property
    def limits(self) -> dict[tuple[str, int, str], Limit]:
        """By prefix, series, and `cap` or `floor`."""
        every = product(self.prefixes, range(len(self._series)), SIGNS)
        given = {key: limit for key in every if (limit := getattr(self._series[key[1]], key[2])) is not None}
        found = {key: Limit(limit) for key, limit in given.items() if isinstance(limit, float)}
        for name, facts in self.facts.items():
            own = [key for key in given if key not in found and self._series[key[1]].table == name]
            if own:
                sizes = F.array(*(F.col(self._result(*key[:2])[1]) * SIGNS[key[2]] for key in own))
                members = join_ids(facts.side.frame, self.population, "unit_id", "semi")
                seen = distributions(members.select(F.posexplode(sizes).alias("key", "value")).where("value > 0"))
                found |= {key: _percentile(given[key], seen.get(place)) for place, key in enumerate(own)}
        return found

    def cap(self, index: int) -> float | None:
        return self.limits.get(("y", index, "cap"), Limit(None)).at

    # Quantiles

    def values(self, prefix: str, metric: str) -> DataFrame:
        """`unit_id` and each `value` that a quantile is of."""
        side, name = self._result(prefix, self.config.parts[metric][0])
        if self.config.metrics[metric].of == "rows":
            return side.frame.selectExpr("unit_id", f"explode({name}) AS value")
        return join_ids(self.population, side.frame, "unit_id", "left").selectExpr(
            "unit_id", f"coalesce({name}, 0D) AS value"
        )

    @cached_property
    def ladders(self) -> dict[tuple[str, str], Ladder]:
        """By prefix and metric."""

        def ladder(prefix: str, metric: str, quantile: float) -> Ladder:
            arms = len(self.config.phase_on(self.date).arms) if prefix == "y" and self.levels else 1
            units = self.levels if self.levels and arms > 1 else self.population.withColumn("level", F.lit(0))
            keyed = join_ids(self.values(prefix, metric), units, "unit_id", "inner").selectExpr("level AS key", "value")
            found = distributions(keyed)
            return Ladder(quantile, [found.get(arm) for arm in range(arms)])

        quantiles = {name: metric.quantile for name, metric in self.config.metrics.items() if metric.quantile}
        return {
            (prefix, name): ladder(prefix, name, quantiles[name]) for prefix, name in product(self.prefixes, quantiles)
        }

    @cached_property
    def _counts(self) -> dict[tuple[str, int], Side]:
        """For each series of a quantile, the table that has it."""
        sides: dict[tuple[str, int], Side] = {}
        for (prefix, metric), ladder in self.ladders.items():
            sums = [
                f"count_if(value {'>' if ladder.counts_above else '<='} double('{at!r}'))"
                for at in ladder.thresholds.tolist()
            ]
            named = zip(self.config.parts[metric], [*sums, "sum(1D + value * 0D)"], strict=True)
            frame = (
                self.values(prefix, metric).groupBy("unit_id").agg(*(F.expr(f"{sql} AS n{at}") for at, sql in named))
            )
            side = replace(
                self._result(prefix, self.config.parts[metric][0])[0], name=f"ladder{id(ladder)}", frame=frame
            )
            sides |= {(prefix, index): side for index in self.config.parts[metric]}
        return sides

    # The series

    @property
    def sides(self) -> list[Side]:
        of_facts = (side for facts in self.facts.values() for side in (facts.side, *facts.sums.other_sides))
        return list({side.name: side for side in (*of_facts, *self._counts.values())}.values())

    def value(self, prefix: str, index: int) -> Term:
        """In terms of the `sides`. Adding total * 0 keeps the NaN of a bad value."""
        if (prefix, index) in self._counts:
            return self._counts[prefix, index].column(f"n{index}")
        value = total = self.facts[self._series[index].table].sums.terms[f"{prefix}{index}"]
        if (enough := self._series[index].at_least) is not None:
            # A sum of fractions may fall short by its rounding.
            value = total.exceeds(enough * (1 - 1e-12))
        for kind, bound in (("cap", Term.at_most), ("floor", Term.at_least)):
            if (at := self.limits.get((prefix, index, kind), Limit(None)).at) is not None:
                value = bound(value, at)
        return total if value is total else value + total * 0

    def frame(self, *prefixes: str) -> DataFrame:
        """The population's `unit_id`, with `y<i>` and any `pre<i>`, or just those with these prefixes."""
        every = product(prefixes or self.prefixes, range(len(self._series)))
        values = {f"{prefix}{index}": self.value(prefix, index) for prefix, index in every}
        wanted, rows = {name for term in values.values() for name in term.columns}, self.population
        for side in self.sides:
            if names := {own: name for own in side.frame.columns if (name := f"{side.name}_{own}") in wanted}:
                own = side.frame.selectExpr("unit_id", *(f"double({own}) AS {name}" for own, name in names.items()))
                rows = join_ids(rows, own, "unit_id", "left")
        filled = rows.selectExpr("unit_id", *(f"coalesce({name}, 0D) AS {name}" for name in wanted))
        return filled.selectExpr("unit_id", *(f"{term.sql} AS {name}" for name, term in values.items()))

    def content(self, last: dt.date) -> str:
        """Changes whenever the totals through this date do."""
        return digest(self._series, last, [(each.rows.definition, each.hashes(last)) for each in self.facts.values()])

    @property
    def before(self) -> Before | None:
        if "pre" not in self.prefixes:
            return None
        config, last = self.config, self.config.start_date - dt.timedelta(1)
        definition = digest(self._series, config.timezone, config.network.pre_days, last)
        return Before(
            lambda: self.frame("pre"), definition, digest([each.hashes(last) for each in self.facts.values()])
        )

    def check_alone(self) -> None:
        """The contracts, with passes of their own, for the jobs that do not score."""
        indexes = range(len(self._series))
        sums = {f"s{i}": F.expr(" + ".join(f"sum({prefix}{i})" for prefix in self.prefixes)) for i in indexes}
        found = summarize(self.frame(), **sums)
        not_finite = [i for i in indexes if not np.isfinite(found[f"s{i}"])]
        for facts in self.facts.values():
            members = join_ids(facts.side.frame, self.population, "unit_id", "semi")
            facts.check(int(summarize(members, rows=F.sum(facts.sums.columns["rows"]))["rows"]), not_finite)


def _percentile(limit: Percentile | LowPercentile, sizes: Distribution | None) -> Limit:
    """By nearest rank, among the sizes of the totals that are on its side of 0."""
    if sizes is None:
        return Limit(None, is_idle=True)
    sign = 1 if isinstance(limit, Percentile) else -1
    size = sizes.quantile(limit.percentile / 100 if sign > 0 else 1 - limit.percentile / 100)
    return Limit(sign * size, size == sizes.values[-1])
