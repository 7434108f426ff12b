"""Published results. One experiment's day is replaced in a single step, or not at all."""

from __future__ import annotations

import datetime as dt
import io
import re
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from netab_spark.config.model import Config
from netab_spark.errors import ConfigError, InputError, first_line
from netab_spark.scorecard.schema import RESULTS, SCHEMA_VERSION, Row, Scorecard
from netab_spark.session import get_session
from netab_spark.tables.files import Files, files_for
from netab_spark.tables.frames import from_arrow, quote, quote_table

TABLE = "netab_results"
HISTORY = ["record", "date", "inputs", "context", "schema_version"]
_SQL_TYPES = {
    "string": "string",
    "date32[day]": "date",
    "double": "double",
    "int64": "bigint",
    "int32": "int",
    "bool": "boolean",
}


def sql_columns(schema: pa.Schema) -> str:
    return ", ".join(f"{quote(field.name)} {_SQL_TYPES[str(field.type)]}" for field in schema)


class Results(ABC):
    """One experiment's part of the results table."""

    home: str
    """The folder that holds the store, unless the config names another."""
    last = dt.date.max

    @abstractmethod
    def publish(self, scorecard: Scorecard) -> None: ...

    @abstractmethod
    def _records(self, date: dt.date | None) -> list[Row]: ...

    @abstractmethod
    def _history(self) -> list[Row]: ...

    def history(self) -> Scorecard:
        """Only the records of runs and designs, of every day that can be read."""
        records = sorted((row for row in self._history() if row["date"] <= self.last), key=lambda row: row["date"])
        return Scorecard.from_records([row for row in records if row["schema_version"] <= SCHEMA_VERSION])

    def read(self, date: dt.date | None = None) -> Scorecard:
        """Days after the experiment's end were published under a longer window, and are left out."""
        records = sorted((row for row in self._records(date) if row["date"] <= self.last), key=lambda row: row["date"])
        if any(row["schema_version"] > SCHEMA_VERSION for row in records):
            raise InputError("output: these results were published by a newer netab; upgrade to read them")
        return Scorecard.from_records(records)


class _Folder(Results):
    """One Parquet file for each experiment and day."""

    def __init__(self, files: Files, home: str, table: str, key: str) -> None:
        self.home, self._files, self._folder = home, files, f"{table}/experiment_key={key}"

    def publish(self, scorecard: Scorecard) -> None:
        buffer = io.BytesIO()
        pq.write_table(scorecard.to_arrow(), buffer)
        self._files.put(f"{self._folder}/{scorecard.runs[0]['date']}.parquet", buffer.getvalue())

    def _records(self, date: dt.date | None) -> list[Row]:
        pattern = re.compile(rf"{date or '[0-9-]{10}'}\.parquet")
        records: list[Row] = []
        for name in filter(pattern.fullmatch, self._files.children(self._folder)):
            try:
                records += pq.ParquetFile(io.BytesIO(self._files.read(f"{self._folder}/{name}"))).read().to_pylist()
            except pa.ArrowInvalid:
                raise InputError(f"output: {self._folder}/{name} is damaged; score that day again") from None
        return records

    def _history(self) -> list[Row]:
        records: list[Row] = []
        for name in filter(re.compile(r"[0-9-]{10}\.parquet").fullmatch, self._files.children(self._folder)):
            # A damaged day must not stop the run that replaces it.
            with suppress(pa.ArrowInvalid):
                table = pq.ParquetFile(io.BytesIO(self._files.read(f"{self._folder}/{name}"))).read(HISTORY)
                records += table.filter(pc.field("record").isin(["run", "design"])).to_pylist()
        return records


class _HiveTable(_Folder):
    """The same files, registered as a table. Spark's own overwrite deletes before it writes, so it is not used."""

    def __init__(self, spark: SparkSession, database: str, home: str, key: str) -> None:
        self._spark, self._table, self._key = spark, f"{database}.{TABLE}", key
        exists = spark.catalog.tableExists(self._table)
        self._location = _location(spark, f"TABLE EXTENDED {self._table}") if exists else f"{home}/{TABLE}"
        super().__init__(files_for(spark, self._location), home, self._location, key)

    def publish(self, scorecard: Scorecard) -> None:
        super().publish(scorecard)
        location = self._location.replace("\\", "\\\\").replace("'", "\\'")
        _create(self._spark, self._table, f"USING parquet PARTITIONED BY (experiment_key) LOCATION '{location}'")
        self._spark.sql(f"ALTER TABLE {self._table} ADD IF NOT EXISTS PARTITION (experiment_key = '{self._key}')")
        self._spark.catalog.refreshTable(self._table)


class _IcebergTable(Results):
    def __init__(self, spark: SparkSession, database: str, home: str, key: str) -> None:
        self.home, self._spark, self._table, self._key = home, spark, f"{database}.{TABLE}", key

    def publish(self, scorecard: Scorecard) -> None:
        _create(self._spark, self._table, "USING iceberg PARTITIONED BY (experiment_key, date)")
        frame = from_arrow(self._spark, scorecard.to_arrow()).withColumn("experiment_key", F.lit(self._key))
        day = F.expr(f"experiment_key = '{self._key}' AND date = DATE '{scorecard.runs[0]['date']}'")
        frame.coalesce(1).writeTo(self._table).overwrite(day)

    def _records(self, date: dt.date | None) -> list[Row]:
        return self._select(f"date = DATE '{date}'" if date else "true")

    def _history(self) -> list[Row]:
        return self._select("record IN ('run', 'design')")

    def _select(self, condition: str) -> list[Row]:
        if not self._spark.catalog.tableExists(self._table):
            return []
        self._spark.catalog.refreshTable(self._table)
        frame = self._spark.table(self._table).where(F.col("experiment_key") == self._key)
        return [row.asDict() for row in frame.where(condition).collect()]


def results_of(config: Config, spark: SparkSession | None = None) -> Results:
    """Starts Spark only if the output is not a local folder."""
    results = _at_output(config, spark)
    results.last = config.end_date or dt.date.max
    return results


def _at_output(config: Config, spark: SparkSession | None) -> Results:
    if config.output is None:
        raise ConfigError("output: this command needs to know where results are published")
    path = config.output.path
    if path and path.startswith("file:"):
        if Path(path.removeprefix("file:")).is_file():
            raise ConfigError(f"output: {path} is a file, not a folder")
        return _Folder(Files(), path, f"{path}/results", config.key)
    spark = spark or get_session(config)
    if path:
        return _Folder(files_for(spark, path), path.rstrip("/"), f"{path.rstrip('/')}/results", config.key)
    name = str(config.output.database)
    database = quote_table(name)
    try:
        home = _location(spark, f"NAMESPACE {database}")
    except AnalysisException as error:
        raise ConfigError(f"output.database: {first_line(error)}") from None
    catalog = name.partition(".")[0] if "." in name else spark.catalog.currentCatalog()
    iceberg = "iceberg" in str(spark.conf.get(f"spark.sql.catalog.{catalog}", "")).lower()
    return (_IcebergTable if iceberg else _HiveTable)(spark, database, home, config.key)


def _location(spark: SparkSession, what: str) -> str:
    rows = spark.sql(f"DESCRIBE {what}").collect()
    return next((unquote(str(row[1])).rstrip("/") for row in reversed(rows) if row[0] == "Location"), "")


def _create(spark: SparkSession, table: str, clauses: str) -> None:
    if spark.catalog.tableExists(table):
        return
    try:
        spark.sql(f"CREATE TABLE IF NOT EXISTS {table} ({sql_columns(RESULTS)}, experiment_key string) {clauses}")
    except Exception:
        # Another run may have created it in the same instant.
        if not spark.catalog.tableExists(table):
            raise
