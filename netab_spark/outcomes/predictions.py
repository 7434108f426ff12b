"""The exported predictions, as one row a unit."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass
from itertools import product

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.config.model import Config
from netab_spark.errors import InputError
from netab_spark.tables.days import read_days
from netab_spark.tables.frames import refuse
from netab_spark.tables.reader import Source

FORMAT_VERSION = 1

# How a unit's cell shows what is wrong with it, as SQL about a cell {0}.
FAULTS = {"missing": "{0} IS NULL", "repeated": "{0} = double('Infinity')", "not finite": "isnan({0})"}


@dataclass(frozen=True)
class Predictions:
    frame: DataFrame
    """`unit_id` and `f<series>_<arm>`, with the cells that cannot be used marked as in FAULTS."""
    dated: bool


def read_predictions(source: Source, config: Config, date: dt.date) -> Predictions:
    table = source.open((), date)
    if table.has("date"):
        days = read_days(source, table, config.timezone)
        table = table.where(days.between(date, date))
        if table.frame.isEmpty():
            raise InputError(f"predictions: none are dated {date}; those for other days are not used")
    names, arms = list(config.series), list(config.ordered_arms)
    metric, arm = table.place_among("metric", names), table.place_among("arm", arms)
    value = F.coalesce(table.number("prediction"), F.lit(float("nan")))
    if table.has("format_version"):
        newer = refuse("predictions: the table was written by a newer netab; upgrade to read it")
        value = F.when(table.number("format_version") > FORMAT_VERSION, newer).otherwise(value)
    rows = table.frame.select(table.id("unit_id").alias("unit_id"), metric.alias("m"), arm.alias("a"), value.alias("v"))
    cells = []
    for series, level in product(range(len(names)), range(len(arms))):
        mine = f"m = {series} AND a = {level}"
        total = f"sum(if({mine}, v, NULL))"
        cells.append(f"if(count_if({mine}) > 1, double('Infinity'), {total} + {total} * 0D) AS f{series}_{level}")
    return Predictions(rows.groupBy("unit_id").agg(*map(F.expr, cells)), dated=table.has("date"))
