"""The blocks and the saturations of a frame in memory."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from netab_spark.config.model import Config
from netab_spark.config.schemes import SATURATION, Scheme
from netab_spark.errors import InputError
from netab_spark.graph.collect import positions, sorted_ids
from netab_spark.graph.memory import Array
from netab_spark.io.in_memory import MemoryTable, examples
from netab_spark.randomization.in_memory import Assignment, Randomizer
from netab_spark.units.from_frame import Population, cluster_ids


def read_assignment(config: Config, population: Population, most_groups: int) -> tuple[Scheme, Assignment]:
    """If a test by unit lists only those who got an arm, only the chances' ratios are known."""
    scheme, table, number = config.timeline[0].scheme, population.table, population.graph.cluster
    if config.by_unit and population.all_have_arms(len(scheme.arms)):
        scheme = scheme.among_assigned()
    if scheme.is_independent:
        return scheme, Assignment(population.cluster_level)
    ids = table.ids("unit_id") if config.by_unit else cluster_ids(table)
    drawer, level = positions(ids, sorted_ids(ids)), population.cluster_level[number]
    option = _saturations(table, scheme, drawer, level) if scheme.is_two_stage else _of_drawers(level, drawer)
    block, names = _blocks(table, scheme, drawer, option)
    randomizer = Randomizer(scheme, block, names, drawer if scheme.is_two_stage else None, config.randomized_by)
    randomizer.layout(option, most_groups).require_every_option(config.randomized_by)
    found = randomizer.describe(option, level if scheme.is_two_stage else option, most_groups, number)
    assert found.kind is not None and found.group is not None

    def by_number(values: Array) -> Array:
        """The numbers of very many units have gaps."""
        return _of_drawers(values if scheme.is_two_stage else values[drawer], number)

    kind, group = by_number(found.kind), by_number(found.group)
    return scheme, Assignment(population.cluster_level, kind, group, found.drawn, found.chances)


def _of_drawers(values: Array, drawer: Array) -> Array:
    found = np.zeros(drawer.max() + 1, values.dtype)
    found[drawer] = values
    return found


def _labels(table: MemoryTable, column: str, drawer: Array) -> tuple[Array, list[str]]:
    """Each drawer's place among the column's values, or -1 if it is blank."""
    texts = table.texts(column)
    names = texts.drop_null().unique()
    own, found = np.asarray(pc.index_in(texts, names).fill_null(-1), np.int64), np.full(drawer.max() + 1, -1)
    np.maximum.at(found, drawer, own)
    if (differs := (own >= 0) & (own != found[drawer])).any():
        mixed = examples(cluster_ids(table).filter(differs).unique())
        raise InputError(f"units: some clusters have more than one {column!r}, such as {mixed}")
    return found, names.to_pylist()


def _saturations(table: MemoryTable, scheme: Scheme, drawer: Array, level: Array) -> Array:
    place, names = _labels(table, SATURATION, drawer)
    if unknown := [name for name in names if name not in scheme.names]:
        raise InputError(
            f"units: `{SATURATION}` has values that the config does not list, such as {examples(pa.array(unknown))}; "
            f"the saturations are {', '.join(scheme.options)}"
        )
    if stray := int(((place[drawer] < 0) & (level < len(scheme.arms))).sum()):
        raise InputError(f"units: {stray:,} units have an arm, but their cluster has no `{SATURATION}`")
    return np.asarray(np.array([*map(scheme.names.__getitem__, names), len(scheme.options)])[place])


def _blocks(table: MemoryTable, scheme: Scheme, drawer: Array, option: Array) -> tuple[Array, list[str]]:
    if scheme.block_column is None:
        return np.zeros(len(option), np.int64), [""]
    column = "block" if table.has("block") and not table.has(scheme.block_column) else scheme.block_column
    place, names = _labels(table, column, drawer)
    if (is_blank := (place < 0) & (option < len(scheme.options))).any():
        sample = examples(table.ids("unit_id").filter(is_blank[drawer]))
        raise InputError(f"units: some that were drawn have no {column!r}, such as {sample}")
    return (np.where(place < 0, len(names), place), [*names, ""]) if (place < 0).any() else (place, names)
