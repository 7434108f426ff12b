"""Works out the rows of the unit profile: the clusters that each unit touches through its neighbours."""

from __future__ import annotations

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.io.join_hints import hashed

COUNTS = ("blank", "loops", "repeated", "both_ways")
"""Rows of edges that change nothing. Only their totals mean something."""


def unit_profile(lists: DataFrame, units: DataFrame, *, size: int, broadcast: bool) -> DataFrame:
    """The profile's columns and the edge counts. Ids outside the population get rows with no cluster.

    It takes `neighbour_lists`, and `size` is the number of units. Without `broadcast`, the edges are shuffled again.
    """
    exploded = "posexplode_outer(neighbours) AS (pos, neighbour)"
    if broadcast:
        theirs = F.broadcast(units.selectExpr("unit_id AS neighbour", "cluster_id"))
        pairs = lists.selectExpr("unit_id", *COUNTS, exploded).join(theirs, "neighbour", "left")
    else:
        # Edges run both ways, so each unit can tell its neighbours which cluster it is in.
        pairs = lists.join(hashed(units, size), "unit_id", "left").selectExpr("cluster_id", *COUNTS, exploded)
        pairs = pairs.withColumn("unit_id", F.col("neighbour"))
    # Only the totals of the edge counts matter, so each list's counts ride on its first row.
    pairs = pairs.selectExpr(
        "unit_id",
        "cluster_id",
        "int(pos IS NOT NULL) AS neighbours",
        *(f"if(pos > 0, 0, {name}) AS {name}" for name in COUNTS),
    )
    per_cluster = (
        (pairs if broadcast else pairs.repartition("unit_id"))
        .groupBy("unit_id", "cluster_id")
        .agg(*(F.sum(name).alias(name) for name in ("neighbours", *COUNTS)))
    )
    per_unit = per_cluster.groupBy("unit_id").agg(
        F.expr("collect_list(if(neighbours > 0, struct(cluster_id, neighbours), NULL)) AS touches"),
        F.expr("sum(neighbours) AS degree"),
        F.expr("sum(if(cluster_id IS NULL, neighbours, 0)) AS dangling"),
        *(F.sum(name).alias(name) for name in COUNTS),
    )
    return _with_own_cluster(per_unit, units, size)


def tied_profile(edges: DataFrame, pairs: DataFrame, units: DataFrame, *, size: int, broadcast: bool) -> DataFrame:
    """`unit_profile` for ties with a weight or a direction. `touches` also holds each cluster's `weight`."""
    theirs = units.selectExpr("unit_id AS dst", "cluster_id")
    per_cluster = (
        pairs.join(F.broadcast(theirs) if broadcast else hashed(theirs, size), "dst", "left")
        .groupBy(F.col("src").alias("unit_id"), "cluster_id")
        .agg(F.count("*").alias("neighbours"), F.sum("weight").alias("weight"))
    )
    per_unit = per_cluster.groupBy("unit_id").agg(
        F.expr("collect_list(struct(cluster_id, neighbours, weight)) AS touches"),
        F.expr("sum(neighbours) AS degree"),
        F.expr("sum(if(cluster_id IS NULL, neighbours, 0)) AS dangling"),
        F.expr("sum(weight) AS strength"),
        F.expr("sum(if(cluster_id IS NULL, 0D, weight)) AS strength_between"),
    )
    # The rows that are no ties are counted in a row of their own, which has no unit.
    idle = edges.selectExpr("count_if(src IS NULL OR dst IS NULL) AS blank", "count_if(src = dst) AS loops")
    profile = _with_own_cluster(per_unit.unionByName(idle, allowMissingColumns=True), units, size)
    return profile.withColumn("strength_inside", F.expr(_of_own_cluster("weight", "0D")))


def _with_own_cluster(per_unit: DataFrame, units: DataFrame, size: int) -> DataFrame:
    """Adds the units that have no neighbours, and `cluster_id`, `inside`, `c` and `interior`."""
    numbers = [name for name in per_unit.columns if name not in ("unit_id", "touches")]
    joined = per_unit.join(hashed(units, size), "unit_id", "full").withColumns(
        {"touches": F.expr("coalesce(touches, array())")} | {name: F.expr(f"coalesce({name}, 0)") for name in numbers}
    )
    return joined.withColumn("inside", F.expr(_of_own_cluster("neighbours", "0L"))).withColumns(
        {
            "c": F.expr("size(touches) - if(dangling > 0, 1, 0) + if(inside > 0, 0, 1)"),
            "interior": F.expr("inside = degree"),
        }
    )


def _of_own_cluster(measure: str, zero: str) -> str:
    return f"aggregate(touches, {zero}, (total, t) -> total + if(t.cluster_id = cluster_id, t.{measure}, {zero}))"


def neighbour_lists(edges: DataFrame) -> DataFrame:
    """Each id's distinct neighbours. Removing repeats within a list is far cheaper than a hash table of pairs."""
    ends = edges.selectExpr("if(dst IS NULL, NULL, src) AS src", "if(src IS NULL, NULL, dst) AS dst")
    # Spark interprets the arguments of collect_list row by row, so they are worked out before the shuffle.
    listed = (
        ends.selectExpr(
            "stack(2, src, nullif(dst, src), NULL, dst, NULL, nullif(src, dst)) AS (unit_id, outward, inward)"
        )
        .repartition("unit_id")
        .groupBy("unit_id")
        .agg(*(F.collect_list(name).alias(name) for name in ("outward", "inward")), F.count("*").alias("ends"))
    )
    distinct = listed.selectExpr(
        "unit_id",
        # Both ends of a self-loop, or of an edge with a blank, fall to the same id and are in neither list.
        "(ends - size(outward) - size(inward)) div 2 AS idle",
        "size(outward) AS rows",
        "size(array_distinct(outward)) AS outward",
        "array_union(outward, inward) AS neighbours",
    )
    return distinct.selectExpr(
        "unit_id",
        "neighbours",
        "if(unit_id IS NULL, idle, 0) AS blank",
        "if(unit_id IS NULL, 0, idle) AS loops",
        "rows - outward AS repeated",
        # Right only in total: over all ids, there are as many distinct inward neighbours as outward ones.
        "2 * outward - size(neighbours) AS both_ways",
    )
