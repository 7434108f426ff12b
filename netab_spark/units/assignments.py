"""Each cluster's arm in a phase, from assignments by cluster or by unit."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from netab_spark.cache.entries import AsTable, Described
from netab_spark.cache.keys import cached
from netab_spark.cache.store import Store, Stored
from netab_spark.config.model import Config
from netab_spark.config.phases import Phase
from netab_spark.fingerprint import digest
from netab_spark.io.frames import examples, summarize
from netab_spark.io.sources.base import Source
from netab_spark.randomization.drawn import Drawn
from netab_spark.units.listing import SUMMED, Listed, PhaseInRamp
from netab_spark.validation.contracts import Health, enforce

MOST_SORTED = 250_000
TWO_STAGE = ". If each cluster drew a share of treated units, set `saturations`"
_ASSIGNED = "cluster_id IS NOT NULL AND level IS NOT NULL"
_CONFLICTED = "cluster_id IS NOT NULL AND (level != highest OR two_arms > 0)"
FEW_MOVED = 0.01
"""In a test by unit, this share of the units may be seen in two arms."""


class Assignments(NamedTuple):
    source: Source
    members: DataFrame
    """`unit_id` and `cluster_id`."""
    cache_key: str | None = None
    """The fingerprint of both, as they are read."""


@dataclass(frozen=True)
class ClusterArms:
    stored: Stored
    arms: int
    by_unit: bool = False
    laid_out: Stored | None = None
    """Under blocks or saturations: `frame` with each cluster's `group` and `kind`."""

    def grouped(self, groups: int) -> DataFrame:
        """`frame` with each cluster's `group` and `kind`."""
        return (
            self.laid_out.frame
            if self.laid_out
            else self.frame.selectExpr("*", f"number % {groups} AS `group`", "0 AS kind")
        )

    @cached_property
    def drawn(self) -> Drawn | None:
        return Drawn.from_json(self.laid_out.facts) if self.laid_out else None

    @property
    def frame(self) -> DataFrame:
        """Every cluster's `cluster_id`, `number` and `level`: its arm's number, or the number of arms for none."""
        clusters = self.stored.frame.where("cluster_id IS NOT NULL")
        return clusters.selectExpr("cluster_id", "number", f"coalesce(level, {self.arms}) AS level")

    def settled(self, day: dt.date) -> DataFrame:
        """In a test by unit: `frame`, for the units whose arm no row after this day can change."""
        return self.stored.frame.where(f"cluster_id IS NOT NULL AND settled <= DATE '{day}'")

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
        if not self.stored.fingerprint or (self.laid_out and not self.laid_out.fingerprint):
            return None
        facts = [self.laid_out.facts] if self.laid_out else []
        return digest(self.stored.facts["checksum"], self.arms, self.by_unit, *facts)

    def undeclared_step(self, date: dt.date) -> tuple[str, int] | None:
        """The first day through this date on which clusters left their arm of the phase, and how many did."""
        steps, few = self.stored.facts["steps"].items(), FEW_MOVED * self.assigned * self.by_unit
        return min(((day, n) for day, n in steps if day <= str(date) and n > few), default=None)

    def health(self) -> list[Health]:
        """Units that an undeclared step moves are the finding of `design_changed`."""
        rows, moved = enforce("assignments", self.stored.facts["evidence"]), self.stored.facts.get("two_arms")
        return [*rows, _two_arms(moved, self.assigned)] if moved and not self.undeclared_step(dt.date.max) else rows


def _two_arms(moved: int, units: int) -> Health:
    detail = f"{moved:,} of {units:,} units {'was' if moved == 1 else 'were'} seen in two arms; each keeps its first."
    if moved <= FEW_MOVED * units:
        return Health("assignments.two_arms", "warn", moved, detail)
    cure = f" Over {FEW_MOVED:.0%} blurs the arms. Mend the assignment or, for a step of a ramp, add it to `phases`."
    return Health("assignments.two_arms", "fail", moved, detail + cure)


def get_arms(
    tables: Assignments, config: Config, phase: Phase, store: Store, slot: str, through: dt.date | None = None
) -> ClusterArms:
    """Rows after the day `through` are left out."""
    rules = PhaseInRamp(phase, config.timeline, through), config.network.newcomers, config.units_draw
    stored = cached(store, slot, AsTable, _read_arms, tables, *rules, version=1 if config.units_draw else None)
    return ClusterArms(stored, len(phase.arms), config.units_draw)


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
    aggregates = {
        "clusters": "count(cluster_id)",
        "assigned": f"count_if({_ASSIGNED})",
        "conflicts": f"count_if({_CONFLICTED})",
        "unlisted_units": f"sum(if({_ASSIGNED}, unlisted, 0))",
        **{name: f"sum(`{name}`)" for name in SUMMED},
        "checksum": "bit_xor(if(cluster_id IS NULL, 0L, xxhash64(cluster_id, level)))",
        "later": "count_if(cluster_id IS NOT NULL AND size(later) > 0)",
    }
    evidence = summarize(clusters, **{name: F.expr(sql) for name, sql in aggregates.items()})
    checksum, has_later = evidence.pop("checksum"), evidence.pop("later")
    moved = evidence.pop("conflicts") if listed.by_unit else 0
    explain = {
        "conflicts": lambda: f"such as {examples(clusters.where(_CONFLICTED), F.col('cluster_id'))}{TWO_STAGE}",
        "unknown_arms": listed.unknown_arms,
    }
    enforce("assignments", evidence, explain)
    steps = _steps(clusters) if has_later and not listed.dates.is_log else {}
    return {"evidence": evidence, "checksum": checksum, "steps": steps, "two_arms": moved}


def _steps(clusters: DataFrame) -> dict[str, int]:
    """For each day inside the phase, the clusters that get another arm."""
    rows = clusters.where("cluster_id IS NOT NULL").selectExpr("cluster_id", "level", "inline(later) AS (since, moved)")
    days = rows.where("NOT moved <=> level").groupBy(F.col("since").cast("string")).agg(F.count_distinct("cluster_id"))
    return {row[0]: row[1] for row in days.collect()}
