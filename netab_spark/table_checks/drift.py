"""Whether the clusters still hold the interactions that happen during the experiment."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterator

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.cache.incremental import resume
from netab_spark.cache.store import Store
from netab_spark.config.model import Config
from netab_spark.fingerprint import Fingerprint, Unsure, combined
from netab_spark.graph.edges import PLAIN, Ties
from netab_spark.graph.profile import Profile
from netab_spark.io.frames import join_ids
from netab_spark.io.sources.base import Source
from netab_spark.table_checks.context import WithTables
from netab_spark.validation.contracts import Health, enforce

KEPT = 0.75
"""The graph has drifted if the share within clusters has fallen below this much of what it was."""
_SUMS = {
    "between": "if(of_src IS NULL OR of_dst IS NULL, 0D, weight)",
    "within": "if(of_src = of_dst, weight, 0D)",
    "null_dates": "double(day IS NULL)",
}


def check(context: WithTables) -> Iterator[Health]:
    experiment, profile = context.inputs.experiment, context.inputs.experiment.profile
    if "current_edges" in experiment.tables:
        source = experiment.tables["current_edges"]
        found = _interactions(source, context.config, context.analysis.date, profile, experiment.store)
        yield _drift(*found, profile.share_within or 0.0)


def _drift(within: float, between: float, before: float) -> Health:
    if not between:
        detail = "No row of current_edges so far joins two units of the population. Do its ids and dates match?"
        return Health("graph_drift", "warn", None, detail)
    now = within / between
    detail = f"{now:.1%} of current interactions stay within a cluster, against {before:.1%} of the edges."
    if now >= KEPT * before:
        return Health("graph_drift", "pass", now, f"{detail} The clusters still fit.")
    advice = (
        " netab does not see the influence that passes along the new ties, so control and treatment mix more than it "
        "allows for. An effect that spreads will be larger at launch than shown; one that takes from others, smaller. "
        "Trust a verdict only where that would not reverse it. Cluster again on recent edges before the next "
        "experiment, not during this one."
    )
    return Health("graph_drift", "warn", now, detail + advice)


def _interactions(source: Source, config: Config, date: dt.date, profile: Profile, store: Store) -> tuple[float, float]:
    """The weight of those from the start through this date: within a cluster, and between any two members."""
    start = config.start_date
    table = source.open((), start)
    ties = Ties(profile.ties.weight) if profile.ties.weight and table.has(profile.ties.weight) else PLAIN
    days = source.days(table, config.timezone) if table.has("date") or table.has("timestamp") else None

    def fingerprint(last: dt.date) -> Fingerprint:
        version = source.fingerprint_of_days(table, days, start, last) if days else source.quick_fingerprint
        clusters = profile.inputs["clusters"] or Unsure("the clusters are a DataFrame")
        return combined(version, clusters, start, config.timezone, ties.weight)

    def extend(first: dt.date, earlier: DataFrame | None) -> DataFrame:
        day = days.offset(start, first, date) if days else F.lit(0)
        rows = ties.rows(table.where(days.between(first, date)) if days else table, day.alias("day"))
        rows = rows.where("string(src) != string(dst)")
        for end in ("src", "dst"):
            rows = join_ids(rows, profile.frame.selectExpr(f"unit_id AS {end}", f"cluster_id AS of_{end}"), end, "left")
        rows = rows.selectExpr(*(f"{sql} AS `{name}`" for name, sql in _SUMS.items()))
        rows = rows if earlier is None else rows.unionByName(earlier)
        return rows.agg(*(F.coalesce(F.sum(name), F.lit(0.0)).alias(name) for name in _SUMS))

    slot = f"experiments/{config.key}/drift"
    sums = resume(store, slot, start, date if days else start, fingerprint, extend).frame.collect()[0]
    enforce("current_edges", {"null_dates": sums["null_dates"]})
    return sums["within"], sums["between"]
