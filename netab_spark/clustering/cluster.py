"""`netab cluster`."""

from __future__ import annotations

import itertools
import logging
import tempfile
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, Observation, SparkSession, Window
from pyspark.sql import functions as F

from netab_spark.clustering.distributed import Propagation
from netab_spark.clustering.jar import load_graphframes
from netab_spark.clustering.leiden import leiden
from netab_spark.clustering.refine import refine
from netab_spark.errors import ConfigError, InputError, SetupError
from netab_spark.graph.collect import adjacency, align, collect_edges, sorted_ids
from netab_spark.graph.edges import Ties
from netab_spark.io.filesystems import files_for, literal
from netab_spark.io.frames import from_arrow, to_arrow
from netab_spark.io.shared_disk import require_shared_folder
from netab_spark.io.sources.find import Tables
from netab_spark.io.sources.place import require_plain_folder

log = logging.getLogger(__name__)

WEIGHT_STEPS = 2**24


@dataclass(frozen=True, kw_only=True)
class Options:
    method: str | None = None
    resolution: float = 5.0
    max_size: int | None = None
    seed: int = 0
    refine: bool = False
    local_edges: int = 20_000_000
    jar: Sequence[str] = ()
    checkpoint_dir: str | None = None


def write_clusters(tables: Tables, options: Options, *, weight: str | None = None, force: bool = False) -> None:
    """`weight` is the column of edges that holds one. Clustering ignores direction."""
    tables["clusters"].check_writable(force=force)
    with clustered(tables, options, weight=weight) as clusters:
        tables["clusters"].write(clusters)


@contextmanager
def clustered(tables: Tables, options: Options, *, weight: str | None) -> Iterator[DataFrame]:
    """`unit_id` and `cluster_id`, which can be read until the block ends."""
    ties, listed = Ties(weight), None
    if "units" in tables:
        table = tables["units"].open()
        listed = table.frame.select(table.id("unit_id").alias("unit_id"))
    edges, listed = ties.read(tables["edges"], listed)
    ends = edges.selectExpr("stack(2, src, dst) AS unit_id")
    units = (ends if listed is None else ends.unionByName(listed)).where("unit_id IS NOT NULL").distinct()
    method = options.method or ("local" if edges.count() <= options.local_edges else "distributed")
    if method == "distributed":
        load_graphframes(tables.spark, options.jar)
    with _checkpoints(tables.spark, options.checkpoint_dir) as checkpoint:
        units = checkpoint(units) if method == "distributed" else units
        count = units.count()
        if not count:
            raise InputError("edges: there are no units to cluster")
        max_size = options.max_size or max(count // 10, 100)
        log.info("clustering %s units by the %s method, at most %s to a cluster", f"{count:,}", method, f"{max_size:,}")
        labels = None
        if method == "distributed":
            propagation = Propagation(
                checkpoint,
                resolution=options.resolution,
                max_size=max_size,
                seed=options.seed,
                local_edges=options.local_edges,
            )
            labels = propagation.run(units, ties.neighbours(_whole_weights(edges) if weight else edges))
        if labels is None or options.refine:
            labels = _on_the_driver(units, edges, ties, labels, options, max_size)
        yield _name_clusters(labels)


def _whole_weights(edges: DataFrame) -> DataFrame:
    """Sums of whole numbers do not depend on their order."""
    largest = edges.agg(F.max("weight")).collect()[0][0] or 1.0
    return edges.withColumn("weight", F.ceil(F.col("weight") / largest * WEIGHT_STEPS))


def _on_the_driver(
    units: DataFrame, edges: DataFrame, ties: Ties, given: DataFrame | None, options: Options, max_size: int
) -> DataFrame:
    """Cluster, unless labels are `given`; then refine if asked to."""
    pairs = collect_edges(edges, ties, "local clustering" if given is None else "--refine")
    ids = sorted_ids(to_arrow(units)["unit_id"])
    matrix = adjacency(pairs, ties, ids)
    if given is None:
        labels = leiden(matrix, np.ones(len(ids)), resolution=options.resolution, max_size=max_size, seed=options.seed)
    else:
        labels = np.unique(align(to_arrow(given), ids)["label"], return_inverse=True)[1]
    if options.refine:
        labels = refine(matrix, labels, max_size)
    frame = from_arrow(units.sparkSession, pa.table({"unit_id": ids.cast(pa.string()), "label": labels}))
    return frame.withColumn("unit_id", F.col("unit_id").cast(dict(units.dtypes)["unit_id"]))


def _name_clusters(labels: DataFrame) -> DataFrame:
    """An id is a hash of the members, so assignments made for an older clustering cannot match by accident."""
    members = F.bit_xor(F.xxhash64(F.col("unit_id").cast("string"))).over(Window.partitionBy("label"))
    return labels.select("unit_id", F.concat(F.lit("c"), F.lpad(F.lower(F.hex(members)), 16, "0")).alias("cluster_id"))


def require_rows(checkpoint: DataFrame, written: int, path: str) -> DataFrame:
    """On a cluster, a local folder shows each machine only the files that it wrote itself."""
    if (found := checkpoint.count()) != written:
        raise SetupError(
            f"--checkpoint-dir: {written:,} rows were written to {path}, and {found:,} came back. "
            "Give a folder that the driver and all executors reach"
        )
    return checkpoint


@contextmanager
def _checkpoints(spark: SparkSession, parent: str | None) -> Iterator[Callable[[DataFrame], DataFrame]]:
    folder = f"{parent or 'file://' + tempfile.gettempdir()}/netab-checkpoints-{uuid.uuid4().hex}"
    numbers = itertools.count()

    def checkpoint(frame: DataFrame) -> DataFrame:
        if parent is None and not str(spark.conf.get("spark.master")).startswith("local"):
            raise ConfigError("--checkpoint-dir: on a cluster, give this or `output` a folder that all executors reach")
        require_plain_folder(files_for(spark, folder), folder, "--checkpoint-dir")
        if (number := next(numbers)) == 0:
            require_shared_folder(spark, folder, "--checkpoint-dir")
        path = f"{folder}/{number}"
        written = Observation()
        frame.observe(written, F.count(F.lit(1)).alias("rows")).write.parquet(path)
        back = spark.read.schema(frame.schema).options(ignoreMissingFiles=False, ignoreCorruptFiles=False)
        return require_rows(back.parquet(literal(path)), written.get["rows"], path)

    try:
        yield checkpoint
    finally:
        if next(numbers):
            files_for(spark, folder).delete(folder)
