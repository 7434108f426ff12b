"""Frames of pandas, Polars or Arrow. Their ids, texts and numbers are read as those of a Spark DataFrame are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import xxhash
from numpy.typing import NDArray
from pyspark.sql import DataFrame, SparkSession

from netab_spark.errors import InputError, first_line, suggest
from netab_spark.io.frames import SAMPLE_BUCKETS, from_arrow, to_arrow
from netab_spark.io.reading.cells import NULL_WORDS
from netab_spark.spark.isolation import adopt

SPARKS_SEED = 42
_READ_AS_TEXT = ("interval", "period", "mixed", "mixed-integer")
_UNREADABLE = (pa.ArrowException, TypeError, ValueError)
_WHOLE = r"^(-?(?:0|[1-9]\d*))\.0+$"


def is_spark(frame: Any) -> bool:
    return hasattr(type(frame), "sparkSession")


def in_spark(name: str, frame: Any, session: SparkSession) -> DataFrame:
    return adopt(frame, session) if is_spark(frame) else from_arrow(session, MemoryTable.of(name, frame).to_arrow())


def _columns(frame: Any) -> list[tuple[str, Any]]:
    """Each in its own library's form. In pandas, a named index is a column."""
    if isinstance(frame, pd.DataFrame):
        named = [name for name in frame.index.names if name is not None and name not in frame.columns]
        return [(str(name), cells) for name, cells in (frame.reset_index(named) if named else frame).items()]
    if hasattr(frame, "get_columns"):
        return [(cells.name, cells) for cells in frame.get_columns()]
    table = to_arrow(frame) if is_spark(frame) else pa.table(frame)
    return list(zip(table.column_names, table.columns, strict=True))


def _in_arrow(cells: Any) -> pa.ChunkedArray:
    """With a type that Spark has. In pandas, NaN is a blank; and ranges, periods and mixed cells are text."""
    if isinstance(cells, pd.Series):
        is_coded = isinstance(cells.dtype, pd.CategoricalDtype)
        if pd.api.types.infer_dtype(cells.cat.categories if is_coded else cells) in _READ_AS_TEXT:
            cells = cells.cat.rename_categories(str) if is_coded else cells.astype("string")
        cells = pa.table({"cells": cells})["cells"]
    cells = pa.chunked_array(cells)
    if pa.types.is_dictionary(cells.type):
        kind = _plain_type(cells.type.value_type)
        return cells.cast(pa.dictionary(pa.int64(), kind)).cast(kind)
    return cells.cast(_plain_type(cells.type), safe=False)


def _plain_type(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz)
    if pa.types.is_unsigned_integer(kind):
        return pa.decimal128(20, 0) if kind == pa.uint64() else pa.int64()
    return pa.string() if kind in (pa.string_view(), pa.large_string(), pa.null()) else kind


class Numbers(NamedTuple):
    values: NDArray[Any]
    """NaN where a cell is blank, or is not a finite number."""
    is_blank: NDArray[Any]

    @property
    def is_bad(self) -> NDArray[Any]:
        return np.asarray(np.isnan(self.values) & ~self.is_blank)

    def filled(self, blank: float) -> NDArray[Any]:
        return np.where(self.is_blank, blank, self.values)


@dataclass(frozen=True)
class MemoryTable:
    """A column is converted only when it is read, so one that is not used may hold anything."""

    name: str
    columns: Sequence[tuple[str, Any]]
    order: pa.Array | None = None
    """Of the rows, if it is not the frame's own."""

    @staticmethod
    def of(name: str, frame: Any) -> MemoryTable:
        try:
            return MemoryTable(name, _columns(frame))
        except _UNREADABLE:
            raise InputError(
                f"{name}: a {type(frame).__name__} is no table in memory. Give a DataFrame of pandas or Polars, or an "
                "Arrow table; collect a lazy frame first"
            ) from None

    @property
    def names(self) -> list[str]:
        return [name for name, _ in self.columns]

    def to_arrow(self) -> pa.Table:
        return pa.table([self._read(*column) for column in self.columns], self.names)

    def _read(self, name: str, cells: Any) -> pa.ChunkedArray:
        try:
            return _in_arrow(cells) if self.order is None else _in_arrow(cells).take(self.order)
        except _UNREADABLE as error:
            raise InputError(f"{self.name}: column {name!r} cannot be read: {first_line(error)}") from None

    def _matches(self, name: str) -> list[tuple[str, Any]]:
        return [column for column in self.columns if column[0].strip().lower() == name.strip().lower()]

    def has(self, name: str) -> bool:
        return bool(self._matches(name))

    def raw(self, name: str) -> pa.ChunkedArray:
        """Case and surrounding spaces do not matter."""
        matches = self._matches(name)
        if len(matches) > 1:
            raise InputError(f"{self.name}: the frame has the column {name!r} twice")
        if not matches:
            raise InputError(f"{self.name}: the frame has no column {name!r}. {suggest(name, self.names)}")
        return self._read(*matches[0])

    def ids(self, name: str) -> pa.ChunkedArray:
        """As text, and null where blank. An id that passed through a float is read if no digit can have been lost."""
        cells = self.raw(name)
        if pa.types.is_floating(cells.type):
            cells = pc.if_else(pc.is_nan(cells), None, cells)
            exact_below = 2 ** (np.finfo(cells.type.to_pandas_dtype()).nmant + 1)
            is_lost = pc.or_(pc.greater_equal(pc.abs(cells), float(exact_below)), pc.not_equal(cells, pc.floor(cells)))
            if pc.any(is_lost).as_py():
                what = f"column {name!r} has an id whose digits were lost or that is not whole"
                raise InputError(f"{self.name}: {what}, such as {examples(cells.filter(is_lost))}")
            cells = cells.cast(pa.int64())
        if pa.types.is_integer(cells.type):
            return cells.cast(pa.string())
        if not (pa.types.is_string(cells.type) or pa.types.is_decimal(cells.type)):
            raise InputError(f"{self.name}: column {name!r} is {cells.type}; ids must be whole numbers or text")
        text = pc.replace_substring_regex(pc.utf8_trim(cells.cast(pa.string()), " "), _WHOLE, r"\1")
        return pc.if_else(pc.is_in(text, pa.array(NULL_WORDS)), None, text)

    def texts(self, name: str) -> pa.ChunkedArray:
        try:
            return as_texts(self.raw(name))
        except pa.ArrowException:
            raise InputError(f"{self.name}: column {name!r} is {self.raw(name).type}, which has no text") from None

    def numbers(self, name: str) -> Numbers:
        cells = self.raw(name)
        if pa.types.is_string(cells.type):
            cells = pc.if_else(pc.is_in(pc.utf8_trim(cells, " "), pa.array(NULL_WORDS)), None, cells)
            values = np.asarray(pd.to_numeric(cells.to_pandas(), errors="coerce"), float)
        elif is_number(cells.type):
            values = np.asarray(cells.cast(pa.float64(), safe=False))
        else:
            values = np.full(len(cells), np.nan)
        return Numbers(np.where(np.isfinite(values), values, np.nan), np.asarray(cells.is_null()))

    def finite_numbers(self, name: str) -> Numbers:
        found = self.numbers(name)
        if found.is_bad.any():
            sample = examples(self.raw(name).filter(found.is_bad))
            raise InputError(f"{self.name}: column {name!r} has values that are not finite numbers, such as {sample}")
        return found


def is_number(kind: pa.DataType) -> bool:
    return any(
        test(kind) for test in (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    )


def as_texts(cells: pa.Array | pa.ChunkedArray) -> Any:
    """Null where blank. A whole number has no decimals, and a boolean has one spelling."""
    text = pc.replace_substring_regex(cells.cast(pa.string()), r"^(-?\d+)\.0$", r"\1")
    text = pc.if_else(pc.is_in(pc.utf8_lower(text), pa.array(["true", "false"])), pc.utf8_lower(text), text)
    return pc.if_else(pc.equal(pc.utf8_trim(text, " "), ""), None, text)


def examples(cells: pa.Array | pa.ChunkedArray) -> str:
    """A few offending values for an error message."""
    return ", ".join(map(repr, sorted({str(cell)[:120] for cell in cells[:1000].to_pylist()})[:3]))


def spark_hashes(ids: pa.Array) -> NDArray[Any]:
    """What Spark's `xxhash64` gives for each text."""
    hashes = (xxhash.xxh64_intdigest(text.encode(), SPARKS_SEED) for text in ids.to_pylist())
    return np.fromiter(hashes, np.uint64, len(ids)).view(np.int64)


def sampled_places(ids: pa.Array, share: float) -> NDArray[Any]:
    """Of the ids that `frames.sampled` would keep."""
    if share >= 1:
        return np.arange(len(ids))
    seeds = spark_hashes(ids).view(np.uint64).tolist()
    buckets = np.array([xxhash.xxh64_intdigest(bytes(4), seed) % SAMPLE_BUCKETS for seed in seeds])
    return np.flatnonzero(buckets < share * SAMPLE_BUCKETS)
