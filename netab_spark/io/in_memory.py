"""Frames of pandas, Polars or Arrow. Their ids, texts and numbers are read as those of a Spark DataFrame are."""

from __future__ import annotations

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
_WHOLE = r"^(-?(?:0|[1-9]\d*))\.0+$"


def is_spark(frame: Any) -> bool:
    return hasattr(type(frame), "sparkSession")


def in_spark(name: str, frame: Any, session: SparkSession) -> DataFrame:
    return adopt(frame, session) if is_spark(frame) else from_arrow(session, as_arrow(name, frame))


def as_arrow(name: str, frame: Any) -> pa.Table:
    """With only such types as Spark has. In pandas, NaN is a blank, and a named index is a column."""
    try:
        if isinstance(frame, pd.DataFrame):
            table = pa.Table.from_pandas(frame, preserve_index=any(frame.index.names))
        else:
            table = to_arrow(frame) if is_spark(frame) else pa.table(frame)
        return pa.table(list(map(_plain, table.columns)), table.column_names)
    except (pa.ArrowException, TypeError, ValueError) as error:
        cause = "; ".join(map(str, error.args[1:])) or first_line(error)
        raise InputError(f"{name}: this {type(frame).__name__} cannot be read as a table: {cause}") from None


def _plain(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    kind = cells.type
    if pa.types.is_dictionary(kind):
        return cells.cast(pa.dictionary(pa.int64(), values := _plain_type(kind.value_type))).cast(values)
    return cells.cast(_plain_type(kind), safe=False)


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


class MemoryTable:
    def __init__(self, name: str, frame: Any) -> None:
        self.name, self.arrow = name, as_arrow(name, frame)

    def _places(self, name: str) -> list[int]:
        return [at for at, own in enumerate(self.arrow.column_names) if own.strip().lower() == name.strip().lower()]

    def has(self, name: str) -> bool:
        return bool(self._places(name))

    def raw(self, name: str) -> pa.ChunkedArray:
        """Case and surrounding spaces do not matter."""
        places = self._places(name)
        if len(places) > 1:
            raise InputError(f"{self.name}: the frame has the column {name!r} twice")
        if not places:
            raise InputError(f"{self.name}: the frame has no column {name!r}. {suggest(name, self.arrow.column_names)}")
        return self.arrow.column(places[0])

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
        """Null where blank. A whole number has no decimals, and a boolean has one spelling."""
        try:
            text = self.raw(name).cast(pa.string())
        except pa.ArrowException:
            raise InputError(f"{self.name}: column {name!r} is {self.raw(name).type}, which has no text") from None
        text = pc.replace_substring_regex(text, r"^(-?\d+)\.0$", r"\1")
        text = pc.if_else(pc.is_in(pc.utf8_lower(text), pa.array(["true", "false"])), pc.utf8_lower(text), text)
        return pc.if_else(pc.equal(pc.utf8_trim(text, " "), ""), None, text)

    def numbers(self, name: str) -> Numbers:
        cells = self.raw(name)
        if pa.types.is_string(cells.type):
            cells = pc.if_else(pc.is_in(pc.utf8_trim(cells, " "), pa.array(NULL_WORDS)), None, cells)
            values = np.asarray(pd.to_numeric(cells.to_pandas(), errors="coerce"), float)
        elif pa.types.is_temporal(cells.type) or pa.types.is_nested(cells.type):
            values = np.full(len(cells), np.nan)
        else:
            values = np.asarray(cells.cast(pa.float64(), safe=False))
        return Numbers(np.where(np.isfinite(values), values, np.nan), np.asarray(cells.is_null()))

    def finite_numbers(self, name: str) -> Numbers:
        found = self.numbers(name)
        if found.is_bad.any():
            sample = examples(self.raw(name).filter(found.is_bad))
            raise InputError(f"{self.name}: column {name!r} has values that are not finite numbers, such as {sample}")
        return found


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
