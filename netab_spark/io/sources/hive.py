"""Tables of plain files in a Hive metastore, or in Spark's own catalog."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterable
from functools import cached_property
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import unquote

from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netab_spark.errors import ConfigError, InputError
from netab_spark.fingerprint import Unsure
from netab_spark.io.filesystems import FileInfo, files_for, stamps
from netab_spark.io.frames import quote, quote_table, refresh
from netab_spark.io.reading.days import Days
from netab_spark.io.reading.table import Table
from netab_spark.io.shared_disk import list_on_the_driver, may_be_unshared
from netab_spark.io.sources.base import Source, Wanted
from netab_spark.io.sources.commit_markers import uncommitted
from netab_spark.io.sources.hive_writer import HiveWriter
from netab_spark.io.sources.place import Place, describe, enclosing_log, location, partition_columns
from netab_spark.io.sources.writing import Part, equalities
from netab_spark.spark.session import is_connect

MOST_DESCRIBED = 200
"""Spark Connect can ask for only one partition's folder at a time."""


def _path(uri: str) -> PurePosixPath:
    return PurePosixPath(re.sub(r"^[\w+.-]+:(//[^/]*)?", "", uri))


class HiveSource(Source):
    def __init__(self, place: Place) -> None:
        super().__init__(place)
        self._table = quote_table(str(self.spec.table))
        folder = location(place.details)
        can_look = folder and not is_connect(self.spark)
        self._log = log = enclosing_log(files_for(self.spark, folder), folder) if can_look else None
        # Spark itself follows a streaming job's log, from its root, unless the catalog lists partitions.
        if log and ((log.kind, log.root) != ("streaming", folder) or self._is_partitioned):
            raise InputError(f"{self.name}: {self.spec.place} lists the plain files of {log}; name that table instead")

    @classmethod
    def claims(cls, place: Place) -> bool:
        return place.spec.table is not None and place.format in (None, "parquet", "orc", "csv", "json", "hive")

    @cached_property
    def _rows(self) -> DataFrame:
        if (folder := location(self.place.details)) and may_be_unshared(self.spark, folder):
            list_on_the_driver(self.spark)
        try:
            refresh(self.spark, self._table)
            return self.spark.table(self._table)
        except AnalysisException as error:
            raise self.unreadable(error) from None

    def read(self, wanted: Wanted = (), since: dt.date | None = None) -> DataFrame:
        return self._rows.withColumns(self._clock_times) if self._clock_times else self._rows

    @property
    def _is_partitioned(self) -> bool:
        return "# Partition Information" in self.place.details

    @cached_property
    def _clock_times(self) -> dict[str, Column]:
        """A partition's time is text with no zone, which Spark reads in the session's. It is in the table's."""
        times = [name for name, kind in self._rows.dtypes if kind == "timestamp"]
        keys = partition_columns(self.place.details, self.spark, self._table) if times else []
        return {name: F.col(quote(name)).cast("timestamp_ntz") for name in times if name in keys}

    def version(self) -> Any:
        return self._version_of(self._rows) if self.exists() else super().version()

    def version_of_days(self, table: Table, days: Days, first: dt.date, last: dt.date) -> Any:
        return self._version_of(table.frame.where(days.between(first, last)))

    def _version_of(self, rows: DataFrame) -> Any:
        paths = sorted(unquote(path) for path in rows.inputFiles())
        listed = stamps(self.spark, paths)
        # For a Hive SerDe table Spark names only the table's folder, and its partitions may lie elsewhere.
        if not paths or any(path not in listed for path in paths):
            return Unsure("Spark does not name this table's files")
        self._refuse_uncommitted(paths, listed.values())
        version = [[listed[path] for path in paths], self._rows.schema.simpleString()]
        options = self.place.details.get("Storage Properties", "")
        if self.place.format not in ("parquet", "orc", "hive") or options not in ("", "[serialization.format=1]"):
            version.append(options)
        if not self._is_partitioned:
            return version
        if self._locations is None:
            return Unsure("this table has too many partitions to ask where each is")
        folders = {folder.as_posix() for path in paths for folder in _path(path).parents}
        return [*version, sorted(pair for pair in self._locations if _path(pair[1]).as_posix() in folders)]

    def _refuse_uncommitted(self, paths: list[str], listing: Iterable[FileInfo]) -> None:
        if is_connect(self.spark):
            return
        if dead := uncommitted(files_for(self.spark, paths[0]), listing, self.name).intersection(paths):
            raise InputError(
                f"{self.name}: this Spark would read {min(dead)}, which Databricks' markers beside it do not count. "
                f"Run VACUUM on {self.spec.place} in Databricks, or give its folder as a `path`"
            )

    @cached_property
    def _locations(self) -> list[tuple[str, str]] | None:
        """Each partition with its folder, which may be anywhere."""
        spark: Any = self.spark
        if not self._partitions:
            return []
        if not is_connect(spark):
            jvm, details = spark._jvm, self.place.details
            database = jvm.scala.Option.apply(details["Database"])
            name = jvm.org.apache.spark.sql.catalyst.TableIdentifier(details["Table"], database)
            listed = spark._jsparkSession.sessionState().catalog().listPartitions(name, jvm.scala.Option.empty())
            found = jvm.scala.collection.JavaConverters.seqAsJavaList(listed)
            return [(each.spec().toString(), unquote(each.location().toString())) for each in found]
        names = [row[0] for row in self.spark.sql(f"SHOW PARTITIONS {self._table}").collect()]
        return None if len(names) > MOST_DESCRIBED else [(name, self._location_of(name)) for name in names]

    def _location_of(self, partition: str) -> str:
        pairs = (folder.partition("=") for folder in partition.split("/"))
        clause = ", ".join(equalities({unquote(key): unquote(value) for key, _, value in pairs}))
        return location(describe(self.spark, f"TABLE EXTENDED {self._table} PARTITION ({clause})"))

    @cached_property
    def _partitions(self) -> list[tuple[str, str, str]]:
        if not self._is_partitioned:
            return []
        try:
            rows = self.spark.sql(f"SHOW PARTITIONS {self._table}").collect()
        except AnalysisException:
            return []
        return [folder.partition("=") for row in rows for folder in str(row[0]).split("/")]

    def partition_values(self, table: Table, column: str) -> set[str] | None:
        return {unquote(value) for key, _, value in self._partitions if key.lower() == column.lower()} or None

    def require_writable(self) -> None:
        if self._log:
            raise ConfigError(f"tables.{self.name}: {self.spec.place} is {self._log}; netab writes no files there")
        self.place.require_shared()

    def replace(self, rows: DataFrame, part: Part) -> None:
        HiveWriter(self.place).replace(rows, part)

    def replace_part(self, rows: DataFrame, part: Part) -> None:
        HiveWriter(self.place).replace_part(rows, part)
