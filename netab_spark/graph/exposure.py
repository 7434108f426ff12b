"""The profile as the kernel takes it. Usually the arms travel beside it, and the kernel works out the exposure.

Spark does a part of that, and stores it, where the clusters are too many to send or the edges are needed.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.graph.assignments import ClusterArms
from netab_spark.graph.neighbours import Neighbours
from netab_spark.graph.profile import Profile
from netab_spark.inference.terms import Array
from netab_spark.tables.fingerprint import digest
from netab_spark.tables.frames import to_arrow
from netab_spark.tables.store.store import Store

log = logging.getLogger(__name__)

MAX_SENT_CLUSTERS = 200_000
REVISION = 6
"""Raise this when a stored table's columns change, so that it is built again."""


@dataclass(frozen=True, eq=False)
class Exposure:
    frame: DataFrame
    """The weighted profile, with the `number` and the slot, `home`, of each unit's cluster."""
    units: int
    touches: int
    """At most this many in all."""
    groups: int
    level: Array
    """Each slot's."""
    cluster_ids: pa.Array | None = None
    """Each slot's, if `touched` lists ids and not slots."""
    shared_as: str | None = None
    """Exposures with the same text here have the same frame."""


def get_exposure(
    profile: Profile, arms: ClusterArms, groups: int, store: Store, slot: str, made_from: str | None
) -> Exposure:
    touches = sum(min(degree, arms.clusters) * units for degree, units in profile.degrees().items())
    if arms.clusters <= MAX_SENT_CLUSTERS and not arms.by_unit:
        listed = store.arrow(f"{slot}/levels", made_from, lambda: to_arrow(arms.frame).sort_by("number"))
        numbers = F.broadcast(arms.frame.selectExpr("cluster_id", "number", "number AS home"))
        frame = profile.weighted.join(numbers, "cluster_id", "inner")
        level, ids = np.asarray(listed["level"], np.int8), listed["cluster_id"].combine_chunks()
        return Exposure(frame, profile.units, touches, groups, level, ids, profile.stored.fingerprint)
    key = made_from and digest(REVISION, made_from, groups)
    stored = store.get(f"{slot}/exposure", key)
    if stored is None:
        log.info("building the exposure")
        stored = store.put(f"{slot}/exposure", key, _with_slots(profile, arms, groups), lambda _: {})
    return in_slots(stored.frame, profile.units, touches, arms.arms, groups)


def in_slots(frame: DataFrame, units: int, touches: int, arms: int, groups: int) -> Exposure:
    """For a frame in which a slot is `level * groups + group`."""
    return Exposure(frame, units, touches, groups, np.arange((arms + 1) * groups) // groups)


def _touches(profile: Profile, clusters: DataFrame) -> DataFrame:
    """A row for each unit and cluster that it touches, with that cluster's columns and the weight of its `ties`."""
    units = profile.weighted.withColumnRenamed("cluster_id", "own_cluster")
    pairs = units.selectExpr("*", "inline_outer(arrays_zip(touched, ties)) AS (cluster_id, tie)")
    return pairs.drop("touched", "ties").join(clusters, "cluster_id", "left")


def _with_slots(profile: Profile, arms: ClusterArms, groups: int) -> DataFrame:
    slots = arms.frame.selectExpr("cluster_id", "number", f"level * {groups} + number % {groups} AS home")
    own = ["unit_id", "degree", "c", "interior", "strength", "inside"]
    units = (
        _touches(profile, slots)
        .groupBy(*own, F.col("own_cluster").alias("cluster_id"))
        .agg(F.expr("collect_list(if(tie IS NULL, NULL, struct(home, tie))) AS touches"))
        .selectExpr(*own, "cluster_id", "touches.home AS touched", "touches.tie AS ties")
    )
    return units.join(slots, "cluster_id", "inner")


def get_second_hop(neighbours: Neighbours, arms: ClusterArms, slot: str, made_from: str | None) -> DataFrame:
    """`unit_id`; `share2_<a>`, the neighbours' mean share of neighbours in arm a; and `lonely2`, the share of them
    who have no neighbours."""
    key, store = made_from and digest(REVISION, made_from), neighbours.store
    if stored := store.get(f"{slot}/second-hop", key):
        return stored.frame
    log.info("building the second hop")
    shares = (F.expr(f"sum(if(level = {arm}, tie, 0)) / strength AS share1_{arm}") for arm in range(arms.arms))
    first_hop = _touches(neighbours.profile, arms.frame).groupBy("unit_id", "strength", "degree").agg(*shares)
    means = {f"share2_{arm}": f"share1_{arm}" for arm in range(arms.arms)} | {"lonely2": "double(degree = 0)"}
    frame = neighbours.with_means(store.cache(first_hop), means).select("unit_id", *means)
    return store.put(f"{slot}/second-hop", key, frame, lambda _: {}).frame
