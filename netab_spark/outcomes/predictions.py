"""The exported predictions, as one row a unit."""

from __future__ import annotations

import datetime as dt
import re
import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netab_spark.config.model import Config
from netab_spark.errors import InputError
from netab_spark.inference.terms import Term, is_nan
from netab_spark.tables.frames import from_arrow, refuse
from netab_spark.tables.reading.table import Table
from netab_spark.tables.sources.base import Source

FORMAT_VERSION = 1
BLOCK = 8
FEW_CELLS = 32
"""So few are cheaper as one block, which is summed before the shuffle."""

MISSING = "double('-Infinity')"
"""A cell that is null gets this on its way to the kernel. One that is repeated is infinite, and a bad one is NaN."""


def faults(cells: Sequence[Term]) -> dict[str, Term]:
    """For each way in which a unit's cells can be wrong, 1 if any is."""
    largest = sys.float_info.max
    tests = {"missing": lambda x: (-x).exceeds(largest), "repeated": lambda x: x.exceeds(largest), "not finite": is_nan}
    return {name: sum(map(test, cells), Term.of(0)).exceeds(0) for name, test in tests.items()}


@dataclass(frozen=True)
class Predictions:
    frame: DataFrame
    """`unit_id` and `f<series>_<arm>`, with the cells that cannot be used marked for `faults`."""
    dated: bool
    lacking: Mapping[str, str]
    """For each series whose columns a wide table does not have, the reason."""


def read_predictions(source: Source, config: Config, date: dt.date) -> Predictions:
    table = source.open((), date)
    if table.has("date"):
        days = source.days(table, config.timezone)
        table = table.where(days.between(date, date))
        if table.frame.isEmpty():
            raise InputError(f"predictions: none are dated {date}; those for other days are not used")
    names, arms = list(config.series), list(config.phase_on(date).arms)
    frame, lacking = _from_wide(table, names, arms) if table.spec.wide else (_from_long(table, names, arms), {})
    return Predictions(frame, table.has("date"), lacking)


def _from_wide(table: Table, names: Sequence[str], arms: Sequence[str]) -> tuple[DataFrame, dict[str, str]]:
    columns = {pair: _column_of(str(table.spec.wide), *pair) for pair in product(names, arms)}
    uses = Counter(column.lower() for column in columns.values())

    def read(column: str) -> Column:
        if uses[column.lower()] > 1:
            raise InputError(f"predictions: by `wide`, the column {column!r} would hold more than one metric and arm")
        return table.number(column)

    cells: dict[str, Column] = {}
    lacking: dict[str, str] = {}
    for (series, name), (level, arm) in product(enumerate(names), enumerate(arms)):
        cells[f"f{series}_{level}"] = F.lit(None).cast("double")
        try:
            cells[f"f{series}_{level}"] = read(columns[name, arm])
        except InputError as error:
            lacking.setdefault(name, str(error).replace("predictions.columns", "predictions.wide"))
    rows = table.frame.select(table.id("unit_id").alias("unit_id"), *(cell.alias(name) for name, cell in cells.items()))
    marked = (F.expr(_marked("count(*)", f"sum({name})")).alias(name) for name in cells)
    return rows.groupBy("unit_id").agg(*marked), lacking


def _column_of(pattern: str, metric: str, arm: str) -> str:
    return re.sub(r"\{(metric|arm)\}", lambda field: metric if field[1] == "metric" else arm, pattern)


def _marked(rows: str, total: str) -> str:
    """A marked cell, from the number of its rows and their total."""
    return f"if({rows} > 1, double('Infinity'), {total} + {total} * 0D)"


def _from_long(table: Table, names: Sequence[str], arms: Sequence[str]) -> DataFrame:
    value = F.coalesce(table.number("prediction"), F.lit(float("nan")))
    if table.has("format_version"):
        newer = refuse("predictions: the table was written by a newer netab; upgrade to read it")
        value = F.when(table.number("format_version") > FORMAT_VERSION, newer).otherwise(value)
    rows = _with_cell(table, names, arms).select(
        table.id("unit_id").alias("unit_id"), F.col("_netab_cell").alias("cell"), value.alias("value")
    )
    cells = [f"f{series}_{level}" for series, level in product(range(len(names)), range(len(arms)))]
    return _side_by_side(rows, cells)


def _with_cell(table: Table, names: Sequence[str], arms: Sequence[str]) -> DataFrame:
    """The rows about these series and arms, with the number of their pair in `_netab_cell`.

    Nearly all rows spell both as the config does. Looking those up as they are spares reading their text.
    """
    pairs = enumerate(product(names, arms))
    exact = [{"_netab_exact": cell, "_netab_metric": name, "_netab_arm": arm} for cell, (name, arm) in pairs]
    same = [table.raw(name).cast("string") == F.col(f"_netab_{name}") for name in ("metric", "arm")]
    rows = table.frame.join(
        F.broadcast(from_arrow(table.frame.sparkSession, pa.Table.from_pylist(exact))), same, "left"
    )
    read = table.place_among("metric", names) * len(arms) + table.place_among("arm", arms)
    return rows.withColumn("_netab_cell", F.coalesce("_netab_exact", read)).where("_netab_cell IS NOT NULL")


def _side_by_side(rows: DataFrame, cells: Sequence[str]) -> DataFrame:
    """A row is compared with the cells of its own block only, so the work grows in step with the cells."""

    def cell(place: int) -> str:
        return _marked(f"count_if(place = {place})", f"sum(if(place = {place}, value, NULL))")

    width = len(cells) if len(cells) <= FEW_CELLS else BLOCK
    rows = rows.selectExpr("unit_id", "value", f"cell div {width} AS block", f"cell % {width} AS place")
    if width == len(cells):
        return rows.groupBy("unit_id").agg(*(F.expr(cell(place)).alias(name) for place, name in enumerate(cells)))
    # One shuffle serves both steps.
    blocks = (
        rows.repartition("unit_id")
        .groupBy("unit_id", "block")
        .agg(F.expr(f"array({', '.join(map(cell, range(width)))}) AS cells"))
    )
    picks = [f"first(if(block = {n}, cells, NULL), true) AS block{n}" for n in range(-(-len(cells) // width))]
    columns = [f"block{n // width}[{n % width}] AS {name}" for n, name in enumerate(cells)]
    return blocks.groupBy("unit_id").agg(*map(F.expr, picks)).selectExpr("unit_id", *columns)
