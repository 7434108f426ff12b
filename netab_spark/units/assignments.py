"""Each cluster's arm in a phase, from assignments by cluster or by unit."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql import types as T

from netab_spark.cache.entries import AsTable, Described
from netab_spark.cache.keys import cached
from netab_spark.cache.store import Store, Stored
from netab_spark.config.model import Config
from netab_spark.config.phases import Phase
from netab_spark.fingerprint import digest
from netab_spark.io.frames import examples, join_ids, summarize
from netab_spark.io.reading.column_types import ColumnType
from netab_spark.io.reading.table import Table
from netab_spark.io.sources.base import Source
from netab_spark.validation.contracts import Health, enforce

MOST_SORTED = 250_000
ALWAYS = "DATE '1900-01-01'"
_ASSIGNED = "cluster_id IS NOT NULL AND level IS NOT NULL"
_CONFLICTED = "cluster_id IS NOT NULL AND (level != highest OR two_arms > 0)"
_SUMMED = ("unknown_arms", "null", "repeated", "unknown_ids")


class Assignments(NamedTuple):
    source: Source
    members: DataFrame
    """`unit_id` and `cluster_id`."""
    cache_key: str | None = None
    """The fingerprint of both."""


class PhaseInRamp(NamedTuple):
    phase: Phase
    timeline: Sequence[Phase]

    @property
    def cache_key(self) -> object:
        """It begins with the version of the stored arms."""
        return 2, self.phase.start, self.phase.last, [list(each.arms) for each in (self.phase, *self.timeline)]


class Listed:
    """The rows of the assignments table. A row holds from its day until the next row with its id."""

    def __init__(self, source: Source, step: PhaseInRamp, has_newcomers: bool, by_unit: bool) -> None:
        self.table, self.phase, self.by_unit, self._has_newcomers = source.open(), step.phase, by_unit, has_newcomers
        mapped = source.spec.columns
        lists_units = self.table.has("unit_id") and ("unit_id" in mapped or "cluster_id" not in mapped)
        self.keys = ["unit_id" if lists_units or by_unit else "cluster_id"]
        if has_newcomers and self.table.has("unit_id") and self.table.has("cluster_id"):
            self.keys = ["unit_id", "cluster_id"]
        self.arms = list(dict.fromkeys(arm for each in (step.phase, *step.timeline) for arm in each.arms))
        """The phase's own come first."""

    @staticmethod
    def of(source: Source, config: Config, phase: Phase) -> Listed:
        return Listed(source, PhaseInRamp(phase, config.timeline), config.network.newcomers, config.by_unit)

    @property
    def since(self) -> Column:
        """The row's day. A row with none has held from before the start."""
        always = F.expr(ALWAYS)
        return F.coalesce(_dates(self.table, "from_date"), always) if self.table.has("from_date") else always

    def by_id(self, key: str) -> DataFrame:
        """For each id: its `level` at the phase's start, its `later` rows in the phase, and counts of faults."""
        table, phase = self.table, self.phase
        if len(self.keys) == 2:
            has_unit = table.id("unit_id").isNotNull()
            table = table.where(has_unit if key == "unit_id" else ~has_unit)
        level = table.place_among("arm", self.arms)
        rows = table.frame.select(table.id(key).alias(key), self.since.alias("since"), level.alias("level"))
        measures = ["count(*) AS rows", "min(level) AS level", "max(level) AS highest", "count(level) AS named"]
        by_day = rows.repartition(key).groupBy(key, "since").agg(*map(F.expr, measures))
        is_later = f"since > DATE '{phase.start}' AND since <= DATE '{phase.last}'"
        return by_day.groupBy(key).agg(
            F.expr(f"max_by(level, if(since <= DATE '{phase.start}', since, NULL)) AS level"),
            F.expr(f"collect_list(if({is_later}, struct(since, level), NULL)) AS later"),
            F.expr("count_if(level != highest) AS two_arms"),
            F.expr("sum(rows) AS rows"),
            F.expr("sum(rows - 1) AS repeated"),
            F.expr("sum(rows - named) AS unknown_arms"),
        )

    def by_cluster(self, members: DataFrame) -> DataFrame:
        """`by_id`, gathered for each cluster. One more row, with no cluster, counts the ids that are not members."""
        matched = reduce(
            lambda left, right: left.unionByName(right), (self._matched(key, members) for key in self.keys)
        )
        return matched.groupBy("cluster_id").agg(
            F.min("level").alias("level"),
            F.max("level").alias("highest"),
            F.expr("array_distinct(flatten(collect_list(later))) AS later"),
            *(F.sum(name).alias(name) for name in (*_SUMMED, "two_arms", "unlisted")),
        )

    def _matched(self, key: str, members: DataFrame) -> DataFrame:
        known = members.select("unit_id", "cluster_id") if key == "unit_id" else members.select(key).distinct()
        known = known.selectExpr(key, "cluster_id AS owner")
        is_unknown = f"owner IS NULL AND {key} IS NOT NULL"
        return join_ids(known, self.by_id(key), key, "full").selectExpr(
            *("owner AS cluster_id", "level", "later", "two_arms", "repeated"),
            # An arm of another phase is as unknown as any, while it is in force.
            f"unknown_arms + if(level >= {len(self.phase.arms)}, 1, 0) AS unknown_arms",
            f"if({key} IS NULL, rows, 0) AS `null`",
            f"int({'false' if key == 'unit_id' and self._has_newcomers else is_unknown}) AS unknown_ids",
            f"int({'rows IS NULL' if len(self.keys) == 1 else 'false'}) AS unlisted",
        )

    def unknown_arms(self) -> str:
        unknown = self.table.frame.where(self.table.place_among("arm", list(self.phase.arms)).isNull())
        return f"such as {examples(unknown, self.table.raw('arm'))}; the arms are {', '.join(self.phase.arms)}"


@dataclass(frozen=True)
class ClusterArms:
    stored: Stored
    arms: int
    by_unit: bool = False

    @property
    def frame(self) -> DataFrame:
        """Every cluster's `cluster_id`, `number` and `level`: its arm's number, or the number of arms for none."""
        clusters = self.stored.frame.where("cluster_id IS NOT NULL")
        return clusters.selectExpr("cluster_id", "number", f"coalesce(level, {self.arms}) AS level")

    @property
    def clusters(self) -> int:
        return int(self.stored.facts["evidence"]["clusters"])

    @property
    def assigned(self) -> int:
        return int(self.stored.facts["evidence"]["assigned"])

    @property
    def share_assigned(self) -> float:
        return self.assigned / self.clusters

    @property
    def cache_key(self) -> str | None:
        """It stays the same when the table gains newcomers or a later step."""
        return self.stored.fingerprint and digest(self.stored.facts["checksum"], self.arms, self.by_unit)

    def undeclared_step(self, date: dt.date) -> tuple[str, int] | None:
        """The first day through this date on which clusters left their arm of the phase, and how many did."""
        return min(((day, n) for day, n in self.stored.facts["steps"].items() if day <= str(date)), default=None)

    def health(self) -> list[Health]:
        return enforce("assignments", self.stored.facts["evidence"])


def get_arms(tables: Assignments, config: Config, phase: Phase, store: Store, slot: str) -> ClusterArms:
    rules = PhaseInRamp(phase, config.timeline), config.network.newcomers, config.by_unit
    stored = cached(store, slot, AsTable, _read_arms, tables, *rules, version=None)
    return ClusterArms(stored, len(phase.arms), config.by_unit)


def _read_arms(_: Store, tables: Assignments, step: PhaseInRamp, has_newcomers: bool, by_unit: bool) -> Described:
    listed = Listed(tables.source, step, has_newcomers, by_unit)
    clusters = numbered(listed.by_cluster(tables.members), numbering_parts(tables.members.count()) if by_unit else 1)
    return Described(clusters, lambda built: _facts(built, listed))


def numbering_parts(units: int) -> int:
    """For a test by unit."""
    return units // MOST_SORTED + 1


def numbered(clusters: DataFrame, parts: int = 1) -> DataFrame:
    """Adds `number`, from 0 in the text order of the ids. In several `parts`, no task sorts them all, and the
    numbers have gaps."""
    text = F.col("cluster_id").cast("string")
    part = F.pmod(F.xxhash64(text), F.lit(parts)).cast("int") if parts > 1 else F.lit(0)
    order = (Window.partitionBy(part) if parts > 1 else Window).orderBy(text.asc_nulls_last())
    return clusters.withColumn("number", (F.row_number().over(order) - 1) * parts + part)


def _facts(clusters: DataFrame, listed: Listed) -> dict[str, Any]:
    conflicts = "unit_conflicts" if listed.by_unit else "conflicts"
    aggregates = {
        "clusters": "count(cluster_id)",
        "assigned": f"count_if({_ASSIGNED})",
        conflicts: f"count_if({_CONFLICTED})",
        "unlisted_units": f"sum(if({_ASSIGNED}, unlisted, 0))",
        **{name: f"sum(`{name}`)" for name in _SUMMED},
        "checksum": "bit_xor(if(cluster_id IS NULL, 0L, xxhash64(cluster_id, level)))",
        "later": "count_if(cluster_id IS NOT NULL AND size(later) > 0)",
    }
    evidence = summarize(clusters, **{name: F.expr(sql) for name, sql in aggregates.items()})
    checksum, has_later = evidence.pop("checksum"), evidence.pop("later")
    explain = {
        conflicts: lambda: f"such as {examples(clusters.where(_CONFLICTED), F.col('cluster_id'))}",
        "unknown_arms": listed.unknown_arms,
    }
    enforce("assignments", evidence, explain)
    return {"evidence": evidence, "checksum": checksum, "steps": _steps(clusters) if has_later else {}}


def _steps(clusters: DataFrame) -> dict[str, int]:
    """For each day inside the phase, the clusters that get another arm."""
    rows = clusters.where("cluster_id IS NOT NULL").selectExpr("cluster_id", "level", "inline(later) AS (since, moved)")
    days = rows.where("NOT moved <=> level").groupBy(F.col("since").cast("string")).agg(F.count_distinct("cluster_id"))
    return {row[0]: row[1] for row in days.collect()}


def _dates(table: Table, name: str) -> Column:
    if isinstance(table.kind(name), T.TimestampType):
        return table.read(table.field(name), ColumnType.DATE).cast("date")
    if isinstance(table.kind(name), T.DateType | T.TimestampNTZType | T.NullType):
        return table.raw(name).cast("date")
    return table.times(table.field(name)).date
