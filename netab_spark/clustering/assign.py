"""`netab assign`: writes the arms of every phase, as the config's scheme draws them."""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netab_spark.cache.store import Store
from netab_spark.clustering.lots import chosen, in_a_row, in_slice, intervals, stepped_up, with_lot
from netab_spark.config.model import Config
from netab_spark.config.phases import Phase
from netab_spark.config.schemes import SATURATION, Scheme
from netab_spark.errors import ConfigError, InputError
from netab_spark.graph.population import checked_members
from netab_spark.io.frames import index_in, join_ids
from netab_spark.io.sources.base import Source
from netab_spark.io.sources.find import Tables
from netab_spark.units.assignments import Assignments, get_arms
from netab_spark.units.groups import layout_of, with_blocks
from netab_spark.units.labels import read_labels, tables_of_blocks
from netab_spark.units.listing import ALWAYS, Listed
from netab_spark.units.row_order import MOST_GROUPS


def write_assignments(config: Config, tables: Tables, *, force: bool = False) -> list[dict[str, Any]]:
    """Every phase's rows; or, for a table that lacks the last steps of the ramp, those steps after its own rows."""
    target, timeline = tables["assignments"], config.timeline
    target.check_writable(force=True)
    written = _phases_written(target, config) if config.phases and target.exists() and not force else 0
    target.check_writable(force=force or 0 < written < len(timeline))
    members, _ = checked_members(tables.eligible_units() if config.by_unit else tables["clusters"])
    with closing(Store()) as store:
        drawing, start = (
            _Drawing(config, tables, members, store, is_written=bool(written)),
            timeline[max(written, 1) - 1],
        )
        arms = drawing.in_force(start) if written else drawing.first(start)
        drawn = {} if written else {1: arms}
        for before, after in pairwise(timeline[start.number - 1 :]):
            drawn[after.number] = arms = drawing.step(arms, before, after)
        summary = [row for number, each in drawn.items() for row in drawing.summary(each, timeline[number - 1])]
        kept = ["cluster_id", "arm", *[SATURATION] * bool(config.saturations)]
        dated = [
            each.select(*kept, F.lit(timeline[number - 1].start).alias("from_date")) for number, each in drawn.items()
        ]
        rows = reduce(lambda left, right: left.unionByName(right), dated).where("arm IS NOT NULL")
        if written:
            target.replace(_after_own_rows(Listed.of(target, config, start), rows, drawing.holders), {})
        else:
            rows = rows.withColumnRenamed("cluster_id", "unit_id") if config.units_draw else rows
            target.write(rows if config.phases else rows.drop("from_date"))
    return summary


@dataclass(frozen=True)
class _Drawing:
    """Its frames of arms have the `cluster_id` of whatever holds an arm, its `arm`, its `block` and any saturation."""

    config: Config
    tables: Tables
    members: DataFrame
    store: Store
    is_written: bool

    @property
    def holders(self) -> DataFrame:
        """Each `unit_id`, and the `cluster_id` of what holds its arm."""
        return self.members.selectExpr("unit_id", "unit_id AS cluster_id") if self.config.units_draw else self.members

    @cached_property
    def _drawers(self) -> DataFrame:
        """Those in the slice."""
        config, scheme = self.config, self.config.timeline[0].scheme
        drawers = self.members.selectExpr("cluster_id", "0 AS option").distinct()
        drawers = drawers.where(in_slice(config.layer)) if config.layer else drawers
        column = scheme.block_column
        source = tables_of_blocks(self.tables, column, with_assignments=self.is_written) if column else []
        return with_blocks(drawers, source, self.members, scheme, config.start_date, config.randomized_by).drop(
            "option"
        )

    def first(self, phase: Phase) -> DataFrame:
        config, scheme = self.config, phase.scheme
        drawers = with_lot(self._drawers, config, "", ["block"] * bool(scheme.block_column))
        if not scheme.is_two_stage:
            parts = [
                in_a_row(each) if scheme.block_column else intervals(each, config.control) for each in scheme.kinds
            ]
            return self._checked(
                drawers.withColumn("kind", _kind(scheme)).withColumn("arm", chosen(parts)), scheme, "arm"
            )
        saturation = chosen([in_a_row(dict(zip(scheme.options, scheme.of_saturations, strict=True)))])
        clusters = self._checked(
            drawers.withColumn("kind", F.lit(0)).withColumn(SATURATION, saturation), scheme, SATURATION
        )
        units = with_lot(self._units_of(clusters), config, "unit\n").withColumn("kind", _kind(scheme))
        return self.store.cache(
            units.withColumn("arm", chosen([intervals(each, config.control) for each in scheme.kinds]))
        )

    def _units_of(self, clusters: DataFrame) -> DataFrame:
        units = join_ids(self.members, clusters.where(f"{SATURATION} IS NOT NULL"), "cluster_id", "inner")
        return units.selectExpr("unit_id AS cluster_id", "block", SATURATION)

    def _checked(self, drawn: DataFrame, scheme: Scheme, column: str) -> DataFrame:
        """Raises for a block that is too small to hold every option."""
        drawn = self.store.cache(drawn)
        if scheme.block_column:
            option = F.coalesce(index_in(scheme.options, F.col(column)), F.lit(len(scheme.options)))
            layout = layout_of(drawn.withColumn("option", option), scheme, MOST_GROUPS)
            cure = "Use larger blocks, or write chances that add up exactly, such as 1/3"
            of_layer = ". A `layer` takes its slice from each block, so it splits small ones" * bool(self.config.layer)
            layout.require_every_option(self.config.randomized_by, cure + of_layer)
        return drawn

    def in_force(self, phase: Phase) -> DataFrame:
        config, target = self.config, self.tables["assignments"]
        arms = get_arms(Assignments(target, self.holders), config, phase, self.store, "arms")
        if step := arms.undeclared_step(phase.last):
            holders = "units" if config.units_draw else "clusters"
            raise InputError(f"assignments: {step[1]:,} {holders} change their arm on {step[0]}, which `phases` lacks")
        named = arms.frame.select("cluster_id", F.get(F.array(*map(F.lit, phase.arms)), F.col("level")).alias("arm"))
        drawers = self._drawers
        if config.saturations:
            labels = read_labels(target, SATURATION, self.members, phase.start).withColumnRenamed("label", SATURATION)
            drawers = self._units_of(join_ids(drawers, labels, "cluster_id", "inner"))
        return join_ids(drawers, named, "cluster_id", "inner")

    def step(self, arms: DataFrame, before: Phase, after: Phase) -> DataFrame:
        old, new = before.scheme, after.scheme
        if old.is_two_stage and (old.names, old.of_saturations) != (new.names, new.of_saturations):
            raise ConfigError(
                f"phases.{before.number - 1}.saturations: `netab assign` keeps each cluster's saturation, so only "
                "their `arms` can change; write this step's rows yourself"
            )
        names = list({**old.names, **new.names})
        kinds = [(0, 0), *((old.names.get(name, 0), new.names.get(name, 0)) for name in names)]
        within = ["block", "arm"] if new.block_column and not new.is_two_stage else []
        lots = with_lot(arms, self.config, f"phase {after.number}\n", within)
        kind = F.coalesce(index_in(names, F.col(_named_by(new))) + 1, F.lit(0)) if names else F.lit(0)
        moved = lots.withColumn("kind", kind).withColumn("arm", stepped_up(self.config, before, after, kinds))
        return self.store.cache(moved) if new.is_two_stage else self._checked(moved, new, "arm")

    def summary(self, arms: DataFrame, phase: Phase) -> list[dict[str, Any]]:
        units = join_ids(self.members.withColumnRenamed("cluster_id", "own"), self.holders, "unit_id", "inner")
        by_arm = join_ids(units, arms, "cluster_id", "left").groupBy("arm").agg(F.count_distinct("own"), F.count("*"))
        found = {arm: {"clusters": clusters, "units": count} for arm, clusters, count in by_arm.collect()}
        key = {"phase": phase.number} if self.config.phases else {}
        names = [*phase.arms, *([None] if None in found else [])]
        return [key | {"arm": arm} | found.get(arm, {"clusters": 0, "units": 0}) for arm in names]


def _named_by(scheme: Scheme) -> str:
    return SATURATION if scheme.is_two_stage else "block"


def _kind(scheme: Scheme) -> Column:
    """A row's, by its saturation or its block."""
    if not scheme.names:
        return F.lit(0)
    kinds = F.array(*map(F.lit, scheme.names.values()))
    return F.coalesce(F.get(kinds, index_in(list(scheme.names), F.col(_named_by(scheme)))), F.lit(0))


def _phases_written(target: Source, config: Config) -> int:
    """The number of the last phase at whose start the table has rows."""
    listed = Listed.of(target, config, config.timeline[0])
    days = {row[0] for row in listed.table.frame.select(listed.dates.day.cast("string")).distinct().collect()}
    return max((phase.number for phase in config.timeline if str(phase.start) in days), default=1)


def _after_own_rows(listed: Listed, rows: DataFrame, members: DataFrame) -> DataFrame:
    """The table's rows with all their columns, then the new ones, by unit if the table's are."""
    table = listed.table
    names = {name: table.own_name(name) for name in ("unit_id", "cluster_id", "arm", SATURATION) if table.has(name)}
    names["from_date"] = table.own_name("from_date") if table.has("from_date") else "from_date"
    since = F.nullif(listed.dates.day, F.expr(ALWAYS))
    own = table.frame.withColumn(names["from_date"], since).drop(*set(table.frame.columns) - {*table.columns})
    if "unit_id" in listed.keys:
        rows = join_ids(rows, members, "cluster_id", "inner").drop(*["cluster_id"] * listed.by_unit)
    cells = [
        F.col(name).cast(own.schema[names[name]].dataType).alias(names[name]) for name in names if name in rows.columns
    ]
    return own.unionByName(rows.select(*cells), allowMissingColumns=True)
