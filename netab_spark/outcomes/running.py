"""Each unit's states through a date, for any number of experiments in one pass, kept from day to day."""

from __future__ import annotations

import datetime as dt
import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, partial

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.cache.incremental import Resumed, resume
from netab_spark.cache.store import Store
from netab_spark.config.fields import MAX_DAYS
from netab_spark.config.metrics import Window
from netab_spark.dates import days_between
from netab_spark.fingerprint import Fingerprint, Unsure, combined, digest
from netab_spark.inference.terms import Term
from netab_spark.io.frames import join_ids, same_id_type
from netab_spark.outcomes.audit import Audit, audit, day_to_audit
from netab_spark.outcomes.daily_statistics import ByDate, DailyStatistics
from netab_spark.outcomes.fact_rows import OutcomeRows
from netab_spark.outcomes.kinds import KINDS, Checksum, MetricKind, State, kind_of
from netab_spark.outcomes.presence import packing, recent_days
from netab_spark.outcomes.volume import DayCounts
from netab_spark.units.lookup import LookupTable, new_name

log = logging.getLogger(__name__)

FEW_ROWS, ROWS_A_UNIT = 100_000, 2
JUST_BEFORE = 300 * 10**6
"""In microseconds before a trigger."""


@dataclass(frozen=True, eq=False)
class TotalsTable:
    """Several experiments may share it."""

    lookup: LookupTable
    first: dt.date
    resumed_from: dt.date | None = None
    why_not_resumed: str | None = None
    audit: Audit | None = None


@dataclass(frozen=True)
class RunningTotals:
    """One experiment's, through one date."""

    table: TotalsTable
    columns: Mapping[str, str]
    """The table's names for the results `y<i>` and `pre<i>`, for the counts `rows…`, and for the tallies."""
    counted_days: range
    """The days in the tallies, from the table's first."""
    days: Mapping[dt.date, DayCounts]
    null_dates: int
    counts: Collection[str]
    """The names of the counts and the tallies."""
    elsewhere: Mapping[str, Term] = field(default_factory=dict)
    """Those of the columns that the table does not have, in terms of the `other_lookups`."""
    other_lookups: Sequence[LookupTable] = ()

    @cached_property
    def terms(self) -> dict[str, Term]:
        return {**{name: self.table.lookup.column(own) for name, own in self.columns.items()}, **self.elsewhere}


Summed = dict[OutcomeRows, dict[dt.date, RunningTotals]]


class Summing:
    """One table of states for experiments that read the same facts. A state that several need is there once."""

    def __init__(self, members: Sequence[OutcomeRows], date: dt.date, also: Sequence[dt.date] = ()) -> None:
        """`also` are earlier dates to sum through, which only `afresh` can."""
        self._members, self._outcomes, self._date = members, members[0].outcomes, date
        self._first = min(rows.first for rows in members)
        self._cells = {rows.cells[index]: name for rows in members for index, (name, _) in rows.series.items()}
        self._triggers = {rows.triggers.name: rows.triggers for rows in members if rows.triggers}
        self._states: dict[str, State] = {}
        self._results: dict[str, tuple[str, State]] = {}
        """The SQL of each, and its first state."""
        self._checksums: dict[tuple[Checksum, range], None] = {}
        """Each with the days that it covers."""
        self._columns: dict[OutcomeRows, dict[dt.date, dict[str, str]]] = {}
        for rows in members:
            # If the table does not keep its days apart, reading the baselines' days alone would be a second whole pass.
            dates = [date, *also, *([] if self._outcomes.keeps_days_apart else [rows.fitting_date(date)])]
            self._columns[rows] = {each: self._through(rows, each) for each in dates}
        of_days = [checksum.over_rows for checksum, _ in self._checksums] if self._outcomes.keeps_days_apart else []
        self._statistics = DailyStatistics(members, self._first, self._values, of_days)
        self._read_days = cache(self._statistics.read)

    def _day(self, date: dt.date) -> int:
        return (date - self._first).days

    def _through(self, rows: OutcomeRows, date: dt.date) -> dict[str, str]:
        scored, first, end = self._day(rows.first_scored), self._day(rows.first), self._day(date) + 1
        columns = {
            name: self._measure(KINDS["sum"], value, range(scored, scored + MAX_DAYS), end)
            for name, value in row_counts(rows).items()
        }
        for index, (_, part) in rows.series.items():
            kind, value = kind_of(part), rows.cells[index].value
            counted = f"if({rows.triggers.name}, {value}, NULL)" if part.since and rows.triggers else value
            window = part.days or Window()
            columns[f"y{index}"] = self._measure(
                kind, counted, range(scored + window.first - 1, scored + window.last), end
            )
            if rows.pre_days:
                columns[f"pre{index}"] = self._measure(kind, value, range(first, first + rows.pre_days), end)
        tallies = packing(recent_days(scored, end - 1))
        return columns | {name: self._result(KINDS["sum"], [State(sql)]) for name, sql in tallies.items()}

    def _measure(self, kind: MetricKind, value: str, days: range, end: int) -> str:
        """The name of the result, over those of the days that come before the `end`."""
        so_far = range(days.start, min(days.stop, end))
        # The last date's states name no date, so that the next day's can go on from them.
        stop = so_far.stop if end <= self._day(self._date) else days.stop
        states = kind.states(f"if(day >= {days.start} AND day < {stop}, {value}, NULL)", so_far)
        self._checksums[kind.checksum(value, [state.name for state in states]), so_far] = None
        return self._result(kind, states)

    def _result(self, kind: MetricKind, states: Sequence[State]) -> str:
        names = [state.name for state in states]
        self._states |= zip(names, states, strict=True)
        name = f"r{digest(sql := kind.result(names))[:12]}"
        self._results[name] = (sql, states[0])
        return name

    def _values(self, first: dt.date, last: dt.date) -> DataFrame:
        """With flags for each experiment's triggers: whether the row's unit had triggered by then, or was about to."""
        instants = self._outcomes.instants if self._triggers else None
        time = F.lit(None).cast("long") if instants is None else instants
        rows = self._outcomes.values(self._cells, self._first, first, last, time.alias("time"))
        for name, triggers in self._triggers.items():
            firsts = triggers.through(self._date).selectExpr(
                "unit_id", "instant", f"day + {self._day(triggers.start)} AS since"
            )
            is_after = F.expr("coalesce(day >= since AND coalesce(time >= instant, true), false)")
            # Only on the trigger's own day, so that no later trigger changes what a day has added.
            is_just_before = F.expr(f"day = since AND instant - time BETWEEN 1 AND {JUST_BEFORE}")
            flags = {name: is_after, f"{name}_is_next": is_just_before}
            rows = join_ids(rows, firsts, "unit_id", "left").withColumns(flags).drop("instant", "since")
        return rows

    def _add(self, first: dt.date, earlier: DataFrame | None = None) -> DataFrame:
        states = (f"{state.of_row} AS {name}" for name, state in self._states.items())
        rows = self._values(first, self._date).selectExpr("unit_id", *states)
        if earlier is not None:
            rows, earlier = same_id_type(rows, earlier, "unit_id")
            rows = rows.unionByName(earlier, allowMissingColumns=True)
            rows = rows.repartition("unit_id") if self._adds_little_to_each(first, earlier) else rows
        merged = [F.expr(f"{state.merge.format(name)} AS {name}") for name, state in self._states.items()]
        return rows.groupBy("unit_id").agg(*merged)

    def _adds_little_to_each(self, first: dt.date, units: DataFrame) -> bool:
        """If so, the merging that Spark would do before the shuffle is wasted. For few rows, asking costs more."""
        added = self._statistics.rows(self._read_days(first, self._date), self._date)
        return added > FEW_ROWS and added <= ROWS_A_UNIT * units.count()

    def _add_days(self, first: dt.date, earlier: ByDate) -> ByDate:
        return {**earlier, **self._read_days(first, self._date)}

    def _split(self, found: Resumed, audited: Audit | None = None) -> Summed:
        units = found.frame.selectExpr("unit_id", *(f"{sql} AS {name}" for name, (sql, _) in self._results.items()))
        lookup = LookupTable(new_name("totals"), units, most_unmatched=self._statistics.rows(found.facts, self._date))
        table = TotalsTable(lookup, self._first, found.after, found.why_not, audited)

        def sums(rows: OutcomeRows, date: dt.date) -> RunningTotals:
            counted = recent_days(self._day(rows.first_scored), self._day(date))
            days, null_dates = self._statistics.days_of(rows, found.facts, date)
            counts = [*row_counts(rows), *packing(counted)]
            return RunningTotals(table, self._columns[rows][date], counted, days, null_dates, counts)

        return {rows: {date: sums(rows, date) for date in dates} for rows, dates in self._columns.items()}

    def steps(self, first: dt.date, last: dt.date, names: Collection[str]) -> DataFrame:
        """For each row of these days: its `step`, which is 0 on the first, and what it adds to these results."""
        added = (f"{self._results[name][1].of_row} AS {name}" for name in names)
        return (
            self._values(first, last)
            .selectExpr("unit_id", f"day - {self._day(first)} AS step", *added)
            .where("step >= 0")
        )

    def afresh(self, store: Store) -> Summed:
        """Stored states are neither used nor changed."""
        return self._split(Resumed(store.cache(self._add(self._first)), self._add_days(self._first, {}), None))

    def running(self, store: Store, slot: str) -> Summed:
        """Stored or cached. What comes from the store is audited."""
        resumed = partial(resume, store, slot, self._first, self._date, self._fingerprint, self._add, self._add_days)
        found = resumed()
        if found.after is None:
            return self._split(found)
        day = day_to_audit(store, slot, days_between(self._first, found.after))
        audited = audit(day, self._statistics, found.facts, found.frame, self._checksums)
        if audited.finding is None:
            return self._split(found, audited)
        why = f"the audit found {audited.finding}"
        log.warning("%s: %s, so all days are summed again", self._outcomes.source.name, why)
        return self._split(resumed(trust=False)._replace(why_not=why), audited)

    def _fingerprint(self, last: dt.date) -> Fingerprint:
        if not self._outcomes.keeps_days_apart:
            return Unsure("the table does not keep its days apart")
        doubts = [doubt for rows in self._members for doubt in rows.doubts if doubt is not None]
        definitions = sorted({rows.definition for rows in self._members})
        triggers = (self._triggers[name].fingerprint(last) for name in sorted(self._triggers))
        return doubts[0] if doubts else combined(definitions, self._outcomes.fingerprint(self._first, last), *triggers)


def row_counts(rows: OutcomeRows) -> dict[str, str]:
    """What a row adds to each: to that of all rows, and to those that show where a trigger lies among a series'."""
    counts = {"rows": "1D"}
    for index in rows.since_trigger:
        assert rows.triggers
        conditions = {"of": "true", "before": f"NOT {rows.triggers.name}"}
        conditions |= {"just_before": f"{rows.triggers.name}_is_next"} if rows.has_times else {}
        is_active = rows.cells[index].is_active
        counts |= {f"rows_{name}{index}": f"if({is_active} AND {sql}, 1D, NULL)" for name, sql in conditions.items()}
    return counts


def slot_of(table: str) -> str:
    return "totals" if table == "outcomes" else f"totals-{digest(table)[:12]}"
