"""JSON Lines as frames of text, with nested objects as structs."""

from __future__ import annotations

from collections import defaultdict
from urllib.parse import unquote

from pyspark.sql import DataFrame, DataFrameReader
from pyspark.sql import functions as F
from pyspark.sql import types as T

from netab_spark.errors import InputError
from netab_spark.io.filesystems import literal
from netab_spark.io.reading import size_limits
from netab_spark.io.reading.dialect import HEAD_BYTES, decode
from netab_spark.io.reading.folder import Folder
from netab_spark.io.reading.table import DECIMAL


def read_json_lines(folder: Folder) -> dict[str, DataFrame]:
    """A frame for each set of files that have the same keys, so that a key which a whole file lacks is noticed."""
    first = folder.files[0].path
    try:
        decode(first, folder.system.read(first, HEAD_BYTES))
    except ValueError as error:
        raise InputError(f"{folder.name}: {first}: {error}") from None

    def reader() -> DataFrameReader:
        return folder.spark.read.format("json").options(primitivesAsString=True, ignoreCorruptFiles=False)

    frames = {}
    for paths in _by_keys(folder):
        schema = reader().option("recursiveFileLookup", True).load([literal(path) for path in paths]).schema
        if _depth(schema) > size_limits.MAX_NESTING:
            raise InputError(f"{folder.name}: {paths[0]}: {size_limits.DEEP_NESTING}")
        frames[paths[0]] = folder.load(reader(), schema, paths, whole=False).withColumn(DECIMAL, F.lit(""))
    return frames


def _by_keys(folder: Folder) -> list[list[str]]:
    line = F.btrim("value", F.lit(" \t\r\ufeff"))
    brackets = F.regexp_replace(line, r'"(?:[^"\\]++|\\.)*+"|[^\[\]{}"]++', "")
    lines = folder.spark.read.option("recursiveFileLookup", True).text([literal(file.path) for file in folder.files])
    keys = lines.where(line != "").select(
        F.col("_metadata.file_path").alias("path"),
        F.length(line).alias("length"),
        brackets.rlike(rf"[\[{{]{{{size_limits.MAX_NESTING + 1}}}").alias("too_deep"),
        F.substring(line, 1, 120).alias("start"),
        F.json_object_keys(line).alias("keys"),
    )
    keys = keys.select("*", F.explode_outer("keys").alias("key"))
    found = keys.groupBy("path").agg(
        F.slice(F.sort_array(F.collect_set("key")), 1, size_limits.MAX_COLUMNS + 1).alias("names"),
        F.max("length").alias("length"),
        F.max("too_deep").alias("too_deep"),
        F.min(F.when(F.col("key").isNull() & (F.col("start") != "{}"), F.col("start"))).alias("broken"),
    )
    groups = defaultdict(list)
    for row in found.orderBy("path").collect():
        path = unquote(row.path)
        faults = {
            size_limits.LONG_LINE: row.length > size_limits.MAX_LINE,
            size_limits.MANY_COLUMNS: len(row.names) > size_limits.MAX_COLUMNS,
            size_limits.DEEP_NESTING: row.too_deep,
            f"a line is not a UTF-8 JSON object: {row.broken!r}": row.broken is not None,
        }
        if any(faults.values()):
            raise InputError(f"{folder.name}: {path}: {max(faults, key=faults.__getitem__)}")
        groups[tuple(row.names)].append(path)
    if not groups:
        raise InputError(f"{folder.name}: {folder.spec.place} is empty")
    return list(groups.values())


def _depth(kind: T.DataType) -> int:
    if isinstance(kind, T.StructType):
        return 1 + max((_depth(field.dataType) for field in kind), default=0)
    return 1 + _depth(kind.elementType) if isinstance(kind, T.ArrayType) else 0
