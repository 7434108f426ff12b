"""Each cluster's block or saturation, from a column of one of the tables."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.errors import InputError
from netab_spark.io.frames import examples, join_ids
from netab_spark.io.sources.base import Source
from netab_spark.io.sources.find import Tables
from netab_spark.units.listing import RowDates


def tables_of_blocks(tables: Tables, column: str, *, with_assignments: bool = True) -> list[Source]:
    """Those that have the column."""
    names = [*["assignments"] * with_assignments, *(["units"] if tables.by_unit else ["clusters", "units"])]
    there = [tables[name] for name in names if name in tables and tables[name].exists()]
    if found := [source for source in there if source.open().has(column)]:
        return found
    raise InputError(
        f"blocks.column: there is no column {column!r} in {' or '.join(f'tables.{name}' for name in names)}"
    )


def read_blocks(sources: Sequence[Source], column: str, members: DataFrame, day: dt.date) -> DataFrame:
    """As `read_labels`, from the first table that gives one. The assignments do not list those that have no arm."""
    labels, *others = (read_labels(source, column, members, day) for source in sources)
    for other in others:
        labels = labels.unionByName(other.join(labels, "cluster_id", "anti"))
    return labels


def read_labels(source: Source, column: str, members: DataFrame, day: dt.date) -> DataFrame:
    """`cluster_id` and `label`, for the `members`' clusters that have one, by the row in force on the day."""
    table = source.open([column])
    key = "unit_id" if table.has("unit_id") else "cluster_id"
    since = RowDates.of(table, are_entries=False).day
    rows = table.frame.select(table.id(key).alias(key), table.text(column).alias("label"), since.alias("since"))
    in_force = F.expr(f"coalesce(max_by(label, if(since <= DATE '{day}', since, NULL)), min_by(label, since)) AS label")
    by_id = rows.where("label IS NOT NULL").groupBy(key).agg(in_force)
    known = members.selectExpr(key, "cluster_id AS owner").distinct()
    labels = join_ids(known, by_id, key, "inner").groupBy(F.col("owner").alias("cluster_id"))
    found = labels.agg(F.min("label").alias("label"), F.expr("min(label) != max(label) AS differs"))
    if key == "unit_id" and not (mixed := found.where("differs")).isEmpty():
        sample = examples(mixed, F.col("cluster_id"))
        raise InputError(f"{source.name}: some clusters have more than one {column!r}, such as {sample}")
    return found.drop("differs")
