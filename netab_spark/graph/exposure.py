"""The profile as the kernel takes it. Usually the arms travel beside it, and the kernel works out the exposure.

Spark does a part of that, and stores it, where the clusters are too many to send or the edges are needed.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.graph.assignments import ClusterArms
from netab_spark.graph.profile import Profile
from netab_spark.graph.seats import with_seats
from netab_spark.graph.side import Side
from netab_spark.inference.terms import Array
from netab_spark.kernel.parcels import LANE
from netab_spark.tables.fingerprint import digest
from netab_spark.tables.frames import to_arrow
from netab_spark.tables.store.store import Store, Stored

log = logging.getLogger(__name__)

MAX_SENT_CLUSTERS = 200_000
REVISION = 7
"""Raise this when a stored table's columns change, so that it is built again."""


@dataclass(frozen=True, eq=False)
class Exposure:
    profile: Side
    """The weighted profile. Without `cluster_ids`, `touched` lists slots, and `home` is that of a unit's cluster."""
    seats: Stored
    units: int
    id_bytes: int
    groups: int
    level: Array
    """Each slot's."""
    cluster_ids: pa.Array | None = None
    """Each slot's, if the slots are the clusters' numbers."""


def get_exposure(
    profile: Profile, arms: ClusterArms, groups: int, store: Store, slot: str, made_from: str | None
) -> Exposure:
    graph = profile.stored.copy
    seats = store.table(
        f"{profile.slot}/seats",
        graph and digest(REVISION, graph, LANE),
        lambda: with_seats(profile.frame.join(arms.frame, "cluster_id", "inner"), profile.units),
    )
    shared = seats, profile.units, profile.id_bytes, groups
    if arms.clusters <= MAX_SENT_CLUSTERS and not arms.by_unit:
        listed = store.arrow(f"{slot}/levels", made_from, lambda: to_arrow(arms.frame).sort_by("number"))
        side = replace(Side.of("profile", profile.stored), frame=profile.weighted)
        return Exposure(side, *shared, np.asarray(listed["level"], np.int8), listed["cluster_id"].combine_chunks())
    key = made_from and digest(REVISION, made_from, groups)
    stored = store.table(f"{slot}/exposure", key, lambda: _with_slots(profile, arms, groups))
    return Exposure(Side.of("exposure", stored), *shared, levels_of_slots(arms.arms, groups))


def levels_of_slots(arms: int, groups: int) -> Array:
    """Where a slot is `level * groups + group`."""
    return np.arange((arms + 1) * groups) // groups


def _touches(profile: Profile, clusters: DataFrame) -> DataFrame:
    """A row for each unit and cluster that it touches, with that cluster's columns and the weight of its `ties`."""
    units = profile.weighted.withColumnRenamed("cluster_id", "own_cluster")
    pairs = units.selectExpr("*", "inline_outer(arrays_zip(touched, ties)) AS (cluster_id, tie)")
    return pairs.drop("touched", "ties").join(clusters, "cluster_id", "left")


def _with_slots(profile: Profile, arms: ClusterArms, groups: int) -> DataFrame:
    log.info("building the exposure")
    slots = arms.frame.selectExpr("cluster_id", f"level * {groups} + number % {groups} AS home")
    own = ["unit_id", "degree", "c", "interior", "strength", "inside"]
    units = (
        _touches(profile, slots)
        .groupBy(*own, F.col("own_cluster").alias("cluster_id"))
        .agg(F.expr("collect_list(if(tie IS NULL, NULL, struct(home, tie))) AS touches"))
        .selectExpr(*own, "cluster_id", "touches.home AS touched", "touches.tie AS ties")
    )
    return units.join(slots, "cluster_id", "inner")


def get_second_hop(profile: Profile, arms: ClusterArms, store: Store, slot: str, made_from: str | None) -> Stored:
    """`unit_id`; `share2_<a>`, the neighbours' mean share of neighbours in arm a; and `lonely2`, the share of them
    who have no neighbours."""

    def build() -> DataFrame:
        log.info("building the second hop")
        shares = (F.expr(f"sum(if(level = {arm}, tie, 0)) / strength AS share1_{arm}") for arm in range(arms.arms))
        first_hop = _touches(profile, arms.frame).groupBy("unit_id", "strength", "degree").agg(*shares)
        means = {f"share2_{arm}": f"share1_{arm}" for arm in range(arms.arms)} | {"lonely2": "double(degree = 0)"}
        return profile.with_means(store.cache(first_hop), means).select("unit_id", *means)

    return store.table(f"{slot}/second-hop", made_from and digest(REVISION, made_from), build)
