"""What each unit's neighbours were like before the start, how far the clusters around it reach, and its community."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from typing import NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.cache.entries import AsTable
from netab_spark.cache.keys import cached
from netab_spark.cache.store import Store, Stored
from netab_spark.fingerprint import digest
from netab_spark.graph.profile import Profile
from netab_spark.inference.communities import COMMUNITY
from netab_spark.inference.unit import GRAPH_TRAITS
from netab_spark.io.frames import join_ids
from netab_spark.io.join_hints import hashed

log = logging.getLogger(__name__)


class Averaged(NamedTuple):
    """Columns whose mean over each unit's neighbours is wanted."""

    frame: Callable[[], DataFrame]
    """With `unit_id`."""
    columns: Sequence[str]
    definition: str
    content: str | None

    @property
    def cache_key(self) -> tuple[str, str] | None:
        return (self.definition, self.content) if self.content else None


def get_graph_traits(profile: Profile, store: Store) -> Stored:
    """`unit_id` and the GRAPH_TRAITS."""
    return cached(store, f"{profile.slot}/surroundings", AsTable, _traits, profile, version=1)


def get_surroundings(profile: Profile, averaged: Sequence[Averaged], store: Store) -> Stored:
    """`unit_id`, the GRAPH_TRAITS, and `near_<column>`. Like experiments share the table."""
    slot = f"{profile.slot}/surroundings-{digest([each.definition for each in averaged])}"
    return cached(store, slot, AsTable, _with_means, profile, averaged, version=2)


def get_communities(profile: Profile, store: Store) -> Stored:
    """`unit_id`, and the label of its COMMUNITY."""
    return cached(store, f"{profile.slot}/communities", AsTable, _communities, profile, version=1)


def _with_means(store: Store, profile: Profile, averaged: Sequence[Averaged]) -> DataFrame:
    log.info("averaging over each unit's neighbours")
    units = get_graph_traits(profile, store).frame
    for each in averaged:
        units = join_ids(units, each.frame().select("unit_id", *each.columns), "unit_id", "left")
    means = {f"near_{name}": name for each in averaged for name in each.columns}
    return profile.with_means(store.cache(units), means).select("unit_id", *GRAPH_TRAITS, *means)


def _traits(store: Store, profile: Profile) -> DataFrame:
    log.info("working out each unit's surroundings")
    shares = profile.weighted.selectExpr("strength", "inline(arrays_zip(touched, ties)) AS (cluster_id, tie)")
    charges = shares.selectExpr("cluster_id", "tie / strength AS charge")
    reaches = charges.union(profile.frame.selectExpr("cluster_id", "1D")).groupBy("cluster_id")
    units = profile.weighted.select("unit_id", "cluster_id", "degree", "strength").join(
        reaches.agg(F.sum("charge").alias("reach")), "cluster_id", "inner"
    )
    near = profile.with_means(store.cache(units), {"near_log_degree": "log1p(degree)", "near_reach": "reach"})
    far = profile.with_means(store.cache(near), {"far_log_degree": "near_log_degree"})
    return far.select("unit_id", *GRAPH_TRAITS, "strength")


def _communities(store: Store, profile: Profile) -> DataFrame:
    """Two rounds of label propagation (Raghavan, Albert and Kumara, 2007). A unit first takes the highest degree among
    itself and its neighbours, and then the label that most of them have, or the higher of two such."""
    log.info("finding the communities")

    def of_neighbours(units: DataFrame) -> DataFrame:
        return profile.beside_neighbours(units.selectExpr("unit_id AS neighbour", "label AS theirs"))

    def relabelled(units: DataFrame, found: DataFrame, sql: str) -> DataFrame:
        return join_ids(units, hashed(found, profile.units), "unit_id", "left").selectExpr("unit_id", f"{sql} AS label")

    degrees = profile.frame.selectExpr("unit_id", "degree AS label")
    highest = of_neighbours(degrees).groupBy("unit_id").agg(F.max("theirs").alias("theirs"))
    first = store.cache(relabelled(degrees, highest, "greatest(label, theirs)"))
    votes = of_neighbours(first).groupBy("unit_id", "theirs").count()
    commonest = votes.groupBy("unit_id").agg(F.expr("max(struct(count, theirs)).theirs AS theirs"))
    return relabelled(first, commonest, "coalesce(theirs, label)").withColumnRenamed("label", COMMUNITY)
