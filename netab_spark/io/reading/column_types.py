"""The type of a text column, which its cells decide."""

from __future__ import annotations

from collections.abc import Sequence
from enum import Enum

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netab_spark.io.frames import summarize
from netab_spark.io.reading import cells, times


class ColumnType(Enum):
    """Each value is the Spark type that such a column gets."""

    TEXT = "string"
    WHOLE = "bigint"
    LONG_ID = "decimal(38, 0)"
    NUMBER = "double"
    BOOLEAN = "boolean"
    DATE = "date"
    TIME = "timestamp"


ANY_TEXT = (ColumnType.TEXT, ColumnType.NUMBER, ColumnType.BOOLEAN, ColumnType.TIME)

# The first line whose classes include those of all the cells gives the column's type, and then the types that
# it can also be read as where SQL needs one.
_KINDS: list[tuple[set[str], tuple[ColumnType, ...]]] = [
    (set(), ANY_TEXT),
    ({"bit"}, (ColumnType.WHOLE, ColumnType.BOOLEAN, ColumnType.TEXT)),
    ({"bit", "whole"}, (ColumnType.WHOLE, ColumnType.TEXT)),
    ({"bit", "whole", "long"}, (ColumnType.LONG_ID, ColumnType.TEXT)),
    ({"bit", "whole", "long", "fraction"}, (ColumnType.NUMBER, ColumnType.TEXT)),
    ({"bit", "true"}, (ColumnType.BOOLEAN, ColumnType.TEXT, ColumnType.NUMBER)),
    ({"date"}, (ColumnType.DATE, ColumnType.TEXT)),
    ({"date", "time"}, (ColumnType.TIME, ColumnType.TEXT)),
]
_BLANK = "blank:"
_DATE = r"(?i)^(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|(\d\d?\.?[ -][a-z]+|[a-z]+\.? \d\d?)[.,]?[ -]\d{4})"


def survey(
    frame: DataFrame, columns: Sequence[tuple[Column, Column, Column]]
) -> list[tuple[tuple[ColumnType, ...], set[str]]]:
    """For each column, given as its cell, its text and its number: the ways to read it, the best first, and the
    ways in which its blanks are written. One pass."""
    if not columns:
        return []
    found = summarize(frame, **{f"c{i}": F.collect_set(_class_of(*column)) for i, column in enumerate(columns)})
    return [_read_as(set(seen)) for seen in found.values()]


def _read_as(seen: set[str]) -> tuple[tuple[ColumnType, ...], set[str]]:
    blanks = {each for each in seen if each.startswith(_BLANK)}
    ways = next((kinds for classes, kinds in _KINDS if seen - blanks <= classes), ANY_TEXT)
    return ways, {each.removeprefix(_BLANK) for each in blanks} if seen - blanks else set()


def _class_of(cell: Column, text: Column, number: Column) -> Column:
    clock = times.clock_of(text)
    return (
        F.when(text.isNull(), F.concat(F.lit(_BLANK), F.coalesce(F.trim(cell), F.lit(""))))
        .when(text.isin("0", "1", "0.0", "1.0"), "bit")
        .when(text.rlike(r"^0\d+$|^\d{39,}$"), "label")
        .when(text.rlike(r"^-?\d{16,}$"), "long")
        .when(F.lower(text).isin(*cells.TRUE, *cells.FALSE), F.when(F.length(text) > 1, "true").otherwise("letter"))
        .when(
            text.rlike(f"{_DATE}($|{times.CLOCK})"),
            F.when((clock == "") | clock.rlike(times.MIDNIGHT), "date").otherwise("time"),
        )
        .when(cells.not_finite(number), "text")
        .when((number == F.rint(number)) & (F.abs(number) < 2**53), "whole")
        .otherwise("fraction")
    )
