"""Each cluster's arm, from assignments by cluster or by unit."""

from __future__ import annotations

from collections.abc import Sequence

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.tables.contracts import enforce
from netab_spark.tables.frames import count_if, examples, join_ids, summarize
from netab_spark.tables.reader import Source
from netab_spark.tables.store import Store


def cluster_arms(
    source: Source, profile: DataFrame, arms: Sequence[str], store: Store
) -> tuple[DataFrame, dict[str, int]]:
    """`cluster_id` and `level` (the arm's number, or `len(arms)` for none) of every cluster, with evidence."""
    table = source.open()
    mapped = source.spec.columns
    by_unit = table.has("unit_id") and ("unit_id" in mapped or "cluster_id" not in mapped)
    key = "unit_id" if by_unit else "cluster_id"
    rows = table.frame.select(
        table.id(key).alias(key), table.raw("arm").alias("arm"), table.place_among("arm", arms).alias("level")
    )
    listed = rows.groupBy(key).agg(
        F.count("*").alias("rows"),
        F.min("level").alias("level"),
        F.max("level").alias("highest"),
        count_if(F.col("level").isNull()).alias("unknown_arms"),
    )
    known = profile.select("unit_id", "cluster_id") if by_unit else profile.select("cluster_id").distinct()
    matched = join_ids(known.withColumn("known", F.lit(True)), listed, key, "full")
    stranger = F.col("known").isNull() & F.col(key).isNotNull()
    clusters = store.cache(
        matched.groupBy(F.when(F.col("known"), F.col("cluster_id")).alias("cluster_id")).agg(
            F.min("level").alias("level"),
            F.max("highest").alias("highest"),
            F.sum("unknown_arms").alias("unknown_arms"),
            F.sum(F.when(F.col(key).isNull(), F.col("rows"))).alias("null"),
            F.sum(F.col("rows") - 1).alias("repeated"),
            count_if(stranger).alias("unknown_ids"),
            count_if(F.col("rows").isNull()).alias("unlisted"),
        )
    )
    assigned = F.col("cluster_id").isNotNull() & F.col("level").isNotNull()
    conflicted = assigned & (F.col("level") != F.col("highest"))
    evidence = summarize(
        clusters,
        clusters=F.count("cluster_id"),
        assigned=count_if(assigned),
        conflicts=count_if(conflicted),
        unlisted_units=F.sum(F.when(assigned, F.col("unlisted"))),
        **{name: F.sum(name) for name in ("unknown_arms", "null", "repeated", "unknown_ids")},
    )
    explain = {
        "conflicts": lambda: f"such as {examples(clusters.where(conflicted), F.col('cluster_id'))}",
        "unknown_arms": lambda: (
            f"such as {examples(rows.where(F.col('level').isNull()), F.col('arm'))}; the arms are {', '.join(arms)}"
        ),
    }
    enforce("assignments", evidence, explain)
    level = F.coalesce("level", F.lit(len(arms))).alias("level")
    return clusters.where(F.col("cluster_id").isNotNull()).select("cluster_id", level), evidence
