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

from netab_spark.cache.entries import AsArrow, AsTable
from netab_spark.cache.keys import cached
from netab_spark.cache.store import Store, Stored
from netab_spark.graph.profile import Profile
from netab_spark.inference.terms import Array
from netab_spark.io.frames import join_ids, to_arrow
from netab_spark.units.assignments import ClusterArms, numbered, numbering_parts
from netab_spark.units.entries import EntryDays
from netab_spark.units.lookup import LookupTable
from netab_spark.units.row_order import with_row_index

log = logging.getLogger(__name__)

MAX_SENT_CLUSTERS = 200_000


@dataclass(frozen=True, eq=False)
class Exposure:
    profile: LookupTable
    """The weighted profile. Without `cluster_ids`, `touched` lists slots, and `home` is that of a unit's cluster."""
    row_indexes: Stored
    units: int
    id_bytes: int
    total_degree: int
    groups: int
    level: Array
    """Each slot's."""
    cluster_ids: pa.Array | None = None
    """Each slot's, if the slots are the clusters' numbers."""
    entry: Array | None = None
    """Each slot's day, if units enter over days."""


def get_exposure(
    profile: Profile, arms: ClusterArms, groups: int, store: Store, slot: str, entry: EntryDays | None = None
) -> Exposure:
    row_indexes = cached(store, f"{profile.slot}/seats", AsTable, _row_indexes, profile.stored, arms.by_unit, version=9)
    total_degree = sum(degree * units for degree, units in profile.degrees().items())
    shared = row_indexes, profile.units, profile.id_bytes, total_degree, groups
    if arms.clusters <= MAX_SENT_CLUSTERS and not arms.by_unit:
        listed = cached(store, f"{slot}/levels", AsArrow, _levels, arms, version=1)
        lookup = replace(LookupTable.of("profile", profile.stored), frame=profile.weighted)
        return Exposure(lookup, *shared, np.asarray(listed["level"], np.int8), listed["cluster_id"].combine_chunks())
    stored = cached(store, f"{slot}/exposure", AsTable, _with_slots, profile, arms, groups, entry, version=9)
    level, days = levels_of_slots(arms.arms, groups), entry.days if entry else 1
    of_entry = np.repeat(np.arange(days, dtype=np.int16), len(level)) if entry else None
    return Exposure(LookupTable.of("exposure", stored), *shared, np.tile(level, days), entry=of_entry)


def _row_indexes(_: Store, profile: Stored, by_unit: bool) -> DataFrame:
    members, units = profile.frame.where("cluster_id IS NOT NULL"), profile.facts["clusters"]["units"]
    clusters = numbered(members.select("cluster_id").distinct(), numbering_parts(units) if by_unit else 1)
    return with_row_index(members.join(clusters, "cluster_id", "inner"), units)


def _levels(_: Store, arms: ClusterArms) -> pa.Table:
    return to_arrow(arms.frame).sort_by("number")


def levels_of_slots(arms: int, groups: int) -> Array:
    """Where a slot is `level * groups + group`. For each later day of entry, as many follow again."""
    return np.repeat(np.arange(arms + 1, dtype=np.int8), groups)


def _touches(profile: Profile, clusters: DataFrame) -> DataFrame:
    """A row for each unit and cluster that it touches, with that cluster's columns and the weight of its `ties`."""
    units = profile.weighted.withColumnRenamed("cluster_id", "own_cluster")
    pairs = units.selectExpr("*", "inline_outer(arrays_zip(touched, ties)) AS (cluster_id, tie)")
    return pairs.drop("touched", "ties").join(clusters, "cluster_id", "left")


def _with_slots(_: Store, profile: Profile, arms: ClusterArms, groups: int, entry: EntryDays | None) -> DataFrame:
    log.info("building the exposure")
    clusters = arms.frame.withColumn("entry", F.lit(0))
    if entry:
        clusters = join_ids(arms.frame, entry.frame.withColumnRenamed("unit_id", "cluster_id"), "cluster_id", "inner")
    slots = clusters.selectExpr(
        "cluster_id", f"(int(entry) * {arms.arms + 1} + level) * {groups} + number % {groups} AS home"
    )
    own = ["unit_id", "degree", "c", "interior", "strength", "inside"]
    units = (
        _touches(profile, slots)
        .groupBy(*own, F.col("own_cluster").alias("cluster_id"))
        .agg(F.expr("collect_list(if(tie IS NULL, NULL, struct(home, tie))) AS touches"))
        .selectExpr(*own, "cluster_id", "touches.home AS touched", "touches.tie AS ties")
    )
    return units.join(slots, "cluster_id", "inner")


def get_second_hop(profile: Profile, arms: ClusterArms, store: Store, slot: str) -> Stored:
    """`unit_id`; `share2_<a>`, the neighbours' mean share of neighbours in arm a; and `lonely2`, the share of them
    who have no neighbours."""
    return cached(store, f"{slot}/second-hop", AsTable, _second_hop, profile, arms, version=8)


def _second_hop(store: Store, profile: Profile, arms: ClusterArms) -> DataFrame:
    log.info("building the second hop")
    shares = (F.expr(f"sum(if(level = {arm}, tie, 0)) / strength AS share1_{arm}") for arm in range(arms.arms))
    first_hop = _touches(profile, arms.frame).groupBy("unit_id", "strength", "degree").agg(*shares)
    means = {f"share2_{arm}": f"share1_{arm}" for arm in range(arms.arms)} | {"lonely2": "double(degree = 0)"}
    return profile.with_means(store.cache(first_hop), means).select("unit_id", *means)
