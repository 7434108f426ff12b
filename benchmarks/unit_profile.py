"""The unit profile on 20 million edges, in one warm session. Every case writes Parquet."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from benchmarks.data import World
from benchmarks.measure import ratios, step
from netab_spark.cache.backends import FolderBackend
from netab_spark.cache.store import Store
from netab_spark.clustering.jar import load_graphframes
from netab_spark.config.tables import TableSpecs
from netab_spark.graph.profile import get_profile
from netab_spark.graph.touches import neighbour_lists, unit_profile
from netab_spark.io.sources.find import Tables
from netab_spark.spark.session import get_session


def _both_ways(edges: DataFrame) -> DataFrame:
    return edges.unionByName(edges.selectExpr("dst AS src", "src AS dst"))


def obvious(edges: DataFrame, clusters: DataFrame) -> DataFrame:
    pairs = _both_ways(edges.where("src != dst")).distinct()
    for end in ("src", "dst"):
        pairs = pairs.join(clusters.toDF(end, f"{end}_cluster"), end, "left")
    return pairs.groupBy("src", "src_cluster").agg(
        F.count("*").alias("degree"),
        F.count_distinct("dst_cluster").alias("c"),
        F.expr("bool_and(src_cluster = dst_cluster) AS interior"),
    )


def by_messages(edges: DataFrame, clusters: DataFrame) -> DataFrame:
    from graphframes import GraphFrame
    from graphframes.lib import AggregateMessages as AM

    simple = edges.where("src != dst").selectExpr("least(src, dst) AS src", "greatest(src, dst) AS dst").distinct()
    summary = F.struct(F.count(AM.msg).alias("degree"), F.size(F.collect_set(AM.msg)).alias("c")).alias("summary")
    graph = GraphFrame(clusters.toDF("id", "cluster"), simple)
    return graph.aggregateMessages(summary, sendToSrc=AM.dst["cluster"], sendToDst=AM.src["cluster"])


def run(folder: Path) -> Iterator[dict[str, Any]]:
    spark, world = get_session(), World(folder, 1_000_000, 20_000_000)
    load_graphframes(spark)
    paths, out = world.graph(), world.folder / "out"
    edges, clusters = (spark.read.parquet(paths[name]) for name in ("edges", "clusters"))

    def written(build: Callable[[], DataFrame]) -> float:
        spark.catalog.clearCache()
        return step(lambda: build().write.mode("overwrite").parquet(str(out)))

    def whole() -> float:
        shutil.rmtree(out)
        return step(
            lambda: get_profile(
                Tables(spark, TableSpecs.model_validate(paths)), Store(FolderBackend(spark, str(out)), writable=True)
            )
        )

    def builds(edges: DataFrame) -> dict[str, Callable[[], DataFrame]]:
        with_hub = edges.unionByName(spark.range(world.units).selectExpr("0L AS src", "id AS dst"))
        return {
            "bare degree count": lambda: _both_ways(edges).groupBy("src").count(),
            "obvious version": lambda: obvious(edges, clusters),
            "GraphFrames aggregateMessages": lambda: by_messages(edges, clusters),
            "unit profile": lambda: unit_profile(neighbour_lists(edges), clusters, size=world.units, broadcast=True),
            "the same, with a hub": lambda: unit_profile(
                neighbour_lists(with_hub), clusters, size=world.units, broadcast=True
            ),
        }

    # A small run of each case first, so that none pays for the JVM's warm-up.
    for build in list(builds(edges.where("dst < 10000")).values())[:-1]:
        written(build)
    cases: dict[str, Callable[[], float]] = {name: partial(written, build) for name, build in builds(edges).items()}
    yield from ratios(cases | {"unit profile, with its checks and summary": whole}, repeats=3)
