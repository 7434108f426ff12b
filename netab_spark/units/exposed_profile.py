"""The profile as the kernel takes it. Usually the arms travel beside it, and the kernel works out the exposure.

Spark does a part of that, and stores it, where the clusters are too many to send or the edges are needed.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.cache.entries import AsArrow, AsTable
from netab_spark.cache.keys import cached
from netab_spark.cache.store import Store, Stored
from netab_spark.config.schemes import Scheme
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
    kind: Array | None = None
    """Each slot's, under blocks or saturations."""


def get_row_indexes(profile: Profile, store: Store, *, by_unit: bool) -> Stored:
    return cached(store, f"{profile.slot}/seats", AsTable, _row_indexes, profile.stored, by_unit, version=9)


def get_exposure(
    profile: Profile,
    row_indexes: Stored,
    arms: ClusterArms,
    groups: int,
    store: Store,
    slot: str,
    entry: EntryDays | None,
    kinds: int,
) -> Exposure:
    total_degree = sum(degree * units for degree, units in profile.degrees().items())
    shared = row_indexes, profile.units, profile.id_bytes, total_degree, groups
    if arms.clusters <= MAX_SENT_CLUSTERS and not (arms.by_unit or arms.laid_out):
        listed = cached(store, f"{slot}/levels", AsArrow, _levels, arms, version=1)
        lookup = replace(LookupTable.of("profile", profile.stored), table=profile.weighted)
        return Exposure(lookup, *shared, np.asarray(listed["level"], np.int8), listed["cluster_id"].combine_chunks())
    stored = cached(store, f"{slot}/exposure", AsTable, _with_slots, profile, arms, groups, entry, version=9)
    level, variants = levels_of_slots(arms.arms, groups), kinds * (entry.days if entry else 1)
    of_kind, of_entry = np.divmod(np.repeat(np.arange(variants, dtype=np.int32), len(level)), variants // kinds)
    found = Exposure(LookupTable.of("exposure", stored), *shared, np.tile(level, variants))
    return replace(found, entry=of_entry if entry else None, kind=of_kind if arms.laid_out else None)


def _row_indexes(_: Store, profile: Stored, by_unit: bool) -> DataFrame:
    members, units = profile.frame.where("cluster_id IS NOT NULL"), profile.facts["clusters"]["units"]
    clusters = numbered(members.select("cluster_id").distinct(), numbering_parts(units) if by_unit else 1)
    return with_row_index(members.join(clusters, "cluster_id", "inner"), units)


def _levels(_: Store, arms: ClusterArms) -> pa.Table:
    return to_arrow(arms.frame).sort_by("number")


def levels_of_slots(arms: int, groups: int) -> Array:
    """Where a slot is `level * groups + group`. For each later day of entry, and each kind, as many follow."""
    return np.repeat(np.arange(arms + 1, dtype=np.int8), groups)


def _touches(profile: Profile, clusters: DataFrame) -> DataFrame:
    """A row for each unit and cluster that it touches, with that cluster's columns and the weight of its `ties`."""
    units = profile.weighted.withColumnRenamed("cluster_id", "own_cluster")
    pairs = units.selectExpr("*", "inline_outer(arrays_zip(touched, ties)) AS (cluster_id, tie)")
    return pairs.drop("touched", "ties").join(clusters, "cluster_id", "left")


def _with_slots(_: Store, profile: Profile, arms: ClusterArms, groups: int, entry: EntryDays | None) -> DataFrame:
    log.info("building the exposure")
    clusters, variant = arms.grouped(groups), "kind"
    if entry:
        clusters = join_ids(clusters, entry.frame.withColumnRenamed("unit_id", "cluster_id"), "cluster_id", "inner")
        variant = f"(kind * {entry.days} + int(entry))"
    slots = clusters.selectExpr(
        "cluster_id", f"int(({variant} * {arms.arms + 1} + level) * {groups} + `group`) AS home"
    )
    own = ["unit_id", "degree", "c", "interior", "strength", "inside"]
    units = (
        _touches(profile, slots)
        .groupBy(*own, F.col("own_cluster").alias("cluster_id"))
        .agg(F.expr("collect_list(if(tie IS NULL, NULL, struct(home, tie))) AS touches"))
        .selectExpr(*own, "cluster_id", "touches.home AS touched", "touches.tie AS ties")
    )
    return units.join(slots, "cluster_id", "inner")


def get_second_hop(profile: Profile, arms: ClusterArms, scheme: Scheme, store: Store, slot: str) -> Stored:
    """`unit_id`; `share2_<a>`, the neighbours' mean share of neighbours in arm a; and `lonely2`, the share of them
    who have no neighbours. With unequal chances, `expected2_<a>` is the mean of `share2_<a>` over all draws."""
    by_kind = [scheme.chances_by_kind] if scheme.has_unequal_chances else []
    return cached(store, f"{slot}/second-hop", AsTable, _second_hop, profile, arms, *by_kind, version=8)


def _second_hop(
    store: Store, profile: Profile, arms: ClusterArms, by_kind: Sequence[Sequence[float]] = ()
) -> DataFrame:
    log.info("building the second hop")
    of_touch = {f"share2_{arm}": f"int(level = {arm})" for arm in range(arms.arms)}
    for arm, chances in enumerate(zip(*by_kind, strict=True)):
        of_touch[f"expected2_{arm}"] = f"array({', '.join(f'{each!r}D' for each in chances)})[kind]"
    shares = (F.expr(f"sum(coalesce(tie * {sql}, 0D)) / strength AS own_{name}") for name, sql in of_touch.items())
    first_hop = _touches(profile, arms.grouped(1)).groupBy("unit_id", "strength", "degree").agg(*shares)
    means = {name: f"own_{name}" for name in of_touch} | {"lonely2": "double(degree = 0)"}
    return profile.with_means(store.cache(first_hop), means).select("unit_id", *means)
