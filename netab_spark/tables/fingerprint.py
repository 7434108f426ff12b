"""Fingerprints that change whenever a table does, so that nothing stale is ever reused."""

from __future__ import annotations

import datetime as dt
import hashlib
import json
import re
from typing import Any
from urllib.parse import unquote

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.dates import parse_date
from netab_spark.tables.days import Days
from netab_spark.tables.files import FileInfo, files_for
from netab_spark.tables.frames import quote, quote_table, summarize
from netab_spark.tables.reader import Source
from netab_spark.tables.table import Table

_VOLATILE = re.compile(
    r"\b(select|table|current_\w+|curdate|localtimestamp|now|today|yesterday|tomorrow|unix_timestamp|rand\w*|uuid"
    r"|shuffle|uniform|monotonically_increasing_id|reflect|java_method)\b",
    re.IGNORECASE,
)


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()[:32]


def is_volatile(sql: str | None) -> bool:
    """Whether SQL may give another answer on the same rows."""
    return bool(sql and _VOLATILE.search(sql))


def fingerprint(source: Source) -> str | None:
    """From metadata where that is conclusive, else from the rows. A caller's DataFrame has none."""
    if source.given is not None:
        return None
    return from_metadata(source) or digest(source.spec.identity, _content(source.open().frame))


def from_metadata(source: Source, frame: DataFrame | None = None) -> str | None:
    """File names, sizes and times, or Iceberg's metadata file. `frame` narrows a catalog table to its partitions."""
    if source.given is not None or is_volatile(source.spec.where):
        return None
    state = source.files if source.spec.table is None else _catalog_state(source, frame)
    return None if state is None else digest(source.spec.identity, state)


def of_days(source: Source, table: Table, days: Days, first: dt.date, last: dt.date) -> str | None:
    """Like `from_metadata`, but blind to the partitions of other days."""
    if days.partition is None or source.spec.table is not None or is_volatile(source.spec.where):
        return from_metadata(source, table.frame.where(days.between(first, last)) if days.partition else None)

    def matters(file: FileInfo) -> bool:
        text = source.partitions(file)[str(days.partition)]
        try:
            return first <= (days.spellings[text] if days.spellings else parse_date(text)) <= last
        except ValueError:
            return True

    return digest(source.spec.identity, list(filter(matters, source.files)))


def _catalog_state(source: Source, frame: DataFrame | None) -> Any:
    if source.provider not in ("iceberg", "parquet", "orc", "csv", "json", "hive"):
        return None
    spark, name = source.spark, quote_table(str(source.spec.table))
    spark.catalog.refreshTable(name)
    table = spark.table(name)
    if source.provider == "iceberg":
        newest = spark.table(f"{name}.metadata_log_entries").agg(F.max_by("file", F.struct("timestamp", "file")))
        return newest.collect()[0][0]
    paths = sorted(unquote(path) for path in (table if frame is None else frame).inputFiles())
    listed: dict[str, FileInfo] = {}
    for folder in {path.rsplit("/", 1)[0] for path in paths}:
        listed |= {file.path: file for file in files_for(spark, folder).walk(folder)}
    # For a Hive SerDe table Spark names only the table's folder, and its partitions may lie elsewhere.
    if not paths or any(path not in listed for path in paths):
        return None
    return [[listed[path] for path in paths], table.schema.simpleString()]


def _content(frame: DataFrame) -> list[Any]:
    cells = [F.col(quote(column)) for column in frame.columns]
    # xxhash64 passes over nulls, so (1, null) and (null, 1) need the flags to differ.
    row = F.xxhash64(*cells, *(cell.isNull() for cell in cells))
    return [frame.schema.simpleString(), summarize(frame, rows=F.count("*"), hash=F.sum(row.cast("decimal(38, 0)")))]
