"""Each unit's states through a date, for any number of experiments in one pass, kept from day to day."""

from __future__ import annotations

import datetime as dt
import logging
from bisect import bisect_right
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, partial

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.cache.incremental import Resumed, resume
from netab_spark.cache.store import Store
from netab_spark.config.windows import WHOLE
from netab_spark.dates import Span, days_between, spans_of
from netab_spark.fingerprint import Fingerprint, Unsure, combined, digest
from netab_spark.inference.terms import Term
from netab_spark.outcomes.audit import Audit, audit, day_to_audit
from netab_spark.outcomes.daily_statistics import ByDate, DailyStatistics
from netab_spark.outcomes.fact_rows import OutcomeRows
from netab_spark.outcomes.kinds import EARLIEST, KINDS, kind_of
from netab_spark.outcomes.own_clock import counted, own_start, row_counts, wait_of, with_start
from netab_spark.outcomes.presence import TALLY, packing, recent_days
from netab_spark.outcomes.states import States, extended, summed
from netab_spark.outcomes.volume import DayCounts
from netab_spark.units.lookup import LookupTable, new_name

log = logging.getLogger(__name__)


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
    """The table's names for each prefix of each series, such as `y<i>`, for the counts `rows…`, and for the tallies."""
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

    def __init__(
        self, members: Sequence[OutcomeRows], date: dt.date, also: Sequence[dt.date] = (), *, with_periods: bool = True
    ) -> None:
        """`also` are earlier dates to sum through, which only `afresh` can. Only the `date` has periods."""
        self._members, self._outcomes, self._date = members, members[0].outcomes, date
        self._first = min(rows.first for rows in members)
        self._cells = {rows.cells[index]: name for rows in members for index, (name, _) in rows.series.items()}
        self._starts = {name: each for rows in members for name, each in rows.starts.items()}
        self._states = States()
        self._results: dict[str, str] = {}
        self._columns: dict[OutcomeRows, dict[dt.date, dict[str, str]]] = {}
        for rows in members:
            # If the table does not keep its days apart, reading the baselines' days alone would be a second whole pass.
            dates = [*also, *([] if self._outcomes.keeps_days_apart else [rows.fitting_date(date)]), date]
            self._columns[rows] = {each: self._through(rows, each, with_periods and each == date) for each in dates}
        checksums = self._states.checksums if self._outcomes.keeps_days_apart else ()
        of_days = [checksum.over_rows for checksum, _ in checksums]
        self._statistics = DailyStatistics(members, self._first, lambda *span: self._values([span]), of_days)
        self._read_days = cache(self._statistics.read)

    def _day(self, date: dt.date) -> int:
        return (date - self._first).days

    def _through(self, rows: OutcomeRows, date: dt.date, with_periods: bool) -> dict[str, str]:
        scored, first, today = self._day(rows.first_scored), self._day(rows.first), self._day(date)
        states, plain = self._states, KINDS["sum"]
        so_far = range(scored, today + 1)
        results = {name: states.result(plain, value, so_far, scored) for name, value in row_counts(rows).items()}
        for name, days in packing(recent_days(scored, today)).items():
            results[name] = plain.result(states.unchecked(plain, TALLY, days))
        for index, (_, part) in rows.series.items():
            kind, value, periods = kind_of(part), counted(rows, index, scored), rows.periods(index, date)
            anchor = scored + (part.days.first - 1 if part.days and not rows.own_window(index) else 0)
            for prefix, days in periods.items() if with_periods else [(WHOLE, periods[WHOLE])]:
                in_table = range(scored + days.start, scored + days.stop)
                results[f"{prefix}{index}"] = states.result(kind, value, in_table, anchor)
            if rows.own_window(index):
                (start,) = states.unchecked(EARLIEST, own_start(rows, index, scored), so_far)
                has_closed = f"{start} <= {today - wait_of(rows, index)}"
                results[f"{WHOLE}{index}"] = f"if({has_closed}, {results[f'{WHOLE}{index}']}, NULL)"
            if rows.pre_days:
                before = range(first, first + rows.pre_days)
                results[f"pre{index}"] = states.result(kind, rows.cells[index].value, before, first)
        names = {name: f"r{digest(sql)[:12]}" for name, sql in results.items()}
        self._results |= {names[name]: sql for name, sql in results.items()}
        return names

    def _values(self, spans: Sequence[Span]) -> DataFrame:
        instants = self._outcomes.instants if self._starts else None
        time = F.lit(None).cast("long") if instants is None else instants
        rows = self._outcomes.values(self._cells, self._first, spans, time.alias("time"))
        for starts in self._starts.values():
            rows = with_start(rows, starts, self._first, self._date)
        return rows

    def _add(self, first: dt.date, earlier: DataFrame | None = None) -> DataFrame:
        """Each state goes on from where the `earlier` table has it, which may be before the `first` new day."""
        extensions = self._states.extensions(earlier.columns if earlier else ())
        days = {day for each in extensions.values() for day in each.missing}
        rows = self._values(spans_of(self._first + dt.timedelta(day) for day in days))
        if earlier is None:
            return summed(extensions, rows)
        return extended(
            extensions, earlier, rows, self._statistics.rows(self._read_days(first, self._date), self._date)
        )

    def _add_days(self, first: dt.date, earlier: ByDate) -> ByDate:
        return {**earlier, **self._read_days(first, self._date)}

    def _split(self, found: Resumed, audited: Audit | None = None) -> Summed:
        units = found.frame.selectExpr("unit_id", *(f"{sql} AS {name}" for name, sql in self._results.items()))
        lookup = LookupTable(new_name("totals"), units, most_unmatched=self._statistics.rows(found.facts, self._date))
        table = TotalsTable(lookup, self._first, found.after, found.why_not, audited)

        def sums(rows: OutcomeRows, date: dt.date) -> RunningTotals:
            tallied = recent_days(self._day(rows.first_scored), self._day(date))
            days, null_dates = self._statistics.days_of(rows, found.facts, date)
            counts = [*row_counts(rows), *packing(tallied)]
            return RunningTotals(table, self._columns[rows][date], tallied, days, null_dates, counts)

        return {rows: {date: sums(rows, date) for date in dates} for rows, dates in self._columns.items()}

    def steps(self, first: dt.date, cuts: Sequence[dt.date], added: Mapping[str, str]) -> DataFrame:
        """For each row from the first day up to the last cut: these pieces of SQL by name, and its `step`, which is the
        place of the first cut after it."""
        last = cuts[-1] - dt.timedelta(1)
        places = ", ".join(str(bisect_right(cuts, date)) for date in days_between(first, last))
        step = f"get(array({places}), day - {self._day(first)}) AS step"
        rows = self._values([(first, last)]).selectExpr(
            "unit_id", step, *(f"{sql} AS {name}" for name, sql in added.items())
        )
        return rows.where("step IS NOT NULL")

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
        audited = audit(day, self._statistics, found.facts, found.frame, self._states.checksums)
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
        starts = (self._starts[name].fingerprint(last) for name in sorted(self._starts))
        return doubts[0] if doubts else combined(definitions, self._outcomes.fingerprint(self._first, last), *starts)


def slot_of(table: str) -> str:
    return "totals" if table == "outcomes" else f"totals-{digest(table)[:12]}"
