"""Distributed clustering of 10 million edges beside GraphFrames' own label propagation."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pyspark.sql import functions as F

from benchmarks.data import World
from benchmarks.measure import step
from netab_spark.cache.store import Store
from netab_spark.clustering.cluster import Options, write_clusters
from netab_spark.clustering.jar import load_graphframes
from netab_spark.config.tables import TableSpecs
from netab_spark.graph.profile import get_profile
from netab_spark.io.frames import summarize
from netab_spark.io.sources.find import Tables
from netab_spark.spark.session import get_session

OPTIONS = Options(method="distributed", resolution=5, max_size=2000, local_edges=1_000_000)


def run(folder: Path) -> Iterator[dict[str, Any]]:
    from graphframes import GraphFrame

    spark, world = get_session(), World(folder, 500_000, 10_000_000)
    load_graphframes(spark)
    spark.sparkContext.setCheckpointDir(str(world.folder / "checkpoints"))
    paths, found = world.graph(), str(world.folder / "found")

    def tables(clusters: str) -> Tables:
        return Tables(spark, TableSpecs.model_validate(paths | {"clusters": clusters}))

    def label_propagation() -> None:
        graph = GraphFrame(spark.range(world.units), spark.read.parquet(paths["edges"]))
        graph.labelPropagation(maxIter=5).toDF("unit_id", "cluster_id").write.mode("overwrite").parquet(found)

    def quality(clusters: str) -> dict[str, Any]:
        profile = get_profile(tables(clusters), Store())
        facts = profile.stored.facts
        summary = summarize(profile.frame.groupBy("cluster_id").count(), clusters=F.count("*"), largest=F.max("count"))
        spark.catalog.clearCache()
        interior = sum(profile.degrees(interior=True).values()) / profile.units
        return summary | {"edges_within": facts["edges_inside"] / facts["edges"]["edges"], "interior_share": interior}

    yield {"case": "the planted clusters", **quality(paths["clusters"])}
    ours = step(lambda: write_clusters(tables(found), OPTIONS, force=True))
    yield {"case": "netab distributed", "seconds": round(ours, 1), **quality(found)}
    theirs = step(label_propagation)
    yield {
        "case": "labelPropagation, 5 iterations",
        "seconds": round(theirs, 1),
        "ours_over_this": round(ours / theirs, 2),
        **quality(found),
    }
