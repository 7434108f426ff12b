"""Totals that add up over days, as differences of prefix sums: a unit's sum through one day, less an earlier one.

A day then adds to one column for each series, however many windows and periods are read from it. This module says
what the sums are. `aggregate/stored_prefixes` builds and keeps them, in the form that the kernel reads.
"""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.cache.store import Stored
from netab_spark.config.metrics import LowPercentile, Percentile, Series
from netab_spark.fingerprint import digest
from netab_spark.inference.terms import ONE, Term
from netab_spark.outcomes.audit import checksum_holds
from netab_spark.outcomes.fact_rows import OutcomeRows
from netab_spark.outcomes.kinds import WEIGHT, kind_of
from netab_spark.outcomes.known_days import KnownDays
from netab_spark.outcomes.own_clock import own_start, wait_of
from netab_spark.outcomes.presence import DAYS_EACH, TALLY, packing, recent_days
from netab_spark.outcomes.shared_rows import Total
from netab_spark.units.lookup import Deferred, LookupTable, new_name

LATEST = 0
"""The group of the columns that are read only through the scored date."""
NEVER = 2**30
"""The day on which a column stops that has no end."""
IDS_A_ROW, ROOM = 16, 8
"""The ids are taken to be at most so many times the first day's rows. It grows when the rows are ROOM times it."""


def adds_up(part: Series) -> bool:
    """Whether a unit's total is the sum of its days', and needs no other unit's."""
    has_percentile = any(isinstance(limit, Percentile | LowPercentile) for limit in (part.cap, part.floor))
    return kind_of(part).adds_up and not (has_percentile or part.quantile)


def is_prefix_sum(rows: OutcomeRows, total: Total) -> bool:
    return total.series is None or adds_up(rows.series[total.series][1])


class Addend(NamedTuple):
    """One column: what each row of some days adds to it."""

    of_row: str
    days: range
    checksum: str | None = None
    """The measure of each day that the audit holds it to."""

    @staticmethod
    def of(total: Total) -> Addend:
        days = total.days if total.prefix == "pre" else range(total.anchor, NEVER)
        return Addend(total.of_row, days, total.kind.checksum_of_rows(total.value))

    @property
    def name(self) -> str:
        return f"a{digest(self.of_row, self.days.start, self.days.stop)[:12]}"

    @property
    def sql(self) -> str:
        return f"if(day >= {self.days.start} AND day < {self.days.stop}, double({self.of_row}), 0D)"

    def among(self, days: range) -> range:
        return range(max(self.days.start, days.start), min(self.days.stop, days.stop))


ROWS, WEIGHTS = (Addend(sql, range(NEVER)) for sql in ("1", WEIGHT))
"""The second over the first is a unit's weight in the checksums."""


class PrefixSums:
    """Those of the experiments that share a fact table. Series that begin on the same day are one group of columns."""

    def __init__(self, days: KnownDays, slot: str) -> None:
        self.days, self.slot, self._shared = days, slot, days.shared
        self.built: dict[str, dict[int, Stored]] = {}
        """For each order of the units, by the day before which they stop."""
        self.has_failed_audit = False
        """In one order. Those in another may be as stale, and agree with statistics that are stale too."""
        self._lookups: dict[tuple[int, int], LookupTable] = {}
        latest, by_anchor = {ROWS, WEIGHTS}, dict[int, set[Addend]]()
        for rows in self._shared.members:
            for total in self._totals(rows, self._shared.last).values():
                own = by_anchor.setdefault(total.anchor, set()) if _slides(total) else latest
                own.add(Addend.of(total))
                latest.update(_of_start(rows, total))
        self._anchors = sorted(by_anchor)
        groups = [latest, *(by_anchor[anchor] for anchor in self._anchors)]
        self._groups = [sorted(group, key=lambda addend: addend.name) for group in groups]

    def _totals(self, rows: OutcomeRows, date: dt.date) -> dict[str, Total]:
        return {name: total for name, total in self._shared.totals(rows, date).items() if is_prefix_sum(rows, total)}

    def groups(self, stop: int) -> list[list[Addend]]:
        """The columns of the sums before this day. Only the tallies differ from one to the next."""
        scored = min(self._shared.day(rows.first_scored) for rows in self._shared.members)
        tallies = map(_tally, packing(recent_days(scored - scored % DAYS_EACH, stop - 1)).values())
        return [[*self._groups[LATEST], *tallies], *self._groups[LATEST + 1 :]]

    @property
    def stops(self) -> list[int]:
        """Those that some term reads."""
        return sorted({stop for stop, _ in self._lookups})

    def terms(self, rows: OutcomeRows, date: dt.date) -> tuple[dict[str, Term], list[LookupTable]]:
        """Each total and tally by name, and the tables that they read."""
        today, read = self._shared.day(date) + 1, {}

        def before(stop: int, group: int, addend: Addend) -> Term:
            read[stop, group] = self._lookup(stop, group)
            return read[stop, group].column(addend.name)

        def term(total: Total) -> Term:
            addend, days = Addend.of(total), total.days
            if not _slides(total):
                return total.kind.of_sum(before(today, LATEST, addend))
            if not days:
                return Term.of(0)
            group = 1 + self._anchors.index(total.anchor)
            if days.start == total.anchor:
                return total.kind.of_sum(before(days.stop, group, addend))
            return total.kind.of_difference(before(days.stop, group, addend), before(days.start, group, addend))

        def has_closed(total: Total) -> Term:
            if total.series is None or not (of_start := _of_start(rows, total)):
                return ONE
            starts, count = (before(today, LATEST, addend) for addend in of_start)
            return (count * (today - wait_of(rows, total.series) - 0.5)).exceeds(starts)

        terms = {name: term(total) * has_closed(total) for name, total in self._totals(rows, date).items()}
        for name, days in packing(self._shared.tallied(rows, date)).items():
            terms[name] = before(today, LATEST, _tally(days))
        return terms, list(read.values())

    def _lookup(self, stop: int, group: int) -> LookupTable:
        if (stop, group) not in self._lookups:
            table = PrefixSum(self, stop, group)
            self._lookups[stop, group] = LookupTable(new_name("prefix"), table, most_unmatched=self.most_ids)
        return self._lookups[stop, group]

    @cached_property
    def most_ids(self) -> int:
        """It decides where the ids outside the population lie, so it seldom changes."""
        rows = self.days.rows(range(self._shared.day(self._shared.last) + 1))
        most = IDS_A_ROW * rows[0]
        while sum(rows) > ROOM * most:
            most *= ROOM
        return most

    def added(self, addends: Sequence[Addend], days: range, *, by_unit: bool) -> DataFrame:
        """`unit_id`, and what each row of these days adds; or each unit."""
        rows = self._shared.values(self._shared.spans(days))
        if by_unit:
            return rows.groupBy("unit_id").agg(*(F.expr(f"sum({each.sql}) AS {each.name}") for each in addends))
        return rows.selectExpr("unit_id", *(f"{each.sql} AS {each.name}" for each in addends))

    def content(self, stop: int) -> str:
        """Changes whenever the sums before this day do."""
        names = [[each.name for each in group] for group in self.groups(stop)]
        return digest(self._shared.definition, names, self.most_ids, self.days.content(stop))

    def are_sound(self, stop: int, checksums: Sequence[float]) -> bool:
        """Whether those of the columns, in their order, are those of their days."""
        addends = (each for group in self.groups(stop) for each in group)
        return all(
            checksum_holds(found, self.days.checksums(each.checksum, each.among(range(stop))))
            for each, found in zip(addends, checksums, strict=True)
            if each.checksum
        )


@dataclass(frozen=True, eq=False)
class PrefixSum(Deferred):
    """One group of columns, summed before one day."""

    of: PrefixSums
    stop: int
    group: int

    @cached_property
    def _addends(self) -> list[Addend]:
        return self.of.groups(self.stop)[self.group]

    @cached_property
    def columns(self) -> list[str]:
        return ["unit_id", *(each.name for each in self._addends)]

    @cached_property
    def frame(self) -> DataFrame:
        """From the rows of all its days, for the few steps that need it by id."""
        return self.of.added(self._addends, range(self.stop), by_unit=True)


def _slides(total: Total) -> bool:
    return total.series is not None and total.prefix != "pre"


def _of_start(rows: OutcomeRows, total: Total) -> list[Addend]:
    """For a window on a unit's own clock: the first of these over the second is the day on which it started."""
    if total.series is None or not (_slides(total) and rows.own_window(total.series)):
        return []
    start, days = own_start(rows, total.series, total.anchor), range(total.anchor, NEVER)
    return [Addend(f"coalesce({start}, 0)", days), Addend(f"{start} IS NOT NULL", days)]


def _tally(days: range) -> Addend:
    return Addend(TALLY, range(days.start, days.start + DAYS_EACH))
