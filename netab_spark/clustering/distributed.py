"""Modularity-penalized label propagation on GraphFrames, contracting the graph in rounds.

Plain label propagation floods a social graph with one label. Here a node joins a neighbour's cluster only
if that raises modularity, and only if the cluster has room. Every choice is made on integer sums and
hashes of ids, so neither row order nor partitioning can change the result.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F
from scipy import sparse

from netab_spark.clustering.leiden import leiden
from netab_spark.io.frames import from_arrow, to_arrow
from netab_spark.io.join_hints import BROADCAST_BYTES, hashed

log = logging.getLogger(__name__)

SWEEPS = 4
"""Per round. Half of the nodes move in each, because neighbours that move together swap labels forever."""
FINAL_SWEEPS = 2
MAX_ROUNDS = 12
NODE_BYTES = 64


@dataclass(frozen=True)
class _Level:
    nodes: DataFrame
    """`id`, `size` (units) and `strength` (the sum of the weights of its units' edges)."""
    links: DataFrame
    """`src`, `dst` and `weight`, in both directions, without self-loops."""
    node_count: int
    edge_count: int

    def fitted(self, per_node: DataFrame) -> DataFrame:
        """A frame with a row for each node, broadcast if it is small enough."""
        small = self.node_count * NODE_BYTES <= BROADCAST_BYTES
        return F.broadcast(per_node) if small else hashed(per_node, self.node_count)


class Propagation:
    """`checkpoint` writes a frame out and reads it back, to cut its lineage."""

    def __init__(
        self,
        checkpoint: Callable[[DataFrame], DataFrame],
        *,
        resolution: float,
        max_size: int,
        seed: int,
        local_edges: int,
    ) -> None:
        self._checkpoint, self._resolution, self._max_size = checkpoint, resolution, max_size
        self._seed, self._local_edges = seed, local_edges
        self._sweeps = self._volume = 0

    def run(self, units: DataFrame, neighbours: DataFrame) -> DataFrame:
        """`unit_id` and `label`. `neighbours` has each edge once in each direction, with a whole `weight`."""

        def node(name: str) -> str:
            return f"xxhash64(string({name}))"

        links = self._checkpoint(
            neighbours.selectExpr(f"{node('src')} AS src", f"{node('dst')} AS dst", "bigint(weight) AS weight")
        )
        parts = units.selectExpr(f"{node('unit_id')} AS id", "1L AS size", "0L AS strength")
        parts = parts.unionByName(links.selectExpr("dst AS id", "0L AS size", "weight AS strength"))
        first = level = self._level(parts, links)
        self._volume = links.agg(F.sum("weight")).collect()[0][0] or 1
        owner = first.nodes.selectExpr("id", "id AS label")
        for number in range(1, MAX_ROUNDS + 1):
            log.info("round %d: %s nodes, %s edges", number, f"{level.node_count:,}", f"{level.edge_count:,}")
            labels = self._propagate(level, level.nodes.withColumn("label", F.col("id")), SWEEPS)
            owner = _follow(owner, labels)
            before, level = level.node_count, self._contract(level, labels)
            if level.edge_count <= self._local_edges:
                log.info("finishing on the driver: %s edges", f"{level.edge_count:,}")
                owner = _follow(owner, self._finish(level))
                break
            if level.node_count == before:
                break
        # Units that a merge took along can now see better where they belong.
        labels = self._propagate(first, self._checkpoint(first.nodes.join(owner, "id", "inner")), FINAL_SWEEPS)
        return (
            units.selectExpr("unit_id", f"{node('unit_id')} AS id")
            .join(labels, "id", "inner")
            .select("unit_id", "label")
        )

    def _level(self, parts: DataFrame, links: DataFrame) -> _Level:
        nodes = self._checkpoint(
            parts.groupBy("id").agg(F.sum("size").alias("size"), F.sum("strength").alias("strength"))
        )
        return _Level(nodes, links, nodes.count(), links.count() // 2)

    def _propagate(self, level: _Level, labels: DataFrame, sweeps: int) -> DataFrame:
        for _ in range(sweeps):
            labels = self._sweep(level, labels)
            self._sweeps += 1
        return labels

    def _sweep(self, level: _Level, labels: DataFrame) -> DataFrame:
        from graphframes import GraphFrame
        from graphframes.lib import AggregateMessages as AM

        cluster = Window.partitionBy("label")
        nodes = labels.withColumns({"volume": F.sum("strength").over(cluster), "members": F.sum("size").over(cluster)})
        # Two sweeps in a row take the two halves of one split.
        turn = f"pmod(xxhash64(dst, {self._seed}, {self._sweeps // 2}), 2) = {self._sweeps % 2}"
        message = F.struct(
            *(AM.src[name].alias(name) for name in ("label", "volume", "members")), AM.edge["weight"].alias("weight")
        )
        inbox = GraphFrame(level.fitted(nodes), level.links.where(turn)).aggregateMessages(
            F.collect_list(AM.msg).alias("inbox"), sendToDst=message
        )
        offers = (
            inbox.select("id", F.inline("inbox"))
            .groupBy("id", *(F.col(name).alias(f"their_{name}") for name in ("label", "volume", "members")))
            .agg(F.sum("weight").alias("weight"))
            .join(level.fitted(nodes), "id", "inner")
        )
        penalty = f"{self._resolution / self._volume!r}D * strength"
        choice = (
            f"named_struct('score', weight - {penalty} * their_volume, 'target', their_label, 'members', their_members)"
        )
        best = offers.groupBy("id", "size").agg(
            F.expr(
                f"max(if(their_label != label AND their_members + size <= {self._max_size}, {choice}, NULL)) AS best"
            ),
            F.expr(f"sum(if(their_label = label, weight, 0)) - max({penalty} * (volume - strength)) AS stay"),
        )
        queue = Window.partitionBy("best.target").orderBy(F.expr("stay - best.score"), "id")
        moves = (
            best.where("best.score > stay")
            .withColumn("arrivals", F.sum("size").over(queue))
            .where(f"best.members + arrivals <= {self._max_size}")
            .select("id", "best.target")
        )
        try:
            moved = labels.join(moves, "id", "left").withColumn("label", F.coalesce("target", "label"))
            return self._checkpoint(moved.drop("target"))
        finally:
            inbox.unpersist()

    def _contract(self, level: _Level, labels: DataFrame) -> _Level:
        links = level.links
        for end in ("src", "dst"):
            renamed = level.fitted(labels.selectExpr(f"id AS {end}", "label"))
            links = links.join(renamed, end, "inner").drop(end).withColumnRenamed("label", end)
        links = links.where("src != dst").groupBy("src", "dst").agg(F.sum("weight").alias("weight"))
        return self._level(labels.selectExpr("label AS id", "size", "strength"), self._checkpoint(links))

    def _finish(self, level: _Level) -> DataFrame:
        """Leiden on the contracted graph. Nodes without links stay in Spark, however many there are."""
        nodes = to_arrow(level.nodes.join(level.links.selectExpr("src AS id"), "id", "semi")).sort_by("id")
        if not len(nodes):
            return level.nodes.selectExpr("id", "id AS label")
        links, ids = to_arrow(level.links), np.asarray(nodes["id"])
        ends = tuple(np.searchsorted(ids, np.asarray(links[end])) for end in ("src", "dst"))
        weights = sparse.csr_array((np.asarray(links["weight"], float), ends), shape=(len(ids), len(ids)))
        strength = np.asarray(nodes["strength"])
        weights = (weights + sparse.diags_array(strength - weights.sum(axis=1))).tocsr()
        resolution = self._resolution * strength.sum() / self._volume
        found = leiden(
            weights, np.asarray(nodes["size"]), resolution=resolution, max_size=self._max_size, seed=self._seed
        )
        _, first, inverse = np.unique(found, return_index=True, return_inverse=True)
        return from_arrow(level.nodes.sparkSession, pa.table({"id": ids, "label": ids[first][inverse]}))


def _follow(owner: DataFrame, labels: DataFrame) -> DataFrame:
    """Each original node's label, after its current one has itself been relabelled."""
    onward = labels.selectExpr("id AS label", "label AS next")
    return owner.join(onward, "label", "left").selectExpr("id", "coalesce(next, label) AS label")
