"""A file, or a folder of files."""

from __future__ import annotations

import datetime as dt
import hashlib
from collections.abc import Sequence
from functools import cache, cached_property, partial
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from netab_spark.config.tables import key_of
from netab_spark.dates import parse_date
from netab_spark.errors import ConfigError, InputError
from netab_spark.fingerprint import digest
from netab_spark.io.filesystems import FileInfo, files_for
from netab_spark.io.frames import quote, refresh_path
from netab_spark.io.reading.columnar import read_columnar
from netab_spark.io.reading.days import Days
from netab_spark.io.reading.delimited import read_delimited
from netab_spark.io.reading.edge_lists import read_matrix_market
from netab_spark.io.reading.folder import FROM_FOLDER, Folder, partition_values
from netab_spark.io.reading.json_lines import read_json_lines
from netab_spark.io.reading.merge import merge
from netab_spark.io.reading.table import Table
from netab_spark.io.shared_disk import for_shared_folder, require_shared_files, require_shared_folder
from netab_spark.io.sources.base import Source, Wanted
from netab_spark.io.sources.listing import Listing, format_of
from netab_spark.io.sources.lock import in_folder
from netab_spark.io.sources.place import Place, require_plain_folder
from netab_spark.io.sources.swap import replace_file, replace_folder
from netab_spark.io.sources.writing import Part, with_part
from netab_spark.validation.contracts import contract

SMALL_BYTES = 2**24


class FileSource(Source):
    def __init__(self, place: Place) -> None:
        super().__init__(place)
        self._path = str(self.spec.path).rstrip("/")
        self._system = files_for(self.spark, self._path, key_of(self.name))
        # A second refresh would throw away what this run has cached.
        self._refresh_once = cache(partial(refresh_path, self.spark, self._path))

    @classmethod
    def claims(cls, place: Place) -> bool:
        return place.spec.path is not None

    @cached_property
    def _listing(self) -> Listing:
        return Listing(self.place, self._system)

    @cached_property
    def files(self) -> list[FileInfo]:
        files = self._listing.files
        if not files:
            raise InputError(
                f"{self.name}: {self.spec.place} {'is empty' if self._system.exists(self._path) else 'does not exist'}"
            )
        require_shared_files(self.spark, self._path, files, key_of(self.name))
        return files

    def version(self) -> Any:
        return self.files

    @cached_property
    def content(self) -> str | None:
        """A few small files are read here, which spares a Spark job."""
        if not self.quick_fingerprint or sum(file.size for file in self.files) > SMALL_BYTES:
            return super().content
        return digest(
            self.quick_fingerprint, [hashlib.sha256(self._system.read(file.path)).hexdigest() for file in self.files]
        )

    def partition_values(self, table: Table, column: str) -> set[str] | None:
        if FROM_FOLDER not in table.frame.schema[column].metadata:
            return None
        return {self.partitions(file).get(column, "") for file in self.files}

    def version_of_days(self, table: Table, days: Days, first: dt.date, last: dt.date) -> Any:
        def matters(file: FileInfo) -> bool:
            text = self.partitions(file)[days.field[0]]
            try:
                return first <= (days.spellings[text] if days.spellings else parse_date(text)) <= last
            except ValueError:
                return True

        return list(filter(matters, self.files))

    def partitions(self, file: FileInfo) -> dict[str, str]:
        return partition_values(str(self.spec.path), file.path)

    @cached_property
    def format(self) -> str:
        if self.spec.format:
            return self.spec.format
        formats = {format_of(file.path) or format_of(self._path) or self._by_content(file) for file in self.files}
        if len(formats) > 1:
            raise InputError(f"{self.name}: {self.spec.place} mixes {' and '.join(sorted(formats))} files")
        return formats.pop()

    def _by_content(self, file: FileInfo) -> str:
        start = self._system.read(file.path, 14)
        marks = {b"PAR1": "parquet", b"ORC": "orc", b"%%MatrixMarket": "mtx"}
        found = next((form for mark, form in marks.items() if start.startswith(mark)), None)
        # Edge lists come with any name, such as KONECT's out.facebook.
        if found is None and not (self.name == "edges" and file.path == self.spec.path):
            raise InputError(f"{self.name}: cannot tell the format of {file.path}; set {key_of(self.name)}.format")
        return found or "csv"

    def read(self, wanted: Wanted = (), since: dt.date | None = None) -> DataFrame:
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

    def _read_files(self, files: Sequence[FileInfo], wanted: Wanted) -> DataFrame:
        self._refresh_once()
        folder = Folder(self.spark, self.name, self.spec, files, self._listing.has_others)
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

    def exists(self) -> bool:
        return bool(self._listing.files)

    def require_writable(self) -> None:
        require_plain_folder(self._system, self._path, key_of(self.name))
        require_shared_folder(self.spark, self._path, key_of(self.name))
        if self._written_format not in ("parquet", "orc", "csv", "json"):
            raise ConfigError(f"{key_of(self.name)}: netab writes a path as Parquet, ORC, CSV, JSON Lines or Delta")

    @cached_property
    def _written_format(self) -> str:
        return self.format if self.exists() else self.spec.format or format_of(self._path) or "parquet"

    @property
    def _is_one_file(self) -> bool:
        is_file = [file.path for file in self._listing.files] == [self._path]
        return is_file or (bool(format_of(self._path)) and not self._system.children(self._path))

    def _save(self, rows: DataFrame, part: Part, folder: str) -> None:
        options: dict[str, str] = {}
        if self._written_format == "csv":
            delimiter = self.spec.delimiter or ("\t" if ".tsv" in self._path[-8:] else ",")
            options |= {"header": "true", "escape": '"', "sep": delimiter}
        if self._is_one_file and self._path.endswith((".gz", ".bz2")):
            options["compression"] = "gzip" if self._path.endswith(".gz") else "bzip2"
        with for_shared_folder(rows, folder, key_of(self.name)) as whole:
            whole.write.format(self._written_format).options(**options).partitionBy(*part).save(folder)

    def replace(self, rows: DataFrame, part: Part) -> None:
        rows = with_part(rows, part)
        if self._is_one_file:
            replace_file(self._system, self._path, partial(self._save, rows.repartition(1), {}))
        else:
            replace_folder(self._system, self._path, partial(self._save, rows, part), self._path)

    def replace_part(self, rows: DataFrame, part: Part) -> None:
        if not self._is_one_file:
            folder = "/".join([self._path, *(f"{name}={value}" for name, value in part.items())])
            replace_folder(self._system, folder, partial(self._save, rows, {}), self._path)
            return
        with in_folder(self._system, self._path.rsplit("/", 1)[0], self._path):
            # The other rows are those that are there now.
            rows, table = with_part(rows, part), FileSource(self.place).open().unmapped
            is_other = F.lit(False)
            for name, value in part.items():
                is_other |= table.text(name) != str(value)
            columns = [table.raw(field.name).cast(field.dataType).alias(field.name) for field in rows.schema]
            self.replace(table.frame.where(is_other).select(*columns).unionByName(rows), {})
