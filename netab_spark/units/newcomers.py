"""The units that the assignments list and the clusters lack."""

from __future__ import annotations

import datetime as dt

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.cache.entries import AsTable
from netab_spark.cache.store import Store
from netab_spark.config.fields import NEWCOMERS
from netab_spark.errors import InputError
from netab_spark.io.frames import examples, join_ids, summarize
from netab_spark.units.assignments import numbered
from netab_spark.units.exposed_profile import Exposure, levels_of_slots
from netab_spark.units.listing import Listed
from netab_spark.units.lookup import LookupTable
from netab_spark.units.row_order import group_count, with_row_index
from netab_spark.validation.contracts import enforce


def of_newcomers(everyone: DataFrame, listed: Listed, date: dt.date, store: Store) -> tuple[Exposure, int]:
    """Each is a cluster of one with no neighbours. Also returns how many of them changed their arm in the phase."""
    if "unit_id" not in listed.keys:
        raise InputError("assignments: `network.newcomers` needs the newcomers listed by `unit_id`")
    unmatched = join_ids(listed.by_id("unit_id"), everyone.select("unit_id"), "unit_id", "anti")
    so_far = f"transform(filter(later, row -> row.since <= DATE '{date}'), row -> row.level)"
    held = F.expr(f"array_distinct(array_compact(concat(array(level), {so_far})))")
    arrived = store.cache(unmatched.select("unit_id", "two_arms", held.alias("held")))
    found = summarize(
        arrived,
        units=F.expr("count_if(size(held) > 0)"),
        newcomer_conflicts=F.expr("count_if(two_arms > 0)"),
        id_bytes=F.expr("sum(length(string(unit_id)))"),
        moved=F.expr("count_if(size(held) > 1)"),
        unknown_arms=F.expr(f"count_if(array_max(held) >= {len(listed.phase.arms)})"),
    )
    explain = {
        "newcomer_conflicts": lambda: f"such as {examples(arrived.where('two_arms > 0'), F.col('unit_id'))}",
        "unknown_arms": listed.unknown_arms,
    }
    enforce("assignments", found, explain)
    groups = max(group_count(found["units"]), 1)
    units = arrived.where("size(held) > 0").selectExpr("unit_id", "unit_id AS cluster_id", "array_min(held) AS level")
    alone = numbered(units).withColumn("c", F.lit(1))
    profile = alone.selectExpr(
        *("unit_id", f"level * {groups} + number % {groups} AS home"),
        *("0 AS degree", "c", "true AS interior", "0D AS inside", "1D AS strength"),
        *(f"cast(array() AS array<int>) AS {name}" for name in ("touched", "ties")),
    )
    row_indexes = AsTable(store, NEWCOMERS, key=None).write(with_row_index(alone, found["units"]))
    sizes, level = (found["units"], found["id_bytes"], 0, groups), levels_of_slots(len(listed.phase.arms), groups)
    return Exposure(LookupTable(NEWCOMERS, profile), row_indexes, *sizes, level), found["moved"]
