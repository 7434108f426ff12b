"""When each unit entered a test by unit, if its assignments have dates."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.cache.entries import AsTable, Described
from netab_spark.cache.keys import cached
from netab_spark.cache.store import Store, Stored
from netab_spark.config.model import Config
from netab_spark.config.phases import Phase
from netab_spark.errors import InputError
from netab_spark.fingerprint import digest
from netab_spark.io.sources.base import Source
from netab_spark.units.listing import ALWAYS, RowDates
from netab_spark.units.starts import time_in_days


@dataclass(frozen=True)
class Entries:
    """They are `Starts`."""

    stored: Stored
    name: str
    start: dt.date
    is_log: bool
    """Whether the rows are sightings, and not spans that begin at a `from_date`."""
    since: dt.date | None = None
    """Earlier rows are left out."""

    @cached_property
    def _by_day(self) -> dict[dt.date, dict[str, Any]]:
        return {dt.date.fromisoformat(day): counts for day, counts in self.stored.facts["days"].items()}

    @property
    def has_times(self) -> bool:
        return any(day["timed"] for day in self._by_day.values())

    def through(self, date: dt.date) -> DataFrame:
        entered = self.stored.frame.where(f"unit_id IS NOT NULL AND entry <= DATE '{date}'")
        return entered.selectExpr("unit_id", f"datediff(entry, DATE '{self.start}') AS day", "instant")

    def fingerprint(self, last: dt.date) -> str:
        days = sorted((day, each["units"], each["hash"]) for day, each in self._by_day.items() if day <= last)
        return digest(days, self.start)

    def last_change(self, date: dt.date) -> dt.date:
        """The last day through this date that the table has rows for. Raises if no unit has entered yet."""
        days = sorted(map(dt.date.fromisoformat, self.stored.facts["row_days"]))
        if self.since and date < min(days, default=dt.date.max):
            raise InputError(
                f"assignments: the log has no row from {self.since} through {date}, and a phase has only the units "
                "that are seen in it. If a row holds until the unit's next one, name its date `from_date`"
            )
        if days and date < days[0]:
            raise InputError(
                f"assignments: no unit has entered by {date}, as the first row is dated {days[0]}. If the table's "
                "date is that of its export, and not of each unit's entry, leave that column out"
            )
        return max((day for day in days if day <= date), default=date)

    def are_spread(self, first: dt.date, last: dt.date) -> bool:
        """Whether some unit enters after the first of these days has begun."""
        return any(first <= day <= last and (day > first or each["timed"]) for day, each in self._by_day.items())

    def units_by(self, date: dt.date) -> int:
        return sum(each["units"] for day, each in self._by_day.items() if day <= date)

    def returned_by(self, date: dt.date) -> tuple[int, int]:
        """Of the units with rows before `since`: those that have entered again by this date, and the rest."""
        returned = sum(each["returned"] for day, each in self._by_day.items() if day <= date)
        return returned, self.stored.facts["earlier"] - returned

    def shares_entered(self, first: dt.date, last: dt.date) -> tuple[float, ...]:
        """On each of these days, of those who have by the last."""
        counts = [0] * ((last - first).days + 1)
        for day in (day for day in self._by_day if day <= last):
            counts[max((day - first).days, 0)] += self._by_day[day]["units"]
        return tuple(so_far / sum(counts) for so_far in accumulate(counts))


class EntryDays(NamedTuple):
    """The entries as the kernel takes them: in days from a phase's first scored one."""

    entries: Entries
    first: dt.date
    last: dt.date

    @property
    def cache_key(self) -> object:
        return self.entries.fingerprint(self.last), self.first, self.last

    @property
    def days(self) -> int:
        return (self.last - self.first).days + 1

    @property
    def frame(self) -> DataFrame:
        """`unit_id`, `entry` and `entry_time`. One who came before the first day has 0."""
        start = self.entries.start
        times = {"entry": "day", "entry_time": time_in_days(start)}
        since = (f"double(greatest({sql} - {(self.first - start).days}, 0)) AS {name}" for name, sql in times.items())
        return self.entries.through(self.last).selectExpr("unit_id", *since)


def entries_of(config: Config, phase: Phase, source: Source, store: Store) -> Entries | None:
    if (dates := RowDates.of(source.open(), are_entries=True)).column is None:
        return None
    since = dates.first_day(phase)
    name = f"e{digest(source.spec.identity, config.start_date, since)[:12]}"
    slot = f"experiments/{config.key}/entries{phase.number if since else ''}"
    stored = cached(store, slot, AsTable, _read, source, config.timezone, since, version=2)
    return Entries(stored, name, config.start_date, dates.is_log, since)


def _read(_: Store, source: Source, zone: str, since: dt.date | None) -> Described:
    table = source.open()
    dates = RowDates.of(table, are_entries=True)
    rows = table.frame.select(table.id("unit_id").alias("unit_id"), dates.day.alias("day"), dates.instant.alias("time"))
    counts = f"day >= DATE '{since}'" if since else "true"
    entry, time = (f"min(if({counts}, {name}, NULL))" for name in ("day", "time"))
    measures = {"entry": entry, "instant": f"if({entry} = {ALWAYS}, NULL, {time})", "is_old": f"bool_or(NOT {counts})"}
    units = rows.groupBy("unit_id").agg(*(F.expr(f"{sql} AS {name}") for name, sql in measures.items()))

    def describe(built: DataFrame) -> dict[str, Any]:
        measures = {
            "units": "count(*)",
            "returned": "count_if(is_old)",
            "timed": "count(instant)",
            "hash": "bit_xor(xxhash64(string(unit_id), instant))",
        }
        by_day = built.where("unit_id IS NOT NULL").groupBy(F.col("entry").cast("string"))
        found = by_day.agg(*map(F.expr, measures.values())).collect()
        days = {day: dict(zip(measures, numbers, strict=True)) for day, *numbers in found}
        return {
            "earlier": sum(each["returned"] for each in days.values()),
            "days": {day: each for day, each in days.items() if day},
            "row_days": [row[0] for row in rows.where(counts).selectExpr("string(day)").distinct().collect()],
        }

    return Described(units, describe)
