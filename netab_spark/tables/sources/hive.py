"""Tables of plain files in a Hive metastore, or in Spark's own catalog."""

from __future__ import annotations

import datetime as dt
from functools import cached_property
from typing import Any
from urllib.parse import unquote

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame

from netab_spark.errors import ConfigError, InputError
from netab_spark.spark.session import is_connect
from netab_spark.tables.filesystems import files_for, stamps
from netab_spark.tables.frames import quote_table, refresh
from netab_spark.tables.reading.days import Days
from netab_spark.tables.reading.table import Table
from netab_spark.tables.sources.base import Source, Wanted
from netab_spark.tables.sources.hive_writer import HiveWriter
from netab_spark.tables.sources.place import Place, enclosing_log, location
from netab_spark.tables.sources.writing import Part


class HiveSource(Source):
    def __init__(self, place: Place) -> None:
        super().__init__(place)
        self._table = quote_table(str(self.spec.table))
        folder = location(place.details)
        can_look = folder and not is_connect(self.spark)
        self._log = log = enclosing_log(files_for(self.spark, folder), folder) if can_look else None
        # Spark itself follows a streaming job's log, from its root.
        if log and (log.kind, log.root) != ("streaming", folder):
            raise InputError(f"{self.name}: {self.spec.place} lists the plain files of {log}; name that table instead")

    @classmethod
    def claims(cls, place: Place) -> bool:
        return place.spec.table is not None and place.format in (None, "parquet", "orc", "csv", "json", "hive")

    @cached_property
    def _rows(self) -> DataFrame:
        try:
            refresh(self.spark, self._table)
            return self.spark.table(self._table)
        except AnalysisException as error:
            raise self.unreadable(error) from None

    def read(self, wanted: Wanted = (), since: dt.date | None = None) -> DataFrame:
        return self._rows

    def version(self) -> Any:
        return self._version_of(self._rows) if self.exists() else None

    def version_of_days(self, table: Table, days: Days, first: dt.date, last: dt.date) -> Any:
        return self._version_of(table.frame.where(days.between(first, last)))

    def _version_of(self, rows: DataFrame) -> Any:
        paths = sorted(unquote(path) for path in rows.inputFiles())
        listed = stamps(self.spark, paths)
        # For a Hive SerDe table Spark names only the table's folder, and its partitions may lie elsewhere.
        if not paths or any(path not in listed for path in paths):
            return None
        return [[listed[path] for path in paths], self._rows.schema.simpleString()]

    @cached_property
    def _partitions(self) -> list[tuple[str, str, str]]:
        if "# Partition Information" not in self.place.details:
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

    def replace(self, rows: DataFrame, part: Part) -> None:
        HiveWriter(self.spark, self._table, self.spec.format).replace(rows, part)

    def replace_part(self, rows: DataFrame, part: Part) -> None:
        HiveWriter(self.spark, self._table, self.spec.format).replace_part(rows, part)
