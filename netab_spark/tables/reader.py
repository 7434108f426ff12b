"""The one reader: every command gets every table from here."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from netab_spark.config.tables import TableSpec, TableSpecs
from netab_spark.dates import parse_date
from netab_spark.errors import ConfigError, InputError, first_line, suggest
from netab_spark.tables.contracts import contract
from netab_spark.tables.files import FileInfo, files_for, is_hidden
from netab_spark.tables.frames import quote, quote_table, spark_errors
from netab_spark.tables.reading.columnar import read_columnar
from netab_spark.tables.reading.delimited import read_delimited
from netab_spark.tables.reading.edge_lists import read_matrix_market
from netab_spark.tables.reading.folder import FROM_FOLDER, Folder, partition_values
from netab_spark.tables.reading.json_lines import read_json_lines
from netab_spark.tables.reading.merge import merge
from netab_spark.tables.reading.sql import with_sql
from netab_spark.tables.table import Table

SUFFIXES = {
    "parquet": "parquet", "pq": "parquet", "orc": "orc", "mtx": "mtx",
    "csv": "csv", "tsv": "csv", "txt": "csv", "json": "json", "jsonl": "json", "ndjson": "json",
}  # fmt: skip


def format_of(path: str) -> str | None:
    return SUFFIXES.get(re.sub(r"\.(gz|bz2)$", "", path.lower()).rsplit(".", 1)[-1])


class Source:
    """A table that has not been read yet."""

    def __init__(self, spark: SparkSession, name: str, spec: TableSpec, given: DataFrame | None = None) -> None:
        self.spark, self.name, self.spec, self.given = spark, name, spec, given

    @cached_property
    def _listing(self) -> list[FileInfo]:
        """Every file below the path, but for those in folders that Spark skips."""
        path = str(self.spec.path)
        if self.given is not None or self.spec.path is None:
            return []
        try:
            return list(files_for(self.spark, path).walk(path, hidden_files=True))
        except OSError as error:
            raise InputError(f"{self.name}: cannot read {self.spec.place}: {error.strerror}") from None

    @cached_property
    def files(self) -> list[FileInfo]:
        """The data files of a table that is given by its path. An empty file is a marker, not data."""
        files = [file for file in self._listing if file.size and not is_hidden(file.name)]
        kinds = {format_of(file.path) for file in files}
        for file in self._listing:
            named = file.path == self.spec.path
            like_data = file.name.startswith("_") and format_of(file.path) in (kinds or set(SUFFIXES.values())) - {None}
            if file.size and is_hidden(file.name) and (named or like_data):
                raise InputError(
                    f"{self.name}: Spark skips {file.path}, whose name starts with {file.name[0]!r}; rename it"
                )
        if not files and self.given is None and self.spec.path is not None:
            exists = files_for(self.spark, self.spec.path).exists(self.spec.path)
            raise InputError(f"{self.name}: {self.spec.place} {'is empty' if exists else 'does not exist'}")
        return files

    @cached_property
    def details(self) -> dict[str, str]:
        """What the catalog says of a table; nothing for a path, a DataFrame or a table that is missing."""
        if self.given is not None or self.spec.table is None:
            return {}
        try:
            rows = self.spark.sql(f"DESCRIBE TABLE EXTENDED {quote_table(self.spec.table)}").collect()
        except AnalysisException:
            return {}
        return {row[0]: row[1] for row in rows}

    @property
    def provider(self) -> str:
        return self.details.get("Provider", "").lower()

    def partitions(self, file: FileInfo) -> dict[str, str]:
        return partition_values(str(self.spec.path), file.path)

    @cached_property
    def format(self) -> str:
        if self.spec.format:
            return self.spec.format
        path = str(self.spec.path).rstrip("/")
        system = files_for(self.spark, path)
        # Read as plain Parquet, these would show deleted rows and old versions too.
        if system.exists(f"{path}/_delta_log"):
            return "delta"
        if any(file.path.endswith(".metadata.json") for file in self.files):
            return "iceberg"
        formats = {format_of(file.path) or format_of(path) or self._by_content(file) for file in self.files}
        if len(formats) > 1:
            raise InputError(f"{self.name}: {self.spec.place} mixes {' and '.join(sorted(formats))} files")
        return formats.pop()

    def _by_content(self, file: FileInfo) -> str:
        start = files_for(self.spark, file.path).read(file.path, 14)
        marks = {b"PAR1": "parquet", b"ORC": "orc", b"%%MatrixMarket": "mtx"}
        found = next((form for mark, form in marks.items() if start.startswith(mark)), None)
        # Edge lists come with any name, such as KONECT's out.facebook.
        if found is None and not (self.name == "edges" and file.path == self.spec.path):
            raise InputError(f"{self.name}: cannot tell the format of {file.path}; set tables.{self.name}.format")
        return found or "csv"

    def open(self, extra: Collection[str] = (), since: dt.date | None = None) -> Table:
        """Check the contract's columns and the `extra` ones, and apply `where`. With `since`, the folders of earlier
        dates may be left out."""
        required = [*contract(self.name)["required"], *([column] for column in extra)]
        wanted = [[self.spec.columns.get(name, name).strip().lower() for name in names] for names in required]
        try:
            with spark_errors():
                table = Table(self.name, self.spec, self._read(wanted, since))
                _ = table.columns
        except AnalysisException as error:
            raise InputError(f"{self.name}: cannot read {self.spec.place}: {first_line(error)}") from None
        for name in self.spec.columns:
            known = [*contract(self.name)["columns"], *extra]
            if name not in known and not contract(self.name)["value_columns"]:
                raise ConfigError(f"tables.{self.name}.columns: unknown key {name!r}. {suggest(name, known)}")
            table.field(name)
        for names in required:
            table.field(next(filter(table.has, names), names[0]))
        if self.spec.where:
            expression = {"_netab_where": (f"tables.{self.name}.where", self.spec.where)}
            table = with_sql(table, expression, filters=expression).where(F.col("_netab_where"))
        return table

    def _read(self, wanted: Sequence[Collection[str]], since: dt.date | None) -> DataFrame:
        if self.given is not None:
            return self.given
        if self.spec.table is not None:
            # Spark remembers a table's files for as long as the session lives.
            self.spark.catalog.refreshTable(quote_table(self.spec.table))
            return self.spark.table(quote_table(self.spec.table))
        if self.format in ("iceberg", "delta"):
            return self.spark.read.format(self.format).load(str(self.spec.path))
        key = self.spec.columns.get("date", "date").lower()
        by_date = "date" in self.spec.columns or "timestamp" not in self.spec.columns
        recent = [file for file in self.files if not (since and by_date and self._is_before(file, key, since))]
        if 0 < len(recent) < len(self.files):
            frame = self._read_files(recent, wanted)
            if any(each.name.lower() == key and FROM_FOLDER in each.metadata for each in frame.schema):
                return frame
        return self._read_files(self.files, wanted)

    def _is_before(self, file: FileInfo, key: str, since: dt.date) -> bool:
        folders = {name.lower(): value for name, value in self.partitions(file).items()}
        try:
            return parse_date(folders.get(key, ""), self.spec.date_order) < since
        except ValueError:
            return False

    def _read_files(self, files: Sequence[FileInfo], wanted: Sequence[Collection[str]]) -> DataFrame:
        has_markers = any(not file.size and not is_hidden(file.name) for file in self._listing)
        folder = Folder(self.spark, self.name, self.spec, files, has_markers)
        if self.format == "csv":
            parts = read_delimited(folder, wanted)
        elif self.format == "json":
            parts = read_json_lines(folder)
        else:
            parts = read_matrix_market(folder) if self.format == "mtx" else read_columnar(folder, self.format)
        times = {kind for frame in parts.values() for _, kind in frame.dtypes}
        return merge(self.name, parts, lambda frame: self._ready_to_widen(frame, zoned="timestamp" in times))

    def _ready_to_widen(self, frame: DataFrame, *, zoned: bool) -> DataFrame:
        """Ids are read while their own type still shows whether digits were lost, and times get their zone."""
        table, changed = Table(self.name, self.spec, frame), {}
        for name, role in contract(self.name)["columns"].items():
            if role == "id" and table.stores(name) and isinstance(table.kind(name), T.FractionalType):
                changed[table.own_name(name)] = table.id(name)
        for name, kind in frame.dtypes:
            if zoned and kind == "timestamp_ntz":
                written = F.concat(F.col(quote(name)).cast("string"), F.lit(f" {self.spec.timezone}"))
                changed[name] = written.cast("timestamp")
        return frame.withColumns(changed) if changed else frame


class Tables:
    """An experiment's tables: those in its config, and DataFrames that stand in for them."""

    def __init__(self, spark: SparkSession, specs: TableSpecs, given: Mapping[str, DataFrame] | None = None) -> None:
        self.spark = spark
        self._sources = {name: Source(spark, name, spec) for name, spec in specs if spec is not None}
        for name, frame in (given or {}).items():
            if name not in TableSpecs.model_fields:
                raise ConfigError(f"tables: unknown table {name!r}. {suggest(name, TableSpecs.model_fields)}")
            self._sources[name] = Source(spark, name, TableSpec(table="the DataFrame"), frame)

    def __contains__(self, name: str) -> bool:
        return name in self._sources

    def __getitem__(self, name: str) -> Source:
        if name not in self._sources:
            raise ConfigError(f"tables.{name}: this table is needed, and the config does not give it")
        return self._sources[name]
