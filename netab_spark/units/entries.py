"""When each unit entered a test by unit, if its assignments have dates."""

from __future__ import annotations

import datetime as dt
from collections import Counter
from collections.abc import Sequence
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

    def returns_by(self, date: dt.date) -> dict[int, tuple[int, int]]:
        """Of the units with rows before `since`: those that have entered again by this date, and the rest. They are by
        the place of their one arm in the phase before, or -1."""
        returned, rest = Counter[int](), Counter[int]()
        for day, arm, units in self.stored.facts["returns"]:
            (returned if day and day <= str(date) else rest)[arm] += units
        return {arm: (returned[arm], rest[arm]) for arm in returned + rest}

    def returners(self, date: dt.date) -> DataFrame:
        """Those that had one arm in the phase before: `unit_id`, that `earlier_arm`, and `is_back` by this date."""
        earlier = self.stored.frame.where("unit_id IS NOT NULL AND earlier_arm >= 0")
        return earlier.selectExpr("unit_id", "earlier_arm", f"coalesce(entry <= DATE '{date}', false) AS is_back")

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
    before = config.timeline[phase.number - 2]
    earlier = since and _Earlier(since, dates.first_day(before), list(before.arms))
    stored = cached(store, slot, AsTable, _read, source, config.timezone, earlier, version=2)
    return Entries(stored, name, config.start_date, dates.is_log, since)


class _Earlier(NamedTuple):
    """The rows of a log that a later phase leaves out."""

    before: dt.date
    first_day: dt.date | None
    arms: Sequence[str]
    """The last two are of the phase just before it."""

    @property
    def cache_key(self) -> object:
        return tuple(self)


def _read(_: Store, source: Source, zone: str, earlier: _Earlier | None) -> Described:
    table = source.open()
    dates = RowDates.of(table, are_entries=True)
    arm = table.place_among("arm", earlier.arms) if earlier else F.lit(-1)
    rows = table.frame.select(
        table.id("unit_id").alias("unit_id"), dates.day.alias("day"), dates.instant.alias("time"), arm.alias("arm")
    )
    counts = f"day >= DATE '{earlier.before}'" if earlier else "true"
    is_last_phase = f"NOT {counts}" + (
        f" AND day >= DATE '{earlier.first_day}'" if earlier and earlier.first_day else ""
    )
    entry, time = (f"min(if({counts}, {name}, NULL))" for name in ("day", "time"))
    lowest, highest = (f"{end}(if({is_last_phase}, arm, NULL))" for end in ("min", "max"))
    units = rows.groupBy("unit_id").agg(
        F.expr(f"{entry} AS entry"),
        F.expr(f"if({entry} = {ALWAYS}, NULL, {time}) AS instant"),
        F.expr(f"CASE WHEN {lowest} = {highest} THEN {lowest} WHEN bool_or(NOT {counts}) THEN -1 END AS earlier_arm"),
    )

    def describe(built: DataFrame) -> dict[str, Any]:
        measures = {
            "units": "count(*)",
            "timed": "count(instant)",
            "hash": "bit_xor(xxhash64(string(unit_id), instant))",
        }
        named = built.where("unit_id IS NOT NULL").withColumn("entry", F.col("entry").cast("string"))
        found = named.groupBy("entry").agg(*map(F.expr, measures.values())).collect()
        returns = named.where("earlier_arm IS NOT NULL").groupBy("entry", "earlier_arm").count()
        return {
            "days": {day: dict(zip(measures, numbers, strict=True)) for day, *numbers in found if day},
            "returns": list(map(list, returns.collect())) if earlier else [],
            "row_days": [row[0] for row in rows.where(counts).selectExpr("string(day)").distinct().collect()],
        }

    return Described(units, describe)
