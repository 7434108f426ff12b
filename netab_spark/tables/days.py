"""The date of each row, whatever the host's or the session's time zone."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass
from urllib.parse import unquote

from pyspark.errors import AnalysisException
from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from netab_spark.dates import parse_dates
from netab_spark.errors import InputError
from netab_spark.tables.frames import quote, quote_table
from netab_spark.tables.reader import Source
from netab_spark.tables.reading.folder import FROM_FOLDER
from netab_spark.tables.reading.times import from_epoch, local_date
from netab_spark.tables.table import Table

EPOCH = dt.date(1970, 1, 1)


def _as_date(date: dt.date) -> Column:
    return F.date_from_unix_date(F.lit((date - EPOCH).days))


@dataclass(frozen=True)
class Days:
    key: Column
    """A date, or a text that `spellings` turns into one."""
    spellings: dict[str, dt.date] | None = None
    instant: Column | None = None
    """The stored timestamp behind the key, on which files can be skipped."""
    partition: str | None = None
    """The table's partition column, if each day has files of its own that can be fingerprinted."""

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
            F.timestamp_seconds(F.lit((day - EPOCH).days * 86400))
            for day in (first - 2 * dt.date.resolution, last + 3 * dt.date.resolution)
        )
        return (self.instant.between(low, high) & inside) | self.instant.isNull()


def read_days(source: Source, table: Table, zone: str) -> Days:
    """From the column `date` or, failing that or if it alone is mapped, `timestamp`."""
    mapped = table.spec.columns
    name = "date" if table.has("date") and ("date" in mapped or "timestamp" not in mapped) else "timestamp"
    raw, kind, own_zone = table.raw(name), table.kind(name), table.spec.timezone
    folders = _partition_values(source, table, name)
    partition = table.own_name(name) if folders is not None and source.provider != "iceberg" else None
    if isinstance(kind, T.DateType):
        return Days(raw, partition=partition)
    if isinstance(kind, T.TimestampType | T.TimestampNTZType):
        zoned = isinstance(kind, T.TimestampType)
        if name == "date" and (date := table.as_dates(table.field(name), zone)) is not None:
            return Days(date, instant=raw if zoned else None)
        if zoned:
            return Days(local_date(raw, zone), instant=raw)
        return Days(F.convert_timezone(F.lit(own_zone), F.lit(zone), raw).cast("date"))
    if isinstance(kind, T.NumericType) and name == "timestamp":
        return Days(local_date(from_epoch(raw.cast("double")), zone))
    if not isinstance(kind, T.StringType | T.IntegralType):
        raise InputError(f"{table.name}: column {name!r} is {kind.simpleString()}, not a date")

    if folders is not None and not any(":" in value for value in folders):
        try:
            return Days(raw.cast("string"), parse_dates(folders, table.spec.date_order), partition=partition)
        except ValueError as error:
            raise table.date_error(table.own_name(name), error) from None
    times = table.times(table.field(name), allow_blanks=False)
    if not times.has_clocks or (name == "date" and times.only_midnights):
        return Days(times.date)
    is_date = ~times.text.contains(":") & times.date.isNotNull()
    return Days(F.when(is_date, times.date).otherwise(local_date(times.instant(own_zone), zone)))


def _partition_values(source: Source, table: Table, role: str) -> set[str] | None:
    """The values of a partition column, without reading data; None if it is not one."""
    column, *nested = table.field(role)
    if source.given is not None or nested:
        return None
    if source.spec.table is None:
        if FROM_FOLDER not in table.frame.schema[column].metadata:
            return None
        return {source.partitions(file).get(column, "") for file in source.files}
    if "# Partition Information" not in source.details:
        return None
    name = quote_table(source.spec.table)
    if source.provider == "iceberg":
        partitions = source.spark.table(f"{name}.partitions").select("partition.*")
        if column not in partitions.columns:
            return None
        values = {row[0] for row in partitions.select(F.col(quote(column)).cast("string")).distinct().collect()}
        # Null stands for files from before the table was partitioned this way.
        return None if None in values else values
    try:
        rows = source.spark.sql(f"SHOW PARTITIONS {name}").collect()
    except AnalysisException:
        return None
    pairs = [folder.partition("=") for row in rows for folder in str(row[0]).split("/")]
    return {unquote(value) for key, _, value in pairs if key.lower() == column.lower()} or None
