"""The outcomes table, row by row: one value for each series, and their sums by unit."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netab_spark.config.model import Config
from netab_spark.tables.days import read_days
from netab_spark.tables.frames import examples, same_id_type
from netab_spark.tables.reader import Source
from netab_spark.tables.reading.cells import not_finite
from netab_spark.tables.reading.sql import with_sql

COUNTS = ("rows", "blank_cells", "null_dates")


class OutcomeRows:
    def __init__(self, source: Source, config: Config, *, pre_days: int, whole: bool = False) -> None:
        """Unless `whole`, the days before the pre-experiment period may be left out."""
        self.source, self.config, self.pre_days = source, config, pre_days
        self.first = config.start_date - dt.timedelta(pre_days)
        self.series = list(config.series.items())
        self.table = source.open({part.column for _, part in self.series if part.column}, None if whole else self.first)
        self.days = read_days(source, self.table, config.timezone)
        sql = {}
        for index, (name, part) in enumerate(self.series):
            for key, text in (("expression", part.expression), ("where", part.where)):
                if text:
                    sql[f"_netab_{key}{index}"] = (f"metrics.{name}.{key}", text)
        self._sql = sql

    def values(self, first: dt.date, last: dt.date) -> DataFrame:
        """`unit_id`, `day` (0 on `self.first`), `v<i>` (NaN if not a number), and `blank_cells`."""
        table = self.table.where(self.days.between(first, last))
        table = with_sql(table, self._sql, [alias for alias in self._sql if "where" in alias])
        cells: dict[str, Column] = {}
        values = []
        for index, (name, part) in enumerate(self.series):
            if part.column:
                cell = table.own_name(part.column)
                cells.setdefault(cell, table.number(part.column))
            else:
                cell = f"_netab_expression{index}"
                cells[cell] = table.as_number((cell,), f"the expression of metric {name!r}")
            value = f"coalesce(cell{list(cells).index(cell)}, 0D)"
            if part.type == "conversion":
                value = f"({value} + abs({value}))"
            values.append((f"if(_netab_where{index}, {value}, 0D)" if part.where else value) + f" AS v{index}")
        read = table.frame.select(
            table.id("unit_id").alias("unit_id"),
            self.days.offset(self.first, first, last).alias("day"),
            *(cell.alias(f"cell{index}") for index, cell in enumerate(cells.values())),
            *(alias for alias in self._sql if "where" in alias),
        )
        blanks = _balanced_sum([f"int(cell{index} IS NULL)" for index in range(len(cells))])
        return read.selectExpr("unit_id", "day", *values, f"{blanks} AS blank_cells")

    def by_unit(self, first: dt.date, last: dt.date, earlier: DataFrame | None = None) -> DataFrame:
        """The sums `y<i>` (and `pre<i>`) and the COUNTS of each unit, added to `earlier` sums if given.

        The same pass gives a row for each `day`, with no unit. Its sums count the rows in which a series is not 0,
        and its `checksum` is 0 if every row has a copy.
        """
        indexes = range(len(self.series))
        checksum = f"xxhash64(unit_id, {', '.join(f'v{index}' for index in indexes)})"
        rows = self.values(first, last).selectExpr("*", "explode(array(false, true)) AS of_day")
        parts = {"y": f"day >= {self.pre_days}", "pre": f"day < {self.pre_days}"} if self.pre_days else {"y": "true"}
        sums = [
            f"if(of_day, {f'double(v{i} != 0)' if name == 'y' else '0D'}, if({during}, v{i}, 0D)) AS {name}{i}"
            for name, during in parts.items()
            for i in indexes
        ]
        rows = rows.selectExpr(
            "if(of_day, NULL, unit_id) AS unit_id",
            "if(of_day, coalesce(day, -1), NULL) AS day",
            *sums,
            f"bigint(of_day OR coalesce(day >= {self.pre_days}, false)) AS rows",
            "bigint(blank_cells) AS blank_cells",
            "bigint(day IS NULL) AS null_dates",
            f"if(of_day, {checksum}, 0L) AS checksum",
        )
        if earlier is not None:
            rows, earlier = same_id_type(rows, earlier, "unit_id")
            rows = rows.unionByName(earlier)
        totals = [f"{'bit_xor' if name == 'checksum' else 'sum'}({name}) AS {name}" for name in rows.columns[2:]]
        return rows.groupBy("unit_id", "day").agg(*map(F.expr, totals))

    def explain_not_numbers(self, index: int, last: dt.date) -> str:
        name, part = self.series[index]
        if part.column:
            return self.table.where(self.days.between(self.first, last)).not_numbers(part.column)
        bad = self.values(self.first, last).where(not_finite(F.col(f"v{index}")))
        return f"the expression of metric {name!r} gives {examples(bad, F.col(f'v{index}'))}"


def _balanced_sum(terms: Sequence[str]) -> str:
    """A chain of hundreds of additions would overflow the stack of Spark's analyzer."""
    half = len(terms) // 2
    return f"({_balanced_sum(terms[:half])} + {_balanced_sum(terms[half:])})" if half else terms[0]
