"""The outcomes table, row by row: one value for each series."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence
from functools import cache, cached_property, partial

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netab_spark.config.metrics import Series
from netab_spark.tables.fingerprint import Fingerprint, doubt_about
from netab_spark.tables.frames import examples
from netab_spark.tables.reading.cells import not_finite
from netab_spark.tables.reading.sql import with_sql
from netab_spark.tables.sources.base import Source

Named = Sequence[tuple[str, Series]]


class OutcomeTable:
    def __init__(self, source: Source, series: Named, timezone: str, since: dt.date | None, start: dt.date) -> None:
        """It has the columns of these series, at least from `start` on. The days before `since` may be left out."""
        self.source, self.timezone = source, timezone
        self.table = source.open({part.column for _, part in series if part.column}, since, (start, timezone))
        self.days = source.days(self.table, timezone)
        self.fingerprint = cache(self._fingerprint)
        self.doubt_about = cache(partial(doubt_about, spark=source.spark))

    def _fingerprint(self, first: dt.date, last: dt.date) -> Fingerprint:
        """Of the rows of these days."""
        return self.source.fingerprint_of_days(self.table, self.days, first, last)

    @cached_property
    def keeps_days_apart(self) -> bool:
        return self.source.keeps_days_apart(self.table, self.days)

    def cell_of(self, part: Series) -> str:
        """Series with the same one read the same cell."""
        return self.table.own_name(part.column) if part.column else f"={part.expression}"

    def values(self, series: Named, origin: dt.date, first: dt.date, last: dt.date) -> DataFrame:
        """`unit_id`, `day` (0 on `origin`), `v<i>` (NaN if not a number), and `blank<i>`."""
        sql = {
            f"_netab_{key}{index}": (f"metrics.{name}.{key}", text)
            for index, (name, part) in enumerate(series)
            for key, text in (("expression", part.expression), ("where", part.where))
            if text
        }
        filters = [alias for alias in sql if "where" in alias]
        table = with_sql(self.table.where(self.days.between(first, last)), sql, filters)
        cells: dict[str, Column] = {}
        for index, (name, part) in enumerate(series):
            what = f"the expression of metric {name!r}"
            cell = table.number(part.column) if part.column else table.as_number((f"_netab_expression{index}",), what)
            cells.setdefault(self.cell_of(part), cell)
        names = {key: f"cell{number}" for number, key in enumerate(cells)}
        read = table.frame.select(
            table.id("unit_id").alias("unit_id"),
            self.days.offset(origin, first, last).alias("day"),
            *(cell.alias(names[key]) for key, cell in cells.items()),
            *filters,
        )
        columns = [_columns(index, part, names[self.cell_of(part)]) for index, (_, part) in enumerate(series)]
        return read.selectExpr("unit_id", "day", *(column for pair in columns for column in pair))

    def explain_not_numbers(self, name: str, part: Series, first: dt.date, last: dt.date) -> str:
        if part.column:
            return self.table.where(self.days.between(first, last)).not_numbers(part.column)
        bad = self.values([(name, part)], first, first, last).where(not_finite(F.col("v0")))
        return f"the expression of metric {name!r} gives {examples(bad, F.col('v0'))}"


def _columns(index: int, part: Series, cell: str) -> tuple[str, str]:
    value = f"coalesce({cell}, 0D)"
    if part.type == "conversion":
        # Above 0 for a value above 0, and NaN for NaN.
        value = f"({value} + abs({value}))"
    if part.where:
        value = f"if(_netab_where{index}, {value}, 0D)"
    return f"{value} AS v{index}", f"int({cell} IS NULL) AS blank{index}"
