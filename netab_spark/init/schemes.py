"""Guesses how the arms were drawn, from the columns and the counts of the assignments."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

from pyspark.sql import functions as F
from scipy import stats

from netab_spark.config.fields import MAX_ARMS
from netab_spark.config.schemes import SATURATION
from netab_spark.init import guess
from netab_spark.io.frames import join_ids
from netab_spark.io.reading.table import Table
from netab_spark.units.listing import RowDates

Guesses = dict[str, tuple[Any, str]]
"""By key: its value, and why."""
PLANNED = "from the table; put the chances that you PLANNED here, or `srm` tests nothing"
MOST_OWN = 50
"""With more blocks than this, none is given its own chances."""


def guesses(assignments: Table, clusters: Table | None) -> Guesses:
    key = "unit_id" if assignments.has("unit_id") else "cluster_id"
    block = guess.by_name("block", assignments.columns)
    is_two_stage = clusters is not None and key == "unit_id" and assignments.has(SATURATION)
    label = SATURATION if is_two_stage else block
    # A log has many rows a unit, and each counts once.
    since = RowDates.of(assignments, are_entries=key == "unit_id").day
    cells = {"arm": assignments.text("arm"), "label": assignments.text(label) if label else F.lit("")}
    rows = assignments.frame.select(
        assignments.id(key).alias(key), since.alias("since"), *(cell.alias(name) for name, cell in cells.items())
    )
    firsts = rows.where("arm IS NOT NULL").groupBy(key).agg(*(F.min_by(name, "since").alias(name) for name in cells))
    in_all = dict(map(tuple, firsts.groupBy("arm").count().limit(MAX_ARMS + 2).collect()))
    control, chances = guess.arms(in_all)
    found: Guesses = {"control": (control, "by the arms' names and sizes"), "arms": (chances, PLANNED)}
    by_label: dict[str, Counter[str]] = defaultdict(Counter)
    if label and firsts.select("label").distinct().count() <= MOST_OWN:
        for name, arm, count in firsts.where("label IS NOT NULL").groupBy("label", "arm").count().collect():
            by_label[name][arm] = count
    if clusters and is_two_stage:
        members = clusters.frame.select(*(clusters.id(name).alias(name) for name in ("unit_id", "cluster_id")))
        drawn = (
            join_ids(firsts.where("label IS NOT NULL"), members, "unit_id", "inner")
            .groupBy("label")
            .agg(F.count_distinct("cluster_id"))
        )
        del found["arms"]
        found["saturations"] = (_saturations(dict(map(tuple, drawn.collect())), by_label, control), PLANNED)
    if block:
        own = {} if is_two_stage else _own_chances(by_label, chances, control)
        found["blocks"] = (
            {"column": block} | ({"arms": own} if own else {}),
            "as if drawn within these in fixed numbers",
        )
    return found | _layer(assignments)


def _saturations(clusters: Mapping[str, int], units: Mapping[str, Counter[str]], control: str) -> dict[str, Any]:
    chances = guess.chances(clusters, min(clusters))
    arms = {name: guess.chances(own, control if control in own else min(own)) for name, own in units.items()}
    return {name: {"chance": chances[name], "arms": arms[name]} for name in sorted(clusters)}


def _own_chances(blocks: Mapping[str, Counter[str]], usual: Mapping[str, float], control: str) -> dict[str, Any]:
    def differs(counts: Counter[str]) -> bool:
        tests = (stats.binomtest(counts[arm], counts.total(), chance).pvalue for arm, chance in usual.items())
        return counts.keys() == usual.keys() and min(tests) < 0.01 / len(blocks)

    return {name: guess.chances(counts, control) for name, counts in sorted(blocks.items()) if differs(counts)}


def _layer(assignments: Table) -> Guesses:
    if not assignments.has("layer"):
        return {}
    names = assignments.frame.select(assignments.text("layer")).dropna().distinct().limit(2).collect()
    why = "put the slice that you PLANNED here; `arms` are the chances within it"
    return {"layer": ({"name": names[0][0], "from": 0.0, "to": 1.0}, why)} if len(names) == 1 else {}
