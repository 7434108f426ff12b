"""Closer looks at a fact table, which a check takes only when it has a doubt. Each is kept in the store."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.cache.entries import AsArray, AsJson, Entry, Kept, Made
from netab_spark.cache.keys import cached
from netab_spark.cache.store import Store
from netab_spark.errors import InputError
from netab_spark.experiment import Experiment
from netab_spark.fingerprint import digest
from netab_spark.graph.profile import Profile
from netab_spark.inference.terms import Array
from netab_spark.io.frames import join_ids, quote, spark_errors
from netab_spark.outcomes.daily_statistics import ByDate, DailyStatistics
from netab_spark.outcomes.fact_rows import OutcomeRows
from netab_spark.outcomes.fact_table import OutcomeTable, extent
from netab_spark.outcomes.facts import Facts
from netab_spark.outcomes.outages import USUAL_DAYS
from netab_spark.outcomes.volume import FEW_ROWS, CountsByDay
from netab_spark.units.assignments import ClusterArms


class Span(NamedTuple):
    """Some days of a fact table."""

    rows: OutcomeRows
    first: dt.date
    last: dt.date
    content: str | None = None
    """What was counted of them, if that is known. It stands in for their fingerprint."""

    @property
    def cache_key(self) -> object:
        version = self.content or (self.rows.doubts, self.rows.outcomes.fingerprint(self.first, self.last))
        return self.rows.definition, self.first, self.last, version


@dataclass(frozen=True)
class Inspection:
    facts: Facts
    experiment: Experiment

    def _cached(self, name: str, form: type[Entry[Made, Kept]], build: Callable[..., Made], *inputs: Any) -> Kept:
        slot = f"{self.experiment.slot}/inspected/{digest(self.facts.rows.name)[:12]}-{name}"
        return cached(self.experiment.store, slot, form, build, *inputs, version=1)

    @cached_property
    def with_earlier_days(self) -> CountsByDay:
        """The days that were summed, and those from two weeks before the start, whatever `pre_days` is. If none of
        these has rows, the last two weeks that have."""
        rows, start = self.facts.rows, self.facts.rows.config.start_date
        try:
            with spark_errors():
                days = {**self._read(start, rows.first), **self.facts.sums.days}
                if not days and (last := extent([self._opened(None)], before=start)[1]):
                    return self._read(last + dt.timedelta(1), last + dt.timedelta(1))
                return days
        except InputError:
            # No metric is made of those days, so a fault in them is no reason to refuse.
            return self.facts.sums.days

    def _opened(self, since: dt.date | None) -> OutcomeTable:
        rows = self.facts.rows
        return OutcomeTable(rows.outcomes.source, list(rows.series.values()), rows.config.timezone, since, rows.first)

    def _read(self, start: dt.date, stop: dt.date) -> CountsByDay:
        """From two weeks before the `start`, up to the `stop`."""
        first, last, config = start - dt.timedelta(USUAL_DAYS), stop - dt.timedelta(1), self.facts.rows.config
        if first > last:
            return {}
        no_pre_period = config.model_copy(update={"network": config.network.model_copy(update={"pre_days": 0})})
        rows = OutcomeRows(self.facts.rows.name, self._opened(first), no_pre_period, first)
        by_date = self._cached(f"days-{first}", AsJson, _read_days, Span(rows, first, last))
        return _statistics(rows, first).days_of(rows, by_date, last)

    def copies_on(self, date: dt.date) -> int:
        """The largest number that divides how often the day has each of its rows, whole."""
        return int(self._cached(f"copies-{date}", AsJson, _count_copies, Span(self.facts.rows, date, date)))

    def by_arm(self, date: dt.date) -> Array:
        """The day's active units, its rows, and then the two counts of each of the checked series' `fills`.

        Shaped (group, arm, count).
        """
        experiment, day = self.experiment, Span(self.facts.rows, date, date, repr(self.facts.sums.days[date]))
        design = experiment.profile, experiment.arms, experiment.groups
        return self._cached(f"arms-{date}", AsArray, _count_by_arm, day, *design)


def _statistics(rows: OutcomeRows, first: dt.date) -> DailyStatistics:
    return DailyStatistics([rows], first, partial(_values, rows, first))


def _read_days(_: Store, span: Span) -> ByDate:
    return _statistics(span.rows, span.first).read([(span.first, span.last)])


def _count_copies(_: Store, day: Span) -> int:
    outcomes = day.rows.outcomes
    rows = outcomes.table.frame.where(outcomes.days.between(day.first, day.last))
    whole = F.to_json(F.struct(*map(F.col, map(quote, outcomes.table.columns))))
    found = rows.groupBy(whole).agg(F.count("*").alias("times")).groupBy("times").count().collect()
    is_telling = sum(row["count"] for row in found) >= FEW_ROWS / 2
    return math.gcd(*(row.times for row in found)) if is_telling else 1


def _count_by_arm(_: Store, day: Span, profile: Profile, arms: ClusterArms, groups: int) -> Array:
    rows = day.rows
    filled = (sql for index in rows.checked_series for sql in chain(*rows.cells[index].fills))
    measures = ["count(DISTINCT unit_id)", "count(*)", *filled]
    units = profile.frame.join(arms.grouped(groups), "cluster_id", "inner").select("unit_id", "level", "group")
    members = join_ids(_values(rows, day.first, [(day.first, day.last)]), units, "unit_id", "inner")
    found = np.zeros((groups, arms.arms + 1, len(measures)))
    for group, level, *counts in members.groupBy("group", "level").agg(*map(F.expr, measures)).collect():
        found[group, level] = counts
    return found[:, :-1]


def _values(rows: OutcomeRows, origin: dt.date, spans: Sequence[tuple[dt.date, dt.date]]) -> DataFrame:
    names = {rows.cells[index]: name for index, (name, _) in rows.series.items()}
    return rows.outcomes.values(names, origin, spans)
