"""Each cluster's group and kind under blocks or saturations, worked out by Spark. `Randomizer.describe` is its twin."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from netab_spark.cache.entries import Described
from netab_spark.cache.store import Store
from netab_spark.config.schemes import SATURATION, Scheme
from netab_spark.errors import InputError
from netab_spark.graph.population import checked_members
from netab_spark.graph.profile import Profile
from netab_spark.inference.terms import Array
from netab_spark.io.frames import examples, from_arrow, index_in, join_ids, to_arrow
from netab_spark.io.sources.base import Source
from netab_spark.randomization.drawn import Drawn
from netab_spark.randomization.layout import Layout
from netab_spark.units.assignments import ClusterArms
from netab_spark.units.labels import read_blocks, read_labels


class Labelled(NamedTuple):
    """The tables that say how arms were drawn."""

    blocks: Sequence[Source]
    assignments: Source | None
    clusters: Source | None
    """The last two only under saturations."""
    zone: str
    """In which their times are read."""
    are_growing: bool = False
    """Whether units are still entering, so that a block may not have every arm yet."""


def read_groups(
    store: Store,
    tables: Labelled,
    profile: Profile,
    arms: ClusterArms,
    scheme: Scheme,
    start: dt.date,
    most_groups: int,
) -> Described:
    """`arms.frame` with `group` and `kind`. The facts are those of a `Drawn`, and a `checksum`."""
    drawer = "unit" if arms.by_unit and not tables.clusters else "cluster"
    members = checked_members(tables.clusters)[0] if tables.clusters else profile.frame.select("unit_id", "cluster_id")
    if tables.assignments:
        drawers = _with_saturations(tables.assignments, members, scheme, start)
    else:
        drawers = arms.frame.withColumn("option", F.col("level"))
    drawers = store.cache(with_blocks(drawers, tables.blocks, members, scheme, start, drawer))
    layout = layout_of(drawers, scheme, most_groups)
    if not tables.are_growing:
        layout.require_every_option(drawer)
    elif pools := layout.pools():
        names = from_arrow(drawers.sparkSession, pa.table({"block": list(pools), "pool": list(pools.values())}))
        drawers = drawers.join(names, "block", "left").withColumn("block", F.coalesce("pool", "block")).drop("pool")
        layout = layout_of(drawers, scheme, most_groups)
    placed = store.cache(_placed(drawers, layout))
    groups, kinds = layout.positions * layout.strata, 1 if scheme.is_two_stage else len(layout.scheme.kinds)
    by_group = _counted(placed, ("group", "kind"), (groups, kinds))
    frame = _of_units(arms, members, placed, layout) if scheme.is_two_stage else placed.withColumn("owner", F.lit(""))

    def describe(built: DataFrame) -> dict[str, Any]:
        shape = len(scheme.chances_by_kind), arms.arms + 1
        units = _counted(built, ("kind", "level"), shape) if scheme.is_two_stage else None
        if units is not None and (stray := units[-1, :-1].sum()):
            raise InputError(f"assignments: {stray:,} units have an arm, but their cluster has no `{SATURATION}`")
        checksum = built.selectExpr("bit_xor(label)").collect()[0][0]
        return Drawn.of(layout, by_group, units, drawer).to_json() | {"checksum": checksum}

    saturation = F.get(F.array(*map(F.lit, scheme.options)), F.col("kind")) if scheme.is_two_stage else F.lit("")
    label = F.xxhash64(F.col("cluster_id").cast("string"), "block", F.col("owner").cast("string"), saturation)
    return Described(frame.select("cluster_id", "number", "level", "group", "kind", label.alias("label")), describe)


def _with_saturations(assignments: Source, members: DataFrame, scheme: Scheme, start: dt.date) -> DataFrame:
    labels = read_labels(assignments, SATURATION, members, start, by_unit=True).withColumn(
        "option", index_in(scheme.options, F.col("label"))
    )
    if not (unknown := labels.where("option IS NULL")).isEmpty():
        raise InputError(
            f"assignments: `{SATURATION}` has values that the config does not list, such as "
            f"{examples(unknown, F.col('label'))}; the saturations are {', '.join(scheme.options)}"
        )
    clusters = join_ids(members.select("cluster_id").distinct(), labels.drop("label"), "cluster_id", "left")
    return clusters.fillna(len(scheme.options), ["option"])


def with_blocks(
    drawers: DataFrame, sources: Sequence[Source], members: DataFrame, scheme: Scheme, start: dt.date, drawer: str
) -> DataFrame:
    """Adds `block`. Only one whose `option` is none may lack it."""
    if not sources or scheme.block_column is None:
        return drawers.withColumn("block", F.lit(""))
    labels = read_blocks(sources, scheme.block_column, members, start, by_unit=drawer == "unit")
    joined = join_ids(drawers, labels.withColumnRenamed("label", "block"), "cluster_id", "left")
    if not (blank := joined.where(f"block IS NULL AND option < {len(scheme.options)}")).isEmpty():
        sample = examples(blank, F.col("cluster_id"))
        raise InputError(
            f"{sources[0].name}: some {drawer}s that were drawn have no {scheme.block_column!r}, such as {sample}"
        )
    return joined.fillna("", ["block"])


def layout_of(drawers: DataFrame, scheme: Scheme, most_groups: int) -> Layout:
    """By their `block` and `option`."""
    found = to_arrow(drawers.groupBy("block", "option").count())
    blocks = found["block"].combine_chunks().dictionary_encode()
    counts = np.zeros((len(blocks.dictionary), len(scheme.options) + 1), np.int64)
    counts[np.asarray(blocks.indices), np.asarray(found["option"])] = found["count"]
    return Layout(scheme, blocks.dictionary.to_pylist(), counts, most_groups)


def _placed(drawers: DataFrame, layout: Layout) -> DataFrame:
    block, option = np.nonzero(layout.counts)
    keys = {"block": pa.array(layout.blocks).take(block), "option": option, "kind": layout.kinds[block]}
    cells = pa.table(keys | {name: each[block, option] for name, each in layout.cells.items()})
    order = Window.partitionBy("block", "option").orderBy(F.col("cluster_id").cast("string"))
    ranked = drawers.withColumn("rank", F.row_number().over(order).cast("long") - 1)
    joined = ranked.join(from_arrow(drawers.sparkSession, cells), ["block", "option"], "inner")
    return joined.withColumn("group", layout.group(F.col("rank"), joined).cast("int"))


def _of_units(arms: ClusterArms, members: DataFrame, clusters: DataFrame, layout: Layout) -> DataFrame:
    owners = clusters.selectExpr("cluster_id", "cluster_id AS owner", "block", "group", "option AS kind")
    units = (
        join_ids(members, owners, "cluster_id", "inner").drop("cluster_id").withColumnRenamed("unit_id", "cluster_id")
    )
    group = F.col("number") % layout.parts * (layout.positions * layout.strata) + F.col("group")
    return join_ids(arms.frame, units, "cluster_id", "inner").withColumn("group", group)


def _counted(rows: DataFrame, keys: tuple[str, str], shape: tuple[int, int]) -> Array:
    found, counts = to_arrow(rows.groupBy(*keys).count()), np.zeros(shape, np.int64)
    counts[np.asarray(found[keys[0]]), np.asarray(found[keys[1]])] = found["count"]
    return counts
