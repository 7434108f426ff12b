"""Dates and times of day that are written as text."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netab_spark.dates import parse_dates

MAX_DISTINCT = 50_000
CLOCK = r"[T ,]+(\d{1,2}:\d\d.*)$"
MIDNIGHT = r"(?i)^(0?0:00(:00([.,]0+)?)?|12:00(:00([.,]0+)?)?\W*A\.?M\.?) ?([A-Z+-][^M].*|Z)?$"
_HALF_DAY = r"(?i)[\s\u00a0\u202f]*([AP])\.?M\b\.?"
_EPOCH = r"^\d{9,19}(\.\d+)?$"
_AN_EPOCH = "\0"
_ISO = r"\d{4}-\d\d-\d\d"


def from_epoch(number: Column) -> Column:
    """Seconds, or milli-, micro- or nanoseconds, since 1970; their sizes tell them apart."""
    seconds = F.when(number < 1e8, F.lit(None))
    for power in (0, 3, 6, 9):
        seconds = seconds.when(number < 10.0 ** (11 + power), F.floor(number / 10**power))
    return F.timestamp_seconds(seconds)


def local_date(instant: Column, zone: str) -> Column:
    seconds = F.unix_seconds(F.from_utc_timestamp(instant, zone))
    return F.date_from_unix_date(F.floor(seconds / 86400).cast("int"))


def clock_of(text: Column) -> Column:
    """Empty if the text has no time of day."""
    return F.when(text.contains(":"), F.regexp_extract(text, CLOCK, 1)).otherwise("")


def _date_part(text: Column) -> Column:
    return F.when(text.contains(":"), F.regexp_replace(text, CLOCK, "")).otherwise(text)


@dataclass(frozen=True)
class Times:
    """A text column whose dates have been looked at, since one of them may decide how all are read."""

    text: Column
    spellings: dict[str, dt.date]
    has_epochs: bool
    has_clocks: bool
    has_half_days: bool
    only_midnights: bool

    @property
    def date(self) -> Column:
        """As it is written, whatever the time of day."""
        return self._iso_date.cast("date")

    @property
    def _iso_date(self) -> Column:
        written = _date_part(self.text)
        others = [item for text, date in self.spellings.items() if text != str(date) for item in (text, str(date))]
        iso = F.when(written.rlike(f"^{_ISO}$"), written)
        return iso.otherwise(F.try_element_at(F.create_map(*map(F.lit, others)), written)) if others else iso

    def instant(self, zone: str) -> Column:
        """`zone` is that of times which name none. Null for an impossible time."""
        clock = clock_of(self.text)
        clock = _on_24_hours(clock) if self.has_half_days else clock
        clock = F.regexp_replace(F.translate(clock, ",", "."), r"^(\d+:\d\d)(?![:\d])", "$1:00")
        zoned = F.regexp_replace(F.when(clock == "", "00:00:00").otherwise(clock), r"^([\d:.]+)$", f"$1 {zone}")
        instant = F.try_to_timestamp(F.concat(self._iso_date, F.lit(" "), zoned))
        if self.has_epochs:
            return F.when(self.text.rlike(_EPOCH), from_epoch(self.text.cast("double"))).otherwise(instant)
        return instant


def _on_24_hours(clock: Column) -> Column:
    half = F.upper(F.regexp_extract(clock, _HALF_DAY, 1))
    hour = F.substring_index(clock, ":", 1).cast("int")
    shifted = F.when(hour <= 12, hour % 12 + F.when(half == "P", 12).otherwise(0)).cast("string")
    rest = F.regexp_replace(F.regexp_replace(clock, _HALF_DAY, ""), r"^\d+", "")
    return F.when(half == "", clock).otherwise(F.concat(shifted, rest))


def read_times(frame: DataFrame, text: Column, order: str | None, *, allow_blanks: bool) -> Times:
    """Raises ValueError for text that is not a date, or could be two."""
    clock = clock_of(text)
    rows = (
        frame.select(
            F.when((F.length(text) > 8) & text.rlike(_EPOCH), _AN_EPOCH).otherwise(_date_part(text)).alias("date"),
            F.when(clock == "", "none").when(clock.rlike(MIDNIGHT), "midnight").otherwise("time").alias("clock"),
            ((clock != "") & clock.rlike(_HALF_DAY)).alias("half_day"),
        )
        .distinct()
        .limit(MAX_DISTINCT)
        .collect()
    )
    dates = {row.date or "" for row in rows if row.date or not allow_blanks}
    if len(rows) >= MAX_DISTINCT:
        raise ValueError(f"it has over {MAX_DISTINCT:,} different dates, such as {min(dates)[:120]!r}")
    clocks, has_epochs = {row.clock for row in rows}, _AN_EPOCH in dates
    return Times(
        text,
        parse_dates(dates - {_AN_EPOCH}, order),
        has_epochs=has_epochs,
        has_clocks=has_epochs or clocks != {"none"},
        has_half_days=any(row.half_day for row in rows),
        only_midnights=not has_epochs and "time" not in clocks,
    )
