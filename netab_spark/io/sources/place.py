"""What a catalog or a file system says of the place where a table is."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from functools import cached_property
from urllib.parse import unquote

from py4j.protocol import Py4JJavaError
from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import DataFrame, SparkSession

from netab_spark.config.tables import TableSpec, key_of
from netab_spark.errors import ConfigError, InputError, first_line
from netab_spark.io.filesystems import Files, files_for, is_reachable
from netab_spark.io.frames import quote, quote_table
from netab_spark.io.shared_disk import for_shared_folder, require_shared_folder
from netab_spark.spark.packages import missing_package
from netab_spark.spark.session import is_connect, is_one_process

LOG_FOLDERS = {"_delta_log": "delta", ".hoodie": "hudi", "_spark_metadata": "streaming"}
"""Beside one of these, a log says which files count. The rest are dead or unfinished."""


@dataclass(frozen=True)
class Log:
    kind: str
    root: str

    def __str__(self) -> str:
        what = "streaming job's output" if self.kind == "streaming" else f"{self.kind.title()} table"
        return f"the {what} {self.root.removeprefix('file://')}"


@dataclass(frozen=True)
class Place:
    spark: SparkSession
    name: str
    spec: TableSpec

    @cached_property
    def details(self) -> dict[str, str]:
        """What the catalog says; nothing for a path, or a table that is missing."""
        return describe(self.spark, f"TABLE EXTENDED {quote_table(self.spec.table)}") if self.spec.table else {}

    @cached_property
    def log(self) -> Log | None:
        """The log that governs the path, if it can be seen from here."""
        path = self.spec.path
        return enclosing_log(files_for(self.spark, path), path) if path and is_reachable(self.spark, path) else None

    @cached_property
    def format(self) -> str | None:
        """That of the table which is there, or else the one that it would be written in."""
        if self.spec.path:
            return self.log.kind if self.log and self.log.kind != "streaming" else self.spec.format
        if self.details:
            return self.details.get("Provider", "").lower()
        return self.spec.format or default_format(self.spark, str(self.spec.table))

    @cached_property
    def _executors_folder(self) -> str | None:
        """Where executors other than the driver would write the table, if netab can look there."""
        if is_one_process(self.spark) or is_connect(self.spark):
            return None
        return self.spec.path or location(self.details) or namespace_folder(self.spark, str(self.spec.table))

    def require_shared(self) -> None:
        if self._executors_folder:
            require_shared_folder(self.spark, self._executors_folder, key_of(self.name))

    def for_writing(self, rows: DataFrame, *, drops_table: bool = False) -> AbstractContextManager[DataFrame]:
        """`for_shared_folder`, with the table's folder; or with the one above, if the write deletes that."""
        folder = self._executors_folder
        if folder and drops_table and self.details:
            folder = folder.rpartition("/")[0]
        return for_shared_folder(rows, folder, key_of(self.name))

    def require_root(self) -> None:
        """Refuse a path that is only a part of a table, or that is said to be in another format."""
        if self.log and self.log.root != str(self.spec.path).rstrip("/"):
            raise InputError(
                f"{self.name}: {self.spec.place} is inside {self.log}, whose log says which files count. "
                "Name that table, and pick rows with `where`"
            )
        if self.log and self.spec.format not in (None, self.log.kind):
            raise InputError(f"{self.name}: this is {self.log}, so it cannot be read as {self.spec.format} files")


def describe(spark: SparkSession, what: str) -> dict[str, str]:
    """Empty if there is no such thing."""
    try:
        rows = [(row[0], row[1]) for row in spark.sql(f"DESCRIBE {what}").collect()]
    except AnalysisException as error:
        if missing := missing_package(str(error)):
            raise missing from None
        return {}
    # The columns come first, and may have any name. A partition's details come before its table's.
    start = next((place for place, (key, _) in enumerate(rows) if key.startswith("# Detailed")), 0)
    return {key: value for key, value in rows[:start] if key.startswith("#")} | dict(reversed(rows[start:]))


def describe_database(spark: SparkSession, database: str) -> dict[str, str]:
    try:
        return {row[0]: row[1] for row in spark.sql(f"DESCRIBE NAMESPACE {quote_table(database)}").collect()}
    except AnalysisException as error:
        raise ConfigError(f"output.database: {first_line(error)}") from None


def current_namespace(spark: SparkSession) -> str:
    """Quoted. Where none is chosen, it is the catalog's name."""
    return quote_table(spark.catalog.currentDatabase()) or quote(spark.catalog.currentCatalog())


def namespace_folder(spark: SparkSession, table: str) -> str:
    """That in which a new table of this name would be made; empty if the catalog does not say."""
    *names, _ = re.findall("`(?:[^`]|``)+`", quote_table(table))
    with suppress(PySparkException, Py4JJavaError):
        return location(describe(spark, f"NAMESPACE {'.'.join(names) or current_namespace(spark)}"))
    return ""


def location(details: dict[str, str]) -> str:
    return unquote(details.get("Location") or "").rstrip("/")


def partition_columns(details: dict[str, str], spark: SparkSession, table: str) -> list[str]:
    if "# Partition Information" not in details:
        return []
    names = [row[0] for row in spark.sql(f"DESCRIBE TABLE {table}").collect()]
    listed = names[names.index("# col_name") + 1 :]
    return listed[: listed.index("")] if "" in listed else listed


def default_format(spark: SparkSession, table: str) -> str | None:
    """The format that a new table of this name would have, if that is Iceberg or Delta."""
    first = re.findall("`((?:[^`]|``)+)`", quote_table(table))[0]
    catalog = setting(spark, f"spark.sql.catalog.{first}") if "." in table else ""
    if "iceberg" in (catalog or setting(spark, f"spark.sql.catalog.{spark.catalog.currentCatalog()}")).lower():
        return "iceberg"
    return "delta" if setting(spark, "spark.sql.sources.default") == "delta" else None


def setting(spark: SparkSession, key: str) -> str:
    """A managed platform hides most settings."""
    with suppress(PySparkException):
        return str(spark.conf.get(key, None) or "")
    return ""


def enclosing_log(files: Files, path: str) -> Log | None:
    return next((Log(kind, folder) for folder in _ancestry(path) if (kind := log_in(files, folder))), None)


def log_in(files: Files, folder: str) -> str | None:
    # A user who may read a table need not be allowed to look into the folders above it.
    with suppress(OSError, Py4JJavaError):
        for name, kind in LOG_FOLDERS.items():
            if files.exists(f"{folder}/{name}"):
                return kind
        if any(".metadata.json" in name for name in files.children(f"{folder}/metadata")):
            return "iceberg"
    return None


def require_plain_folder(files: Files, path: str, key: str) -> None:
    """Files that netab wrote inside another table would be vacuumed away, or be taken for its rows."""
    if log := enclosing_log(files, path):
        raise InputError(f"{key}: {path.removeprefix('file://')} is in {log}; netab writes no files there")


def _ancestry(path: str) -> Iterator[str]:
    """The path and each folder above it, up to a bucket or the folder below the root."""
    start = re.match(r"(\w[\w+.-]*:(//[^/]*)?)?", path)
    prefix = start[0] if start else ""
    names = path[len(prefix) :].rstrip("/").split("/")
    has_bucket = bool(prefix.partition("//")[2])
    for depth in range(len(names), 0 if has_bucket else 1, -1):
        yield prefix + "/".join(names[:depth])
