"""A table of facts, such as the outcomes, row by row."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping, Sequence
from functools import cache, cached_property, partial, reduce
from itertools import starmap
from operator import or_
from typing import NamedTuple

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netab_spark.config.metrics import Series
from netab_spark.dates import Span
from netab_spark.fingerprint import Fingerprint, digest
from netab_spark.io.frames import examples
from netab_spark.io.reading.cells import not_finite
from netab_spark.io.reading.days import read_instants
from netab_spark.io.reading.sql import with_sql
from netab_spark.io.reading.table import Table
from netab_spark.io.sources.base import Source
from netab_spark.io.steady_sql import doubt_about
from netab_spark.outcomes.kinds import kind_of

Named = Sequence[tuple[str, Series]]
ROWS = "count(*)"


class ValueColumn(NamedTuple):
    """How a value is read from a row. With no column or expression, it is 1."""

    column: str | None
    expression: str | None
    where: str | None
    is_text: bool

    @property
    def read(self) -> str:
        """Its column in `OutcomeTable.values`, which is NaN if it should be a number and is not. Stored totals are
        named after it, so it says what is read, and never where the cell stands among others."""
        return f"cell{digest(self)[:12]}"

    @property
    def value(self) -> str:
        """The same, but null in a row that does not count."""
        return f"counted_{self.read}"

    @property
    def passes(self) -> str:
        """The result of its `where`."""
        return f"passes_{self.read}" if self.where else "true"

    @property
    def is_active(self) -> str:
        return f"{self.value} IS NOT NULL" if self.is_text else f"{self.value} != 0"

    @property
    def active(self) -> str:
        return f"count_if({self.is_active})"

    @property
    def filled(self) -> str:
        return f"count({self.read})"

    @property
    def fills(self) -> list[tuple[str, str]]:
        """Pairs of aggregates: the cells that are not blank, and all. They are of its values; and with a `where`, also
        of its values in the rows that pass, and last of the results of that."""
        if not self.where:
            return [(self.filled, ROWS)]
        return [
            (self.filled, ROWS),
            (f"count({self.value})", f"count_if({self.passes})"),
            (f"count({self.passes})", ROWS),
        ]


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

    @cached_property
    def instants(self) -> Column | None:
        return read_instants(self.table)

    def cell_of(self, part: Series) -> ValueColumn:
        """Series with the same one read the same values."""
        column = part.column and self.table.own_name(part.column)
        return ValueColumn(
            column, part.expression, part.where, bool(column or part.expression) and kind_of(part).reads_text
        )

    def values(
        self, cells: Mapping[ValueColumn, str], origin: dt.date, spans: Sequence[Span], *more: Column
    ) -> DataFrame:
        """`unit_id`, `day` (0 on `origin`), and each cell's `read`, `passes` and `value`. A cell has a series' name."""
        first, last = spans[0][0], spans[-1][1]
        sql = {
            f"_netab_{key}{index}": (f"metrics.{name}.{key}", text)
            for index, (cell, name) in enumerate(cells.items())
            for key, text in (("expression", cell.expression), ("where", cell.where))
            if text
        }
        filters = [alias for alias in sql if "where" in alias]
        table = with_sql(self.table.where(reduce(or_, starmap(self.days.between, spans))), sql, filters)
        read = table.frame.select(
            table.id("unit_id").alias("unit_id"),
            self.days.offset(origin, first, last).alias("day"),
            *(_read(table, index, cell, name).alias(cell.read) for index, (cell, name) in enumerate(cells.items())),
            *(F.col(f"_netab_where{index}").alias(cell.passes) for index, cell in enumerate(cells) if cell.where),
            *more,
        )
        return read.selectExpr("*", *(f"if({cell.passes}, {cell.read}, NULL) AS {cell.value}" for cell in cells))

    def explain_not_numbers(self, name: str, part: Series, first: dt.date, last: dt.date) -> str:
        if part.column:
            return self.table.where(self.days.between(first, last)).not_numbers(part.column)
        cell = self.cell_of(part)
        bad = self.values({cell: name}, first, [(first, last)]).where(not_finite(F.col(cell.value)))
        return f"the expression of metric {name!r} gives {examples(bad, F.col(cell.value))}"


def _read(table: Table, index: int, cell: ValueColumn, name: str) -> Column:
    if cell.column:
        return table.unmapped.text(cell.column) if cell.is_text else table.unmapped.number(cell.column)
    if not cell.expression:
        return F.lit(1.0)
    if cell.is_text:
        return F.expr(f"nullif(string(_netab_expression{index}), '')")
    return table.as_number((f"_netab_expression{index}",), f"the expression of metric {name!r}")


def extent(tables: Sequence[OutcomeTable], before: dt.date = dt.date.max) -> tuple[dt.date | None, dt.date | None]:
    """The first and the last day that all have rows. One that may be empty on some days limits neither."""
    strict = [each for each in tables if not each.source.spec.allow_empty_days]
    ends = [each.days.extent(each.table, before) for each in strict or tables]
    firsts, lasts = ([day for day in days if day] for days in zip(*ends, strict=True))
    if not firsts or (strict and len(firsts) < len(ends)):
        return None, None
    return (max(firsts), min(lasts)) if strict else (min(firsts), max(lasts))
