"""The clusters table, checked: these units are the population."""

from __future__ import annotations

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.io.frames import count_if, examples, summarize
from netab_spark.io.sources.base import Source
from netab_spark.validation.contracts import enforce


def checked_members(source: Source) -> tuple[DataFrame, dict[str, int]]:
    """`unit_id` and `cluster_id`, one row a unit, and the evidence. `id_bytes` sizes it for a broadcast."""
    table = source.open()
    rows = table.frame.select(table.id("unit_id").alias("unit_id"), table.id("cluster_id").alias("cluster_id"))
    length = F.length(F.concat(F.col("unit_id").cast("string"), F.col("cluster_id").cast("string")))
    units = rows.groupBy("unit_id").agg(
        F.count("*").alias("rows"),
        count_if(length.isNull()).alias("null"),
        F.max(length).alias("bytes"),
        (F.min(F.xxhash64("cluster_id")) != F.max(F.xxhash64("cluster_id"))).alias("several"),
    )
    conflicted = F.col("several") & (F.col("null") == 0)
    evidence = summarize(
        units,
        units=F.count("unit_id"),
        null=F.sum("null"),
        conflicts=count_if(conflicted),
        repeated=F.sum(F.col("rows") - 1),
        id_bytes=F.sum("bytes"),
    )
    explain = {"conflicts": lambda: f"such as {examples(units.where(conflicted), F.col('unit_id'))}"}
    enforce("clusters", evidence, explain)
    return rows.distinct() if evidence["repeated"] else rows, evidence
