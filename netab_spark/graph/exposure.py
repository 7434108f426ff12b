"""An experiment's exposure: each unit's arm, its neighbours' arms, and whether it is clean."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from netab_spark.config.model import Config
from netab_spark.graph.assignments import ClusterArms
from netab_spark.graph.covariates import read_covariates, uses_covariates
from netab_spark.graph.groups import group_count
from netab_spark.graph.profile import Profile
from netab_spark.tables.contracts.rules import Health, enforce
from netab_spark.tables.fingerprint import digest
from netab_spark.tables.frames import join_ids
from netab_spark.tables.sources.find import Tables
from netab_spark.tables.store.store import Store, Stored

log = logging.getLogger(__name__)

UNIT_SETS = {"arm": "true", "clean": "clean", "interior": "interior"}
REVISION = 5
"""Raise this when the exposure's columns change, so that stored ones are built again."""


@dataclass(frozen=True)
class Exposure:
    """`stored.frame` has one row for each unit and segment that it is in; segment 0 is everyone."""

    stored: Stored
    inputs: dict[str, str | None]
    slot: str
    """Where the sums over these units are stored."""

    @property
    def features(self) -> list[str]:
        return list(self.stored.facts["features"])

    @property
    def segments(self) -> list[str]:
        return list(self.stored.facts["segments"])

    @property
    def groups(self) -> int:
        return int(self.stored.facts["groups"])

    @property
    def rows(self) -> int:
        return sum(level["arm_units"] for level in self.stored.facts["census"].values())

    @property
    def reach_size(self) -> int:
        """The length of all rows' `reach_groups` together."""
        return sum(level["reach_size"] for level in self.stored.facts["census"].values())

    @property
    def everyone(self) -> DataFrame:
        return self.stored.frame.where("segment = 0")

    def census(self, segment: int, level: int) -> dict[str, int]:
        """`<set>_units`, `<set>_clusters` and `<set>_groups` for the sets `arm`, `clean` and `interior`;
        the `largest` cluster's size; and the `deepest` c of a clean unit. Empty if there are no units."""
        return dict(self.stored.facts["census"].get(f"{segment}/{level}", {}))

    def health(self) -> list[Health]:
        evidence = self.stored.facts["evidence"]
        return [row for table, found in evidence.items() if found for row in enforce(table, found)]


def get_exposure(
    config: Config, tables: Tables, profile: Profile, arms: ClusterArms, store: Store, slot: str
) -> Exposure:
    names = ["assignments", *(["covariates"] if uses_covariates(config, tables) else [])]
    inputs = profile.inputs | {name: tables[name].fingerprint for name in names}
    network = config.network
    settings = (REVISION, arms.arms, network.hops, network.covariates, config.segments)
    made_from = (profile.stored.fingerprint, arms.checksum, inputs.get("covariates"))
    key = digest(made_from, settings) if all(inputs.values()) else None
    stored = store.get(f"{slot}/exposure", key)
    if stored is None:
        log.info("%s: building the exposure", config.experiment)
        covariates = read_covariates(config, tables, profile.frame.select("unit_id"), store)
        groups = group_count(arms.clusters, len(covariates.segments))
        units = _one_hop(profile, arms, groups)
        if network.hops == 2:
            units = _two_hops(store.cache(units), tables, profile, arms.arms)
        if "covariates" in inputs:
            units = join_ids(units, covariates.frame, "unit_id", "inner").withColumn("segment", F.explode("segments"))
        else:
            units = units.withColumn("segment", F.lit(0))
        facts = {
            "features": covariates.features,
            "segments": covariates.segments,
            "groups": groups,
            "evidence": {"covariates": covariates.evidence},
        }
        frame = with_clean_in_cluster(units.drop("segments"))
        stored = store.put(f"{slot}/exposure", key, frame, lambda built: facts | {"census": take_census(built)})
    return Exposure(stored, inputs, slot)


def with_group(clusters: DataFrame, groups: int) -> DataFrame:
    rank = F.row_number().over(Window.orderBy(F.col("cluster_id").cast("string")))
    return clusters.withColumn("group", (rank - 1) % groups)


def with_clean_in_cluster(units: DataFrame) -> DataFrame:
    in_cluster = F.sum(F.col("clean").cast("int")).over(Window.partitionBy("cluster_id", "segment"))
    return units.withColumn("clean_in_cluster", in_cluster)


def _one_hop(profile: Profile, clusters: ClusterArms, groups: int) -> DataFrame:
    """Adds `level`, `group`, `clean`, `share1_<a>` (the share of the neighbours that have arm a) and
    `reach_groups` (the group of the unit's own cluster and of each that it touches) with `reach_shares` (that
    cluster's share of its neighbours). Shares are by weight, and `strength` is what they are divided by."""
    grouped, arms = with_group(clusters.frame, groups), range(clusters.arms)
    own = ["unit_id", "degree", "c", "interior", "inside", "strength", "strength_inside"]
    units = profile.weighted.withColumn("strength", F.expr("if(degree > 0, double(strength), 1D)"))
    touched = units.select(*own, F.col("cluster_id").alias("own_cluster"), F.inline_outer("touches"))
    weight = "weight" if "weight" in touched.columns else "neighbours"
    counted = (
        join_ids(touched, grouped, "cluster_id", "left")
        .groupBy(*own, F.col("own_cluster").alias("cluster_id"))
        .agg(
            *(F.expr(f"sum(if(level = {arm}, neighbours, 0)) AS n{arm}") for arm in arms),
            *(F.expr(f"sum(if(level = {arm}, {weight}, 0)) AS w{arm}") for arm in arms),
            F.expr(f"collect_list(if(level IS NULL, NULL, struct(`group`, {weight} / strength AS share))) AS reach"),
        )
    )
    clean = " OR ".join(f"(level = {arm} AND n{arm} = degree)" for arm in arms)
    return join_ids(counted, grouped, "cluster_id", "inner").selectExpr(
        *("unit_id", "cluster_id", "`group`", "level", "degree", "strength", "c", "interior"),
        "strength_inside / strength AS inside",
        f"{clean} AS clean",
        # Two arrays of numbers take a third of the memory of one array of structs.
        "if(inside > 0, reach.`group`, array_append(reach.`group`, `group`)) AS reach_groups",
        "if(inside > 0, reach.share, array_append(reach.share, 0D)) AS reach_shares",
        *(f"w{arm} / strength AS share1_{arm}" for arm in arms),
    )


def _two_hops(units: DataFrame, tables: Tables, profile: Profile, arms: int) -> DataFrame:
    """Adds `share2_<a>`: the neighbours' mean of `share1_<a>`."""
    edges, aligned = profile.ties.read(tables["edges"], units)
    assert aligned is not None
    theirs = aligned.selectExpr("unit_id AS dst", *(f"share1_{arm}" for arm in range(arms)))
    totals = (
        profile.ties.neighbours(edges)
        .join(theirs, "dst", "inner")
        .groupBy(F.col("src").alias("unit_id"))
        .agg(*(F.expr(f"sum(weight * share1_{arm}) AS share2_{arm}") for arm in range(arms)))
    )
    means = {f"share2_{arm}": F.expr(f"coalesce(share2_{arm}, 0D) / strength") for arm in range(arms)}
    return aligned.join(totals, "unit_id", "left").withColumns(means)


def take_census(built: DataFrame) -> dict[str, Any]:
    clusters = built.groupBy("segment", "level", "group", "cluster_id").agg(
        *(F.expr(f"count_if({flag}) AS {name}") for name, flag in UNIT_SETS.items()),
        F.expr("max(if(clean, c, 0)) AS deepest"),
        F.expr("sum(size(reach_groups)) AS reach_size"),
    )
    measures = {
        "units": "sum({0})",
        "clusters": "count_if({0} > 0)",
        "groups": "size(collect_set(if({0} > 0, `group`, NULL)))",
    }
    levels = clusters.groupBy("segment", "level").agg(
        *(F.expr(f"{sql.format(name)} AS {name}_{measure}") for name in UNIT_SETS for measure, sql in measures.items()),
        F.expr("max(arm) AS largest"),
        F.expr("max(deepest) AS deepest"),
        F.expr("sum(reach_size) AS reach_size"),
    )
    return {f"{row.segment}/{row.level}": row.asDict() for row in levels.collect()}
