"""The exported predictions, as one row a unit."""

from __future__ import annotations

import datetime as dt
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netab_spark.config.model import Config
from netab_spark.errors import InputError
from netab_spark.inference.prediction_probes import MISSING
from netab_spark.io.frames import from_arrow, refuse
from netab_spark.io.reading.table import Table
from netab_spark.io.sources.base import Source
from netab_spark.units.lookup import LookupTable, new_name

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Predictions:
    lookup: LookupTable
    """It has `f<series>_<arm>`."""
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
    cells = [f"f{series}_{level}" for series, level in product(range(len(names)), range(len(arms)))]
    frame, lacking = _from_wide(table, names, arms) if table.spec.wide else (_from_long(table, names, arms), {})
    lookup = LookupTable(new_name("predictions"), frame, MISSING, cells=() if table.spec.wide else cells)
    return Predictions(lookup, table.has("date"), lacking)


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
    return rows.selectExpr("unit_id", *map(_finite_or_nan, cells)), lacking


def _column_of(pattern: str, metric: str, arm: str) -> str:
    return re.sub(r"\{(metric|arm)\}", lambda field: metric if field[1] == "metric" else arm, pattern)


def _finite_or_nan(name: str) -> str:
    return f"{name} + {name} * 0D AS {name}"


def _from_long(table: Table, names: Sequence[str], arms: Sequence[str]) -> DataFrame:
    value = F.coalesce(table.number("prediction"), F.lit(float("nan")))
    if table.has("format_version"):
        newer = refuse("predictions: the table was written by a newer netab; upgrade to read it")
        value = F.when(table.number("format_version") > FORMAT_VERSION, newer).otherwise(value)
    rows = _with_cell(table, names, arms).select(
        table.id("unit_id").alias("unit_id"), F.col("_netab_cell").alias("cell"), value.alias("value")
    )
    return rows.selectExpr("unit_id", "cell", _finite_or_nan("value"))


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
