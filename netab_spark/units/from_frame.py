"""The population, its graph, arms and covariates, from frames in memory."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from netab_spark.config.model import Config
from netab_spark.errors import InputError
from netab_spark.graph.collect import graph_of
from netab_spark.graph.edges import Ties
from netab_spark.graph.memory import Array, MemoryGraph
from netab_spark.io.in_memory import MemoryTable, as_texts, examples, is_number, spark_hashes
from netab_spark.units.assignments import numbering_parts
from netab_spark.units.encoding import MAX_SEGMENTS, Commonest, Indicator, Split, Standardized, features_of, split_of
from netab_spark.validation.contracts import Health, enforce


@dataclass(frozen=True)
class Population:
    table: MemoryTable
    """In the graph's order."""
    ids: pa.Array
    graph: MemoryGraph
    clusters: int
    cluster_level: Array
    """By a cluster's number: its arm's, or the number of arms if it has none."""
    has_dangling: bool
    health: list[Health]

    def all_have_arms(self, arms: int) -> bool:
        return bool((self.cluster_level[self.graph.cluster] < arms).all())


def read_population(config: Config, units: Any, edges: Any) -> Population:
    table = MemoryTable.of("units", units)
    table = replace(table, order=pc.sort_indices(_unit_ids(table)))
    drawers = table.ids("unit_id") if config.units_draw else cluster_ids(table)
    members = pa.table({"unit_id": table.ids("unit_id"), "cluster_id": drawers})
    ties, idle = _read_edges(MemoryTable.of("edges", edges), Ties.of(config))
    collected = graph_of(ties, members, Ties.of(config))
    health = enforce("edges", {**collected.evidence, **idle})

    numbers = _numbers(collected.cluster_ids, numbering_parts(len(members)) if config.units_draw else 1)
    graph = replace(collected.graph, cluster=numbers[collected.graph.cluster])
    level, unlisted = _read_arms(table, config, graph)
    health += enforce("assignments", {"unlisted_units": unlisted})
    return Population(table, collected.unit_ids, graph, len(numbers), level, collected.evidence["dangling"] > 0, health)


def _unit_ids(table: MemoryTable) -> pa.ChunkedArray:
    ids = table.ids("unit_id")
    if not len(ids):
        raise InputError("units: the frame has no rows")
    if ids.null_count:
        raise InputError(f"units: {ids.null_count:,} rows have a blank `unit_id`")
    counts = ids.value_counts()
    if len(repeated := counts.field("values").filter(pc.greater(counts.field("counts"), 1))):
        raise InputError(
            f"units: {len(repeated):,} units have more than one row, such as {examples(repeated)}. "
            "Add up each unit's rows first, or give them to `score`"
        )
    return ids


def cluster_ids(table: MemoryTable) -> pa.ChunkedArray:
    if not table.has("cluster_id"):
        raise InputError(
            "units: the frame has no column 'cluster_id'. Give the clusters that drew the arms or, if each unit drew "
            "its own, set `randomized_by: unit`"
        )
    ids = table.ids("cluster_id")
    if ids.null_count:
        sample = examples(table.ids("unit_id").filter(ids.is_null()))
        raise InputError(f"units: {ids.null_count:,} units have a blank `cluster_id`, such as {sample}")
    return ids


def _read_edges(table: MemoryTable, ties: Ties) -> tuple[pa.Table, dict[str, int]]:
    """The rows that are ties, and the counts of those that are not."""
    rows = pa.table({end: table.ids(end) for end in ("src", "dst")})
    if ties.weight:
        weight = table.numbers(ties.weight).values
        if (is_bad := ~(weight >= 0)).any():
            what = f"column {ties.weight!r} has a weight that is blank, negative or not a finite number"
            raise InputError(f"edges: {what}: {examples(table.raw(ties.weight).filter(is_bad))}")
        rows = rows.append_column("weight", [weight]).filter(weight > 0)
    whole = rows.drop_null()
    real = whole.filter(pc.not_equal(whole["src"], whole["dst"]))
    return real, {"null": len(rows) - len(whole), "self_loops": len(whole) - len(real)}


def _numbers(ids: pa.Array, parts: int) -> Array:
    """As `assignments.numbered` gives them, so that the jackknife's groups are the same."""
    part = spark_hashes(ids) % parts if parts > 1 else np.zeros(len(ids), np.int64)
    numbers = part.copy()
    for each in range(parts):
        numbers[part == each] += parts * np.arange((part == each).sum())
    return np.asarray(numbers)


def _read_arms(table: MemoryTable, config: Config, graph: MemoryGraph) -> tuple[Array, int]:
    """Each cluster's level, and the number of units that are blank and take their cluster's arm."""
    arms, texts = pa.array(list(config.timeline[0].arms)), table.texts("arm")
    written = pc.utf8_trim(table.raw("arm").cast(pa.string()), " ")
    places = pc.coalesce(pc.index_in(written, arms), pc.index_in(texts, as_texts(arms), skip_nulls=True))
    if len(unknown := texts.filter(pc.and_(texts.is_valid(), places.is_null()))):
        raise InputError(
            f"units: {len(unknown):,} units have an `arm` that the config does not list, such as {examples(unknown)}; "
            f"the arms are {', '.join(config.timeline[0].arms)}"
        )
    own, level = np.asarray(places.fill_null(len(arms)), np.int64), np.full(graph.clusters, len(arms))
    if not (has_arm := own < len(arms)).any():
        raise InputError("units: no unit has an `arm`")
    np.minimum.at(level, graph.cluster, own)
    if (differs := has_arm & (own != level[graph.cluster])).any():
        mixed = table.ids("cluster_id").filter(differs).unique()
        raise InputError(
            f"units: {len(mixed):,} clusters have more than one `arm`, such as {examples(mixed)}. "
            "If each unit drew its own, set `randomized_by: unit`, or `saturations`"
        )
    return level, int((~has_arm & (level[graph.cluster] < len(arms))).sum())


def read_features(table: MemoryTable, config: Config) -> tuple[dict[str, Array], list[Health]]:
    """By label."""
    columns = {name: _summary(table, name) for name in config.network.covariates or ()}

    def values(feature: Standardized | Indicator) -> Array:
        if isinstance(feature, Standardized):
            return (table.numbers(feature.column).filled(feature.mean) - feature.mean) / feature.spread
        return np.asarray(pc.is_in(table.texts(feature.column), pa.array([feature.value], pa.string())), float)

    blanks = sum(table.numbers(name).is_blank.sum() for name, each in columns.items() if isinstance(each, Standardized))
    health = enforce("covariates", {"blank_cells": int(blanks)}) if columns else []
    return {label: values(each) for label, each in features_of(columns, are_listed=True).items()}, health


def is_usable(table: MemoryTable, name: str) -> bool:
    """Whether a covariate is used when the config lists none."""
    kind = table.raw(name).type
    if not (is_number(kind) or pa.types.is_string(kind)):
        return False
    return isinstance(found := _summary(table, name), Standardized) or len(found) <= MAX_SEGMENTS


def _summary(table: MemoryTable, name: str) -> Standardized | Commonest:
    """A column of text that is mostly numbers is one of numbers."""
    cells, kind = table.numbers(name), table.raw(name).type
    if not is_number(kind) and np.isfinite(cells.values).sum() <= cells.is_bad.sum():
        return _commonest(table, name)
    known = table.finite_numbers(name).values[~cells.is_blank]
    if not len(known) or known.min() == known.max():
        return Standardized(name, 0.0, 0.0)
    return Standardized(name, float(known.mean()), float(known.std()))


def _commonest(table: MemoryTable, name: str) -> Commonest:
    counts = table.texts(name).value_counts().to_pylist()
    return [each["values"] for each in sorted(counts, key=lambda each: (-each["counts"], each["values"] or ""))]


def read_split(table: MemoryTable, name: str) -> tuple[Split, Array]:
    """A column's segments, and each unit's place among them."""
    split = split_of(name, _commonest(table, name))
    places = pc.index_in(table.texts(name).fill_null(""), pa.array(split.values))
    return split, np.asarray(places.fill_null(len(split.values) - 1), np.int64)
