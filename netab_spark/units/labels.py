"""Each cluster's block or saturation, from a column of one of the tables."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.errors import InputError
from netab_spark.io.frames import examples, join_ids, summarize
from netab_spark.io.sources.base import Source
from netab_spark.io.sources.find import Tables
from netab_spark.units.listing import RowDates

FEW_UNCLEAR = 0.001


def tables_of_blocks(tables: Tables, column: str, *, with_assignments: bool = True) -> list[Source]:
    """Those that have the column."""
    names = [*["assignments"] * with_assignments, *(["units"] if tables.by_unit else ["clusters", "units"])]
    there = [tables[name] for name in names if name in tables and tables[name].exists()]
    if found := [source for source in there if source.open().has(column)]:
        return found
    raise InputError(
        f"blocks.column: there is no column {column!r} in {' or '.join(f'tables.{name}' for name in names)}"
    )


def read_blocks(
    sources: Sequence[Source], column: str, members: DataFrame, day: dt.date, *, by_unit: bool
) -> DataFrame:
    """As `read_labels`, from the first table that gives one. The assignments do not list those that have no arm."""
    labels, *others = (read_labels(source, column, members, day, by_unit=by_unit) for source in sources)
    for other in others:
        labels = labels.unionByName(other.join(labels, "cluster_id", "anti"))
    return labels


def read_labels(source: Source, column: str, members: DataFrame, day: dt.date, *, by_unit: bool = False) -> DataFrame:
    """`cluster_id` and `label`, for the `members`' clusters that have one, by the row in force on the day. In a log it
    is a unit's first row, as the treatment may have changed what the later ones say."""
    table = source.open([column])
    key = "unit_id" if table.has("unit_id") else "cluster_id"
    dates = RowDates.of(table, are_entries=by_unit and source.name == "assignments")
    rows = table.frame.select(
        table.id(key).alias(key), table.text(column).alias("label"), dates.day.alias("day"), dates.instant.alias("time")
    )
    ahead = f"datediff(day, DATE '{day}')"
    moment = "struct(day, time)" if dates.is_log else f"struct({ahead} > 0 AS is_later, abs({ahead}) AS distance)"
    ordered = rows.where("label IS NOT NULL").selectExpr(key, "label", f"{moment} AS moment")
    at_once = ordered.groupBy(key, "moment").agg(F.min("label").alias("label"), F.max("label").alias("other"))
    by_id = at_once.groupBy(key).agg(*(F.min_by(name, "moment").alias(name) for name in ("label", "other")))
    _require_one_each(by_id, key, f"{source.name}: some {key.removesuffix('_id')}s have more than one {column!r}")
    known = members.selectExpr(key, "cluster_id AS owner").distinct()
    labels = join_ids(known, by_id, key, "inner").groupBy(F.col("owner").alias("cluster_id"))
    found = labels.agg(F.min("label").alias("label"), F.expr("min(label) != max(label) AS differs"))
    if key == "unit_id" and not (mixed := found.where("differs")).isEmpty():
        sample = examples(mixed, F.col("cluster_id"))
        raise InputError(f"{source.name}: some clusters have more than one {column!r}, such as {sample}")
    return found.drop("differs")


def _require_one_each(by_id: DataFrame, key: str, fault: str) -> None:
    found = summarize(by_id, ids=F.count("*"), unclear=F.expr("count_if(label != other)"))
    if found["unclear"] > FEW_UNCLEAR * found["ids"]:
        sample = examples(by_id.where("label != other"), F.col(key))
        raise InputError(f"{fault}, such as {sample}, and no date or time shows which they had when they were drawn")
