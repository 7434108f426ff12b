"""One frame from files that differ in their columns, letter case or types."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import reduce

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from netab_spark.errors import InputError
from netab_spark.io.frames import quote, refuse

LACKS = "_netab_lacks "


def merge(name: str, parts: Mapping[str, DataFrame], prepare: Callable[[DataFrame], DataFrame]) -> DataFrame:
    """`parts` has a frame for each set of like files, under the path of one. `prepare` settles what a cast would
    spoil. A column that a file lacks is marked there, for `refuse_lacking`."""
    if len(parts) == 1:
        return next(iter(parts.values()))
    frames = {path: prepare(frame) for path, frame in parts.items()}
    columns: dict[str, dict[str, T.StructField]] = {}
    for path, frame in frames.items():
        for field in frame.schema:
            if columns.setdefault(field.name.strip().lower(), {}).setdefault(path, field) is not field:
                raise InputError(f"{name}: {path} has the column {field.name!r} twice")
    widest = {key: _widest(name, by_path) for key, by_path in columns.items()}

    def cell(path: str, key: str) -> Column:
        first = next(iter(columns[key].values()))
        if path not in columns[key]:
            return F.lit(None).cast(widest[key] or first.dataType).alias(first.name)
        own, kind = F.col(quote(columns[key][path].name)), widest[key]
        return (own if kind is None or kind == columns[key][path].dataType else own.cast(kind)).alias(first.name)

    def marks(path: str) -> list[Column]:
        lacking = (next(iter(found.values())).name for found in columns.values() if path not in found)
        return [F.lit(path).alias(LACKS + column) for column in lacking]

    aligned = (frame.select(*(cell(path, key) for key in columns), *marks(path)) for path, frame in frames.items())
    return reduce(lambda left, right: left.unionByName(right, allowMissingColumns=True), aligned)


def lacking_columns(frame: DataFrame) -> list[str]:
    return [name.removeprefix(LACKS) for name in frame.columns if name.startswith(LACKS)]


def refuse_lacking(name: str, frame: DataFrame, columns: Sequence[str], excused: Column | None = None) -> DataFrame:
    """Such a cell is blank only in the `excused` rows. Elsewhere it refuses the run, if anything reads it."""
    for column in columns:
        path = F.col(quote(LACKS + column))
        which = "" if excused is None else ". That file, or one with the same columns, has rows from the start on"
        missing = refuse(f"{name}: ", path, f" has no column {column!r}, though other files have it{which}")
        is_fine = path.isNull() if excused is None else path.isNull() | excused
        frame = frame.withColumn(column, F.when(is_fine, F.col(quote(column))).otherwise(missing)).drop(LACKS + column)
    return frame


def _widest(name: str, fields: Mapping[str, T.StructField]) -> T.DataType | None:
    """None for structs, whose fields Spark matches by name."""
    kinds = {field.dataType for field in fields.values()} - {T.NullType()}
    if len(kinds) <= 1:
        return next(iter(kinds), T.NullType())
    if all(isinstance(kind, T.StructType) for kind in kinds):
        return None
    if all(isinstance(kind, T.IntegralType | T.BooleanType) for kind in kinds):
        return T.LongType()
    if all(isinstance(kind, T.NumericType | T.BooleanType) for kind in kinds):
        return T.DoubleType()
    if all(isinstance(kind, T.NumericType | T.BooleanType | T.DateType | T.StringType) for kind in kinds):
        return T.StringType()
    examples = {field.dataType.simpleString(): path for path, field in fields.items()}
    column = next(iter(fields.values())).name
    raise InputError(f"{name}: column {column!r} is " + " but ".join(f"{k} in {path}" for k, path in examples.items()))
