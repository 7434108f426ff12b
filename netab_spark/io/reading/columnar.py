"""Parquet and ORC files. Spark takes one file's columns for all, so each file's footer is read first."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pyarrow as pa
from pyspark.sql import DataFrame, DataFrameReader
from pyspark.sql import functions as F

from netab_spark.io.filesystems import FileInfo, Files, in_arrow_memory, literal
from netab_spark.io.frames import quote
from netab_spark.io.reading.folder import Folder

TAILS = (2**16, 2**22, 2**28)
"""How many of a file's last bytes to fetch, until they hold its footer."""


def read_columnar(folder: Folder, form: str) -> dict[str, DataFrame]:
    """A frame for each set of files with the same columns and types."""
    with ThreadPoolExecutor(8) as pool:
        footers = list(pool.map(lambda file: _footer(folder.system, file, form), folder.files))
    # Spark refuses a damaged file by name, unless it is in a partition that is never read.
    readable = next((footer for footer in footers if footer is not None), pa.schema([]))
    groups: dict[pa.Schema, list[str]] = defaultdict(list)
    for file, footer in sorted(zip(folder.files, footers, strict=True), key=lambda pair: pair[1] is None):
        groups[readable if footer is None else footer].append(file.path)
    return {
        paths[0]: _with_nanoseconds(_read(folder, form, paths, whole=len(groups) == 1), footer)
        for footer, paths in groups.items()
    }


def _footer(system: Files, file: FileInfo, form: str) -> pa.Schema | None:
    from pyarrow import orc, parquet

    for size in TAILS:
        with suppress(OSError, pa.ArrowException):
            tail = in_arrow_memory(system.read(file.path, -1, max(file.size - size, 0)))
            schema = parquet.read_schema(tail) if form == "parquet" else orc.ORCFile(tail).schema
            return pa.schema([(field.name, field.type) for field in schema])
    return None


def _read(folder: Folder, form: str, paths: Sequence[str], *, whole: bool) -> DataFrame:
    def reader() -> DataFrameReader:
        return folder.spark.read.format(form).options(ignoreCorruptFiles=False, ignoreMissingFiles=False)

    schema = reader().load(literal(paths[0])).schema
    return folder.load(reader(), schema, paths, whole=whole)


def _with_nanoseconds(frame: DataFrame, footer: pa.Schema) -> DataFrame:
    """Spark has no type for these times, and reads them as longs."""
    longs = {name for name, kind in frame.dtypes if kind == "bigint"}
    times = {}
    for field in footer:
        if pa.types.is_timestamp(field.type) and field.name in longs:
            micros = f"({quote(field.name)} div 1000)"
            naive = f"TIMESTAMP_NTZ '1970-01-01 00:00:00' + INTERVAL 1 MICROSECOND * {micros}"
            times[field.name] = F.expr(f"timestamp_micros({micros})" if field.type.tz else naive)
    return frame.withColumns(times) if times else frame
