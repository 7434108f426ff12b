"""The rows of the assignments table, and the arm that they give each id in a phase."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from netab_spark.config.model import Config
from netab_spark.config.phases import Phase
from netab_spark.io.frames import examples, join_ids
from netab_spark.io.reading.column_types import ColumnType
from netab_spark.io.reading.days import read_days, read_instants
from netab_spark.io.reading.table import Table
from netab_spark.io.sources.base import Source

ALWAYS = "DATE '1900-01-01'"
SUMMED = ("unknown_arms", "null", "repeated", "unknown_ids")


@dataclass(frozen=True)
class RowDates:
    table: Table
    column: str | None

    @staticmethod
    def of(table: Table, *, are_entries: bool) -> RowDates:
        """Only the assignments of a test by unit may be a log."""
        names = ("from_date", "date", "timestamp") if are_entries else ("from_date",)
        mapped = (name for name in names if name in table.spec.columns)
        return RowDates(table, next(mapped, None) or next(filter(table.has, names), None))

    @property
    def is_log(self) -> bool:
        return self.column in ("date", "timestamp")

    @property
    def day(self) -> Column:
        """A row with none has held from before the start."""
        if self.column is None:
            return F.expr(ALWAYS)
        table = self.table
        day = read_days(table, table.zone, lambda _: None).key if self.is_log else _dates(table, self.column)
        return F.coalesce(day, F.expr(ALWAYS))

    def first_day(self, phase: Phase) -> dt.date | None:
        """Of the rows that count. A ramp moves some units, and a log shows that only of those who come back. So a
        later phase has just the units that it sees: the rest would fill its control with the least active."""
        return phase.start if self.is_log and phase.number > 1 else None

    @property
    def instant(self) -> Column:
        found = read_instants(self.table) if self.is_log else None
        return F.lit(None).cast("long") if found is None else found


class PhaseInRamp(NamedTuple):
    phase: Phase
    timeline: Sequence[Phase]
    through: dt.date | None = None
    """Later rows are left out."""

    @property
    def cache_key(self) -> object:
        """It begins with the version of the stored arms."""
        names = [list(each.arms) for each in (self.phase, *self.timeline)]
        return 2, self.phase.start, self.phase.last, names, *filter(None, [self.through])


class Listed:
    """The rows of the assignments table. A row holds from its day until the next row with its id."""

    def __init__(self, source: Source, step: PhaseInRamp, has_newcomers: bool, by_unit: bool) -> None:
        self.table, self.phase, self.by_unit, self._has_newcomers = source.open(), step.phase, by_unit, has_newcomers
        self.dates, self._through = RowDates.of(self.table, are_entries=by_unit), step.through
        mapped = source.spec.columns
        lists_units = self.table.has("unit_id") and ("unit_id" in mapped or "cluster_id" not in mapped)
        self.keys = ["unit_id" if lists_units or by_unit else "cluster_id"]
        if has_newcomers and self.table.has("unit_id") and self.table.has("cluster_id"):
            self.keys = ["unit_id", "cluster_id"]
        self.arms = list(dict.fromkeys(arm for each in (step.phase, *step.timeline) for arm in each.arms))
        """The phase's own come first."""

    @staticmethod
    def of(source: Source, config: Config, phase: Phase) -> Listed:
        return Listed(source, PhaseInRamp(phase, config.timeline), config.network.newcomers, config.units_draw)

    def by_id(self, key: str) -> DataFrame:
        """For each id: its `level` at the phase's start, its `later` rows in the phase, and counts of faults."""
        table, phase = self.table, self.phase
        if len(self.keys) == 2:
            has_unit = table.id("unit_id").isNotNull()
            table = table.where(has_unit if key == "unit_id" else ~has_unit)
        level = table.place_among("arm", self.arms)
        rows = table.frame.select(
            table.id(key).alias(key),
            self.dates.day.alias("since"),
            level.alias("level"),
            self.dates.instant.alias("time"),
        )
        rows = rows.where(f"since <= DATE '{self._through}'") if self._through else rows
        if first_day := self.dates.first_day(phase):
            rows = rows.where(f"since >= DATE '{first_day}'")
        # Without times, nothing shows which of a day's arms came first, so chance decides.
        first = f"min_by(level, coalesce(time, xxhash64(string({key}), level)))"
        measures = [
            "count(*) AS rows",
            f"{first} AS level",
            "min(level) != max(level) AS mixed",
            "count(level) AS named",
        ]
        by_day = rows.repartition(key).groupBy(key, "since").agg(*map(F.expr, measures))
        is_held, is_later = (
            f"since <= DATE '{phase.start}'",
            f"since > DATE '{phase.start}' AND since <= DATE '{phase.last}'",
        )
        ids = by_day.groupBy(key).agg(
            F.expr(f"max_by(struct(since, level, mixed), if({is_held}, since, NULL)) AS held"),
            F.expr(f"collect_list(if({is_later}, struct(since, level, mixed), NULL)) AS later"),
            F.expr("count_if(mixed) AS two_arms"),
            F.expr("sum(rows) AS rows"),
            F.expr("sum(rows - 1) AS repeated"),
            F.expr("sum(rows - named) AS unknown_arms"),
        )
        ids = (
            self._first_seen(ids)
            if self.by_unit
            else ids.withColumns({"level": F.col("held.level"), "settled": F.col("held.since")})
        )
        return ids.withColumn(
            "later", F.expr("transform(later, row -> named_struct('since', row.since, 'level', row.level))")
        )

    def _first_seen(self, units: DataFrame) -> DataFrame:
        """A unit keeps the first arm that it has in the phase. A log's sighting before the start stands only until
        there is a later one, so it leaves the arm not yet `settled`."""
        is_earlier = f"held.since < DATE '{self.phase.start}'" if self.dates.is_log else "false"
        seen = f"array_sort(if(held IS NULL OR {is_earlier}, later, array_append(later, held)))"
        return units.withColumn("seen", F.expr(seen)).withColumns(
            {
                "level": F.expr("coalesce(get(seen, 0).level, held.level)"),
                "settled": F.expr("get(seen, 0).since"),
                "two_arms": F.expr("int(exists(seen, row -> row.mixed OR row.level != get(seen, 0).level))"),
            }
        )

    def by_cluster(self, members: DataFrame) -> DataFrame:
        """`by_id`, gathered for each cluster. One more row, with no cluster, counts the ids that are not members."""
        matched = reduce(
            lambda left, right: left.unionByName(right), (self._matched(key, members) for key in self.keys)
        )
        return matched.groupBy("cluster_id").agg(
            F.min("level").alias("level"),
            F.max("level").alias("highest"),
            F.min("settled").alias("settled"),
            F.expr("array_distinct(flatten(collect_list(later))) AS later"),
            *(F.sum(name).alias(name) for name in (*SUMMED, "two_arms", "unlisted")),
        )

    def _matched(self, key: str, members: DataFrame) -> DataFrame:
        known = members.select("unit_id", "cluster_id") if key == "unit_id" else members.select(key).distinct()
        known = known.selectExpr(key, "cluster_id AS owner")
        is_unknown = f"owner IS NULL AND {key} IS NOT NULL"
        return join_ids(known, self.by_id(key), key, "full").selectExpr(
            *("owner AS cluster_id", "level", "settled", "later", "two_arms", "repeated"),
            # An arm of another phase is as unknown as any, while it is in force.
            f"unknown_arms + if(level >= {len(self.phase.arms)}, 1, 0) AS unknown_arms",
            f"if({key} IS NULL, rows, 0) AS `null`",
            f"int({'false' if key == 'unit_id' and self._has_newcomers else is_unknown}) AS unknown_ids",
            f"int({'rows IS NULL' if len(self.keys) == 1 else 'false'}) AS unlisted",
        )

    def unknown_arms(self) -> str:
        unknown = self.table.frame.where(self.table.place_among("arm", list(self.phase.arms)).isNull())
        return f"such as {examples(unknown, self.table.raw('arm'))}; the arms are {', '.join(self.phase.arms)}"


def _dates(table: Table, name: str) -> Column:
    if isinstance(table.kind(name), T.TimestampType):
        return table.read(table.field(name), ColumnType.DATE).cast("date")
    if isinstance(table.kind(name), T.DateType | T.TimestampNTZType | T.NullType):
        return table.raw(name).cast("date")
    return table.times(table.field(name)).date
