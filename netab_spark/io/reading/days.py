"""The date of each row, whatever the host's or the session's time zone."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable
from dataclasses import dataclass

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from netab_spark.dates import parse_dates
from netab_spark.errors import InputError
from netab_spark.io.reading.table import Field, Table
from netab_spark.io.reading.times import from_epoch, local_date

EPOCH = dt.date(1970, 1, 1)


def _as_date(date: dt.date) -> Column:
    return F.date_from_unix_date(F.lit((date - EPOCH).days))


@dataclass(frozen=True)
class Days:
    field: Field
    """The stored column that the days come from."""
    key: Column
    """A date, or a text that `spellings` turns into one."""
    spellings: dict[str, dt.date] | None = None
    instant: Column | None = None
    """The stored timestamp behind the key, on which files can be skipped."""
    zone: str = "UTC"
    """The zone in which `instant` turns to the next day."""

    def offset(self, origin: dt.date, first: dt.date, last: dt.date) -> Column:
        """Days since `origin`, for the rows from `first` to `last`; null for a row with no date."""
        if self.spellings is None:
            return F.datediff(self.key, _as_date(origin))
        offsets = [(text, (date - origin).days) for text, date in self.spellings.items() if first <= date <= last]
        if not offsets:
            return F.lit(None).cast("int")
        return F.try_element_at(F.create_map(*(F.lit(item) for pair in offsets for item in pair)), self.key)

    def extent(self, table: Table, before: dt.date = dt.date.max) -> tuple[dt.date | None, dt.date | None]:
        """The first and the last day that have rows."""
        if self.spellings is not None:
            dates = [date for date in self.spellings.values() if date < before]
        else:
            day = F.unix_date(self.key)
            ends = table.frame.where(self.key < _as_date(before)).agg(F.min(day), F.max(day)).collect()[0]
            dates = [EPOCH + dt.timedelta(end) for end in ends if end is not None]
        return min(dates, default=None), max(dates, default=None)

    def between(self, first: dt.date, last: dt.date) -> Column:
        """A filter that prunes partitions. It keeps rows with no date, so that they can be counted."""
        if self.spellings is not None:
            return self.key.isin([text for text, date in self.spellings.items() if first <= date <= last])
        inside = self.key.between(_as_date(first), _as_date(last))
        if self.instant is None:
            return inside | self.key.isNull()
        low, high = (
            F.to_utc_timestamp(F.timestamp_seconds(F.lit((day - EPOCH).days * 86400)), self.zone)
            for day in (first, last + dt.date.resolution)
        )
        return ((self.instant >= low) & (self.instant < high) & inside) | self.instant.isNull()


def read_instants(table: Table) -> Column | None:
    """Each row's time in microseconds, if the table has times of day."""
    name = "timestamp" if table.has("timestamp") else "date"
    field, raw, kind, zone = table.field(name), table.raw(name), table.kind(name), table.spec.timezone
    if isinstance(kind, T.TimestampType | T.TimestampNTZType):
        if name == "date" and table.zone_of_midnights(field, ""):
            return None
        is_zoned = isinstance(kind, T.TimestampType)
        return F.unix_micros(
            raw if is_zoned else F.convert_timezone(F.lit(zone), F.lit(table.zone), raw).cast("timestamp")
        )
    if isinstance(kind, T.NumericType) and name == "timestamp":
        return F.unix_micros(from_epoch(raw.cast("double")))
    if not isinstance(kind, T.StringType):
        return None
    times = table.times(field)
    return F.unix_micros(times.instant(zone)) if times.has_clocks and not times.only_midnights else None


def read_days(table: Table, zone: str, partition_values: Callable[[str], set[str] | None]) -> Days:
    """From the column `date` or, failing that or if it alone is mapped, `timestamp`."""
    mapped = table.spec.columns
    name = "date" if table.has("date") and ("date" in mapped or "timestamp" not in mapped) else "timestamp"
    field, raw, kind, own_zone = table.field(name), table.raw(name), table.kind(name), table.spec.timezone
    if isinstance(kind, T.DateType):
        return Days(field, raw)
    if isinstance(kind, T.TimestampType | T.TimestampNTZType):
        meant = (name == "date" and table.zone_of_midnights(field, zone)) or zone
        if isinstance(kind, T.TimestampType):
            return Days(field, local_date(raw, meant), instant=raw, zone=meant)
        return Days(field, F.convert_timezone(F.lit(own_zone), F.lit(meant), raw).cast("date"))
    if isinstance(kind, T.NumericType) and name == "timestamp":
        return Days(field, local_date(from_epoch(raw.cast("double")), zone))
    if not isinstance(kind, T.StringType | T.IntegralType):
        raise InputError(f"{table.name}: column {name!r} is {kind.simpleString()}, not a date")

    folders = partition_values(field[0]) if len(field) == 1 else None
    if folders is not None and not any(":" in value for value in folders):
        try:
            return Days(field, raw.cast("string"), parse_dates(folders, table.spec.date_order))
        except ValueError as error:
            raise table.date_error(table.own_name(name), error) from None
    times = table.times(field, allow_blanks=False)
    if not times.has_clocks or (name == "date" and times.only_midnights):
        return Days(field, times.date)
    is_date = ~times.text.contains(":") & times.date.isNotNull()
    return Days(field, F.when(is_date, times.date).otherwise(local_date(times.instant(own_zone), zone)))
