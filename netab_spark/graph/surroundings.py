"""What each unit's neighbours were like before the start, and how far the clusters around it reach."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.graph.covariates import Covariates
from netab_spark.graph.neighbours import Neighbours
from netab_spark.inference.unit import GRAPH_TRAITS
from netab_spark.tables.fingerprint import digest
from netab_spark.tables.frames import join_ids
from netab_spark.tables.store.store import Stored

log = logging.getLogger(__name__)

REVISION = 1


class Before(NamedTuple):
    """The series' pre-experiment values."""

    frame: Callable[[], DataFrame]
    """`unit_id` and `pre<i>`."""
    definition: str
    content: str


def get_surroundings(neighbours: Neighbours, covariates: Covariates, before: Before | None) -> Stored:
    """`unit_id`, the GRAPH_TRAITS, `near_x_<i>` and `near_pre<i>`. Like experiments share the table."""
    profile, store = neighbours.profile, neighbours.store
    if not (covariates.features or before):
        return _get_graph_traits(neighbours)
    slot = f"{profile.slot}/surroundings-{digest(covariates.features, before and before.definition)}"
    made_from = [profile.stored.fingerprint, *([covariates.key] if covariates.features else [])]
    key = digest(REVISION, slot, made_from, before and before.content) if all(made_from) else None
    if stored := store.get(slot, key):
        return stored
    units = _get_graph_traits(neighbours).frame
    means: dict[str, str] = {}
    log.info("averaging over each unit's neighbours")
    if covariates.features:
        units = join_ids(units, covariates.frame, "unit_id", "left")
        means |= {f"near_x_{index}": f"x_{index}" for index in range(len(covariates.features))}
    if before:
        values = before.frame()
        units = join_ids(units, values, "unit_id", "left")
        means |= {f"near_{name}": name for name in values.columns if name != "unit_id"}
    units = store.cache(units)
    return store.put(
        slot, key, neighbours.with_means(units, means).select("unit_id", *GRAPH_TRAITS, *means), lambda _: {}
    )


def _get_graph_traits(neighbours: Neighbours) -> Stored:
    profile, store = neighbours.profile, neighbours.store
    slot, key = (
        f"{profile.slot}/surroundings",
        profile.stored.fingerprint and digest(REVISION, profile.stored.fingerprint),
    )
    if stored := store.get(slot, key):
        return stored
    log.info("working out each unit's surroundings")
    shares = profile.weighted.selectExpr("strength", "inline(arrays_zip(touched, ties)) AS (cluster_id, tie)")
    charges = shares.selectExpr("cluster_id", "tie / strength AS charge")
    reaches = charges.union(profile.frame.selectExpr("cluster_id", "1D")).groupBy("cluster_id")
    units = profile.weighted.select("unit_id", "cluster_id", "degree", "strength").join(
        reaches.agg(F.sum("charge").alias("reach")), "cluster_id", "inner"
    )
    near = neighbours.with_means(store.cache(units), {"near_log_degree": "log1p(degree)", "near_reach": "reach"})
    far = neighbours.with_means(store.cache(near), {"far_log_degree": "near_log_degree"})
    return store.put(slot, key, far.select("unit_id", *GRAPH_TRAITS, "strength"), lambda _: {})
