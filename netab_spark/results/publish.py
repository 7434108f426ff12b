"""Published results. One experiment's day is replaced in a single step, or not at all."""

from __future__ import annotations

import datetime as dt
import re
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from netab_spark.config.model import Config
from netab_spark.config.tables import Output, TableSpec
from netab_spark.errors import ConfigError, InputError
from netab_spark.io.filesystems import Files, files_for, in_arrow_memory, is_reachable
from netab_spark.io.frames import from_arrow, quote, quote_table, refresh, spark_errors
from netab_spark.io.shared_disk import require_shared_folder
from netab_spark.io.sources.find import find_source
from netab_spark.io.sources.hive import HiveSource
from netab_spark.io.sources.place import describe_database, location, partition_columns, require_plain_folder
from netab_spark.io.sources.writing import add_columns, create_table, equalities, retrying, sql_value
from netab_spark.results.decided import decisions_of, held_to_config
from netab_spark.results.migrations import upgraded
from netab_spark.results.schema import RESULTS, SCHEMA_VERSION, Row, Scorecard
from netab_spark.spark.isolation import own_session
from netab_spark.spark.session import get_session, is_connect

TABLE = "netab_results"


class Results(ABC):
    """One experiment's part of the results table."""

    config: Config

    @property
    def last(self) -> dt.date:
        return self.config.end_date or dt.date.max

    @abstractmethod
    def publish(self, scorecard: Scorecard) -> None: ...

    @abstractmethod
    def _records(self, date: dt.date | None) -> list[Row]: ...

    @abstractmethod
    def _history(self) -> list[Row]: ...

    def history(self, last: dt.date = dt.date.max) -> Scorecard:
        """What later runs need of every day that can be read: no other estimator's rows, and only failed checks.
        A day after the experiment's end was still looked at."""
        records = sorted((row for row in self._history() if row["date"] <= last), key=lambda row: row["date"])
        return Scorecard.from_records([upgraded(row) for row in records if row["schema_version"] <= SCHEMA_VERSION])

    def read(self, date: dt.date | None = None) -> Scorecard:
        """Days after the experiment's end were published under a longer window, and are left out."""
        records = sorted((row for row in self._records(date) if row["date"] <= self.last), key=lambda row: row["date"])
        if any(row["schema_version"] > SCHEMA_VERSION for row in records):
            raise InputError("output: these results were published by a newer netab; upgrade to read them")
        card = Scorecard.from_records(list(map(upgraded, records)))
        known = card if date is None else self.history(self.last)
        decisions = decisions_of(known, self.config)
        if known.runs and known.runs[-1]["date"] >= self.config.start_date:
            decisions = held_to_config(decisions, known.runs[-1], self.config)
        return replace(card, decisions=[row for row in decisions if date in (None, row["date"])])


class _Folder(Results):
    """One Parquet file for each experiment and day."""

    def __init__(self, files: Files, table: str, key: str) -> None:
        self._files, self._folder = files, f"{table}/experiment_key={key}"

    def publish(self, scorecard: Scorecard) -> None:
        sink = pa.BufferOutputStream()
        pq.write_table(scorecard.to_arrow(), sink)
        self._files.put(f"{self._folder}/{scorecard.runs[0]['date']}.parquet", sink.getvalue().to_pybytes())

    def _read(self, name: str) -> pa.Table:
        return pq.ParquetFile(in_arrow_memory(self._files.read(f"{self._folder}/{name}"))).read(use_threads=False)

    def _records(self, date: dt.date | None) -> list[Row]:
        pattern = re.compile(rf"{date or '[0-9-]{10}'}\.parquet")
        records: list[Row] = []
        for name in filter(pattern.fullmatch, self._files.children(self._folder)):
            try:
                records += self._read(name).to_pylist()
            except pa.ArrowInvalid:
                raise InputError(f"output: {self._folder}/{name} is damaged; score that day again") from None
        return records

    def _history(self) -> list[Row]:
        records: list[Row] = []
        for name in filter(re.compile(r"[0-9-]{10}\.parquet").fullmatch, self._files.children(self._folder)):
            # A damaged day must not stop the run that replaces it.
            with suppress(pa.ArrowInvalid):
                table, kind = self._read(name), pc.field("record")
                matters = ~kind.isin(["scorecard", "health"]) | pc.field("is_primary") | (pc.field("status") == "fail")
                records += table.filter(matters).to_pylist()
        return records


class _HiveFolder(_Folder):
    """The same files, registered as a table."""

    def __init__(self, spark: SparkSession, table: str, folder: str, key: str) -> None:
        super().__init__(files_for(spark, folder, "output.database"), folder, key)
        if is_connect(spark):
            require_shared_folder(spark, folder, "output.database")
        self._spark, self._table, self._location, self._part = spark, table, folder, {"experiment_key": key}

    def publish(self, scorecard: Scorecard) -> None:
        super().publish(scorecard)
        with own_session(self._spark, self.config.timezone) as spark:
            retrying(lambda: self._register(spark))
        refresh(self._spark, self._table)

    def _register(self, spark: SparkSession) -> None:
        rows, place = from_arrow(spark, RESULTS.empty_table()), f"LOCATION {sql_value(self._location)}"
        create_table(spark, self._table, rows, self._part, "parquet", place)
        add_columns(spark, self._table, rows)
        spark.sql(f"ALTER TABLE {self._table} ADD IF NOT EXISTS PARTITION ({equalities(self._part)[0]})")


class _Table(Results):
    """A table with a partition for each experiment and day, in any format that can replace one."""

    def __init__(self, spark: SparkSession, spec: TableSpec, key: str) -> None:
        self._spark, self._spec, self._key = spark, spec, key

    def publish(self, scorecard: Scorecard) -> None:
        with own_session(self._spark, self.config.timezone) as spark, spark_errors():
            rows = from_arrow(spark, scorecard.to_arrow()).drop("date").coalesce(1)
            before = find_source(spark, "output", self._spec)
            before.place.require_shared()
            if before.exists():
                name = quote_table(self._spec.table) if self._spec.table else f"delta.{quote(str(self._spec.path))}"
                retrying(lambda: add_columns(spark, name, rows))
            target = find_source(spark, "output", self._spec)
            target.replace_part(rows, {"experiment_key": self._key, "date": scorecard.runs[0]["date"]})
        if self._spec.table:
            refresh(self._spark, quote_table(self._spec.table))

    def _records(self, date: dt.date | None) -> list[Row]:
        return self._select(f"date = DATE '{date}'" if date else "true")

    def _history(self) -> list[Row]:
        return self._select("record NOT IN ('scorecard', 'health') OR is_primary OR status = 'fail'")

    def _select(self, condition: str) -> list[Row]:
        with own_session(self._spark, self.config.timezone) as spark:
            source = find_source(spark, "output", self._spec)
            if not source.exists():
                return []
            rows = source.read().where(F.col("experiment_key") == self._key).where(condition)
            return [row.asDict() for row in rows.collect()]


def results_of(config: Config, spark: SparkSession | None = None) -> Results:
    """Starts Spark only if the output is not a local folder of Parquet files."""
    if config.output is None:
        raise ConfigError("output: this command needs to know where results are published")
    with spark_errors():
        results = (_at_path if config.output.path else _in_database)(config, config.output, spark)
    results.config = config
    return results


def _at_path(config: Config, output: Output, spark: SparkSession | None) -> Results:
    path = str(output.path).rstrip("/")
    table, is_local = f"{path}/results", path.startswith("file:")
    if is_local and Path(path.removeprefix("file:")).is_file():
        raise ConfigError(f"output: {path} is a file, not a folder")
    if not is_local:
        spark = spark or get_session(config)
    if output.format == "delta" and spark and not is_reachable(spark, path):
        return _Table(spark, TableSpec(path=table, format="delta"), config.key)
    files = Files() if is_local or spark is None else files_for(spark, path, "output")
    require_plain_folder(files, path, "output")
    # In this order, since another job may be making the table.
    must_be_delta = output.format == "delta" and bool(files.children(table))
    is_delta = files.exists(f"{table}/_delta_log")
    if must_be_delta and not is_delta:
        raise ConfigError(f"output.format: {table} holds results as Parquet files; name another folder for Delta")
    if is_delta or output.format == "delta":
        return _Table(spark or get_session(config), TableSpec(path=table, format="delta"), config.key)
    return _Folder(files, table, config.key)


def _in_database(config: Config, output: Output, spark: SparkSession | None) -> Results:
    """A table that is there keeps its format and its layout."""
    spark = spark or get_session(config)
    home = location(describe_database(spark, str(output.database)))
    table = f"{quote_table(str(output.database))}.{TABLE}"
    source = find_source(spark, "output", TableSpec(table=table, format=output.format))
    details = source.place.details
    if isinstance(source, HiveSource):
        if details and partition_columns(details, spark, table) == ["experiment_key"]:
            return _HiveFolder(spark, table, location(details), config.key)
        if not details and not is_connect(spark):
            return _HiveFolder(spark, table, f"{home}/{TABLE}", config.key)
    return _Table(spark, source.spec, config.key)
