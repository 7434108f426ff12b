"""`netab assign`: each cluster's arm from a salted hash of its id."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import closing
from functools import reduce
from itertools import accumulate, pairwise
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netab_spark.cache.store import Store
from netab_spark.config.model import Config
from netab_spark.config.phases import Phase
from netab_spark.errors import ConfigError, InputError
from netab_spark.graph.population import checked_members
from netab_spark.io.frames import join_ids
from netab_spark.io.sources.base import Source
from netab_spark.io.sources.find import Tables
from netab_spark.units.assignments import Assignments, get_arms
from netab_spark.units.listing import ALWAYS, Listed

HEX_DIGITS = 13
"""52 bits, which a double holds exactly."""


def intervals(chances: Mapping[str, float], control: str) -> list[tuple[float, float, str]]:
    """Each arm's parts of [0, 1), laid out so that an arm whose chance is raised keeps what it had.

    Every arm has an equal home, which it fills from the left. What does not fit goes to the unused right
    ends of the other homes. The control comes last in every respect, since it is what gives way in a ramp.
    """
    arms = [*sorted(set(chances) - {control}), control]
    width = 1 / len(arms)
    parts = [(index * width, index * width + min(chances[arm], width), arm) for index, arm in enumerate(arms)]
    free = [[used, (index + 1) * width] for index, (_, used, _) in enumerate(parts)]
    for arm in arms:
        needed = chances[arm] - width
        for gap in free:
            if (taken := min(needed, gap[1] - gap[0])) > 0:
                parts.append((gap[1] - taken, gap[1], arm))
                gap[1] -= taken
                needed -= taken
    return parts


def assign(clusters: DataFrame, config: Config) -> DataFrame:
    """`cluster_id` and `arm` in the first phase; the arm is null for a cluster that gets none."""
    draw = _draw(config, "")
    arms = [F.when((draw >= low) & (draw < high), arm) for low, high, arm in intervals(config.arms, config.control)]
    return clusters.select("cluster_id", F.coalesce(*arms).alias("arm"))


def _draw(config: Config, step: str) -> Column:
    salted = F.concat(F.lit(f"{config.salt or config.experiment}\n{step}"), F.col("cluster_id").cast("string"))
    return F.conv(F.substring(F.sha2(salted, 256), 1, HEX_DIGITS), 16, 10).cast("double") / 16.0**HEX_DIGITS


def step_up(clusters: DataFrame, config: Config, before: Phase, after: Phase) -> DataFrame:
    """The next phase's arms. Only clusters of the control, or with no arm, move; each arm ends up with its chance."""
    old, new = ({**phase.arms, None: 1 - sum(phase.arms.values())} for phase in (before, after))
    growth = {arm: round(new.get(arm, 0) - old.get(arm, 0), 12) for arm in old | new}
    if growth[None] > 0 or any(growth[arm] < 0 for arm in before.arms if arm != config.control):
        raise ConfigError(
            f"phases.{before.number - 1}.arms: `netab assign` keeps a treated cluster treated and an assigned one "
            "assigned, so only the control's chance can fall; write this step's rows yourself"
        )
    gains = {arm: gain for arm, gain in sorted(growth.items(), key=str) if gain > 0}
    draw, arm = _draw(config, f"phase {after.number}\n"), F.col("arm")
    for giver in (each for each in growth if growth[each] < 0):
        leaving = -growth[giver] / old[giver]
        ends = [leaving * total / sum(gains.values()) for total in accumulate(gains.values())]
        for taker, end in reversed(list(zip(gains, ends, strict=True))):
            arm = F.when(F.col("arm").eqNullSafe(F.lit(giver)) & (draw < end), taker).otherwise(arm)
    return clusters.select("cluster_id", arm.alias("arm"))


def write_assignments(config: Config, tables: Tables, *, force: bool = False) -> list[dict[str, Any]]:
    """Every phase's rows; or, for a table that lacks the last steps of the ramp, those steps after its own rows."""
    target, timeline = tables["assignments"], config.timeline
    target.check_writable(force=True)
    written = _phases_written(target, config) if config.phases and target.exists() and not force else 0
    target.check_writable(force=force or 0 < written < len(timeline))
    members, _ = checked_members(tables.eligible_units() if config.by_unit else tables["clusters"])
    sizes = members.groupBy("cluster_id").count()
    with closing(Store()) as store:
        start = timeline[max(written, 1) - 1]
        arms = _in_force(target, config, start, members, store) if written else assign(sizes, config)
        drawn = {} if written else {1: arms}
        for before, after in pairwise(timeline[start.number - 1 :]):
            drawn[after.number] = arms = store.cache(step_up(arms, config, before, after))
        summary = [row for number, each in drawn.items() for row in _summary(each, sizes, config, timeline[number - 1])]
        dated = [each.withColumn("from_date", F.lit(timeline[number - 1].start)) for number, each in drawn.items()]
        rows = reduce(lambda left, right: left.unionByName(right), dated).where("arm IS NOT NULL")
        if written:
            target.replace(_after_own_rows(Listed.of(target, config, start), rows, members), {})
        else:
            rows = rows.withColumnRenamed("cluster_id", "unit_id") if config.by_unit else rows
            target.write(rows if config.phases else rows.drop("from_date"))
    return summary


def _phases_written(target: Source, config: Config) -> int:
    """The number of the last phase at whose start the table has rows."""
    listed = Listed.of(target, config, config.timeline[0])
    days = {row[0] for row in listed.table.frame.select(listed.dates.day.cast("string")).distinct().collect()}
    return max((phase.number for phase in config.timeline if str(phase.start) in days), default=1)


def _in_force(target: Source, config: Config, phase: Phase, members: DataFrame, store: Store) -> DataFrame:
    arms = get_arms(Assignments(target, members), config, phase, store, "arms")
    if step := arms.undeclared_step(phase.last):
        raise InputError(
            f"assignments: {step[1]:,} {config.randomized_by}s change their arm on {step[0]}, which `phases` lacks"
        )
    return arms.frame.select("cluster_id", F.get(F.array(*map(F.lit, phase.arms)), F.col("level")).alias("arm"))


def _after_own_rows(listed: Listed, rows: DataFrame, members: DataFrame) -> DataFrame:
    """The table's rows with all their columns, then the new ones, by unit if the table's are."""
    table = listed.table
    names = {name: table.own_name(name) for name in ("unit_id", "cluster_id", "arm") if table.has(name)}
    names["from_date"] = table.own_name("from_date") if table.has("from_date") else "from_date"
    since = F.nullif(listed.dates.day, F.expr(ALWAYS))
    own = table.frame.withColumn(names["from_date"], since).drop(*set(table.frame.columns) - {*table.columns})
    if "unit_id" in listed.keys:
        rows = join_ids(rows, members, "cluster_id", "inner")
    cells = [
        F.col(name).cast(own.schema[names[name]].dataType).alias(names[name]) for name in names if name in rows.columns
    ]
    return own.unionByName(rows.select(*cells), allowMissingColumns=True)


def _summary(arms: DataFrame, sizes: DataFrame, config: Config, phase: Phase) -> list[dict[str, Any]]:
    counts = join_ids(arms, sizes, "cluster_id", "inner").groupBy("arm").agg(F.count("*"), F.sum("count")).collect()
    found = {arm: {"clusters": clusters, "units": units} for arm, clusters, units in counts}
    key = {"phase": phase.number} if config.phases else {}
    names = [*phase.arms, *([None] if None in found else [])]
    return [key | {"arm": arm} | found.get(arm, {"clusters": 0, "units": 0}) for arm in names]
