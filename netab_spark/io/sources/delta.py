"""Delta tables, by path or by name. Only Delta's SQL is needed, which managed platforms offer too."""

from __future__ import annotations

import datetime as dt
import re
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

from py4j.protocol import Py4JJavaError
from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F

from netab_spark.errors import InputError
from netab_spark.fingerprint import Unsure
from netab_spark.io.filesystems import files_for
from netab_spark.io.frames import quote, quote_table
from netab_spark.io.reading.days import Days
from netab_spark.io.reading.folder import partition_values
from netab_spark.io.reading.table import Table
from netab_spark.io.sources.base import ExpiredPin, Source, Wanted
from netab_spark.io.sources.place import Place, describe, location, setting
from netab_spark.io.sources.writing import Part, create_table, equalities, fitted, must_fit, retrying, with_part
from netab_spark.spark.packages import require_delta
from netab_spark.spark.session import is_connect
from netab_spark.spark.settings import PARTITION_FILTERS

_PINNED_PATH = re.compile(r"(.*)@(?:v(\d+)|(\d{17}))")
_KEEP_COLUMNS = ("WRITE", "DELETE", "UPDATE", "MERGE", "OPTIMIZE", "STREAMING UPDATE", "VACUUM START", "VACUUM END")


def _metadata_of(rows: DataFrame) -> list[str]:
    with suppress(AnalysisException):
        return rows.select("_metadata.*").columns
    return []


class DeltaSource(Source):
    pins = ("version", "as_of")

    def __init__(self, place: Place) -> None:
        super().__init__(place)
        require_delta(self.spark)
        self._pinned_version, self._pinned_time = self.spec.version, self.spec.as_of_micros
        path = self.spec.path
        if path and (pinned := _PINNED_PATH.fullmatch(path)):
            path, self._pinned_version = pinned[1], int(pinned[2]) if pinned[2] else None
            if pinned[3]:
                time = dt.datetime.strptime(pinned[3], "%Y%m%d%H%M%S%f")
                self._pinned_time = self.spec.model_copy(update={"as_of": time}).as_of_micros
        place.require_root()
        self._folder = path or location(place.details)
        self._table = f"delta.{quote(path)}" if path else quote_table(str(self.spec.table))

    @classmethod
    def claims(cls, place: Place) -> bool:
        return place.format == "delta"

    def _describe(self, what: str) -> DataFrame:
        try:
            return self.spark.sql(f"DESCRIBE {what}")
        except AnalysisException as error:
            raise self.unreadable(error) from None

    @cached_property
    def _detail(self) -> Row:
        return self._describe(f"DETAIL {self._table}").collect()[0]

    @property
    def _is_pinned(self) -> bool:
        return self._pinned_version is not None or self._pinned_time is not None

    def pinned_table(self) -> str | None:
        return str(self._detail.id) if self._is_pinned else None

    @cached_property
    def _commit(self) -> Row:
        """`version` and `time` of the commit that this run reads."""
        history = self._describe(f"HISTORY {self._table}{'' if self._is_pinned else ' LIMIT 1'}")
        commits = history.selectExpr("version", "unix_micros(timestamp) AS time").collect()
        found = [
            commit
            for commit in commits
            if self._pinned_version in (None, commit.version) and commit.time <= (self._pinned_time or commit.time)
        ]
        if not found:
            wanted = f"version {self._pinned_version}" if self._pinned_time is None else "version that old"
            raise (InputError if (self._pinned_version or 0) > max(commits)[0] else ExpiredPin)(
                f"{self.name}: {self.spec.place} has no {wanted}; its log holds {min(commits)[0]} to {max(commits)[0]}"
            )
        return max(found)

    def version(self) -> Any:
        return [self._transaction() or self._detail.id, self._commit.version, self._commit.time]

    def _transaction(self) -> str | None:
        """The commit's random id, which tells this table from an earlier one. Asking for the table's own id would
        replay its whole log."""
        if is_connect(self.spark) or not self._folder:
            return None
        entry = f"{self._folder}/_delta_log/{self._commit.version:020}.json"
        with suppress(OSError, Py4JJavaError, PySparkException):
            found = re.search(rb'"txnId":"([0-9a-f-]{36})"', files_for(self.spark, entry).read(entry, 2**16))
            return found[1].decode() if found else None
        return None

    @cached_property
    def _rows(self) -> DataFrame:
        try:
            return self.spark.sql(f"SELECT * FROM {self._table} VERSION AS OF {self._commit.version}")
        except AnalysisException as error:
            hint = " A pin can be read only within the table's delta.deletedFileRetentionDuration."
            raise InputError(f"{self.unreadable(error)}{hint * self._is_pinned}") from None

    def read(self, wanted: Wanted = (), since: dt.date | None = None) -> DataFrame:
        return self._rows

    @cached_property
    def _files(self) -> list[str]:
        return self._rows.inputFiles()

    def partition_values(self, table: Table, column: str) -> set[str] | None:
        if column not in self._detail.partitionColumns:
            return None
        if self._detail.properties.get("delta.columnMapping.mode", "none") == "none":
            values = {partition_values("", path).get(column, "") for path in self._files}
            if not any(not value or "%" in value or value.startswith("__HIVE") for value in values):
                return values
        distinct = self._rows.select(F.col(quote(column)).cast("string")).distinct().collect()
        return {row[0] or "" for row in distinct}

    def keeps_days_apart(self, table: Table, days: Days) -> bool:
        return True

    def version_of_days(self, table: Table, days: Days, first: dt.date, last: dt.date) -> Any:
        """The files that Delta cannot rule out by their partitions and statistics. A file never changes."""
        paths = sorted(self._rows.where(days.between(first, last)).inputFiles())
        # A column that is dropped and added again keeps its name, and gets a new id.
        columns = [self._rows.schema.simpleString(), self._detail.properties.get("delta.columnMapping.maxColumnId")]
        live = self._live_rows(days, first, last)
        return live if isinstance(live, Unsure) else [self._detail.id, columns, self._last_remapping, paths, live]

    @cached_property
    def _last_remapping(self) -> int | None:
        """With column mapping, a name can come to mean another column of the same files. Only the commits that are
        known to do no such thing are passed over."""
        if self._detail.properties.get("delta.columnMapping.mode", "none") == "none":
            return None
        commits = self._describe(f"HISTORY {self._table}").select("version", "operation").collect()
        others = [number for number, operation in commits if operation not in _KEEP_COLUMNS]
        return max((number for number in others if number <= self._commit.version), default=None)

    def days(self, table: Table, zone: str) -> Days:
        """Where the session will not let netab switch off Delta's derived filters, they are given nothing to go by."""
        days = super().days(table, zone)
        return days if setting(self.spark, PARTITION_FILTERS) == "false" else replace(days, instant=None)

    def _live_rows(self, days: Days, first: dt.date, last: dt.date) -> Any:
        """A deletion vector removes rows and leaves their file, so the positions of those that remain are hashed."""
        if "deletionVectors" not in (self._detail.asDict().get("tableFeatures") or ()):
            return None
        rows = self._rows.where(days.between(first, last))
        if "row_index" not in _metadata_of(rows):
            return Unsure("this Spark does not show which rows Delta's deletion vectors remove")
        positions = "bit_xor(xxhash64(_metadata.file_name, _metadata.row_index))"
        return list(rows.selectExpr("count(*)", positions).collect()[0])

    def exists(self) -> bool:
        """A log with no commit is no table: its maker was killed, or is still at work."""
        if not describe(self.spark, f"TABLE {self._table}").keys() - {""}:
            return False
        try:
            return bool(self.spark.table(self._table).columns)
        except AnalysisException as error:
            return not (self.spec.path and "DELTA_TABLE_NOT_FOUND" in str(error))

    def require_writable(self) -> None:
        if self.spec.path and _PINNED_PATH.fullmatch(self.spec.path):
            super().require_writable()
        self.place.require_shared()

    def replace(self, rows: DataFrame, part: Part) -> None:
        with self.place.for_writing(with_part(rows, part)) as whole:
            self._replace(whole, part)

    def _replace(self, rows: DataFrame, part: Part) -> None:
        writer = rows.write.format("delta").partitionBy(*part)
        if not self.exists():
            (writer.save(self.spec.path) if self.spec.path else writer.saveAsTable(self._table))
        elif (same := fitted(rows, self.spark.table(self._table).schema)) is not None:
            retrying(lambda: same.writeTo(self._table).overwrite(F.lit(True)))
        else:
            # By name, this would also reset the table's properties.
            writer.mode("overwrite").option("overwriteSchema", True).save(self._detail.location)

    def _create(self, rows: DataFrame, part: Part) -> None:
        if self.spec.path:
            # SQL would take a log with no commit for a table, and do nothing.
            with_part(rows, part).limit(0).write.save(self.spec.path, "delta", "ignore", list(part))
        else:
            create_table(self.spark, self._table, rows, part, "delta")

    def replace_part(self, rows: DataFrame, part: Part) -> None:
        def commit() -> None:
            if not self.exists():
                self._create(rows, part)
            schema = self.spark.table(self._table).schema
            with self.place.for_writing(must_fit(with_part(rows, part), schema, self.spec.place)) as same:
                same.writeTo(self._table).overwrite(F.expr(" AND ".join(equalities(part))))

        retrying(commit)
