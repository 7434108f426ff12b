"""Sums by cell: one segment, one group of clusters, and one level (an arm, or none)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.inference.terms import Array
from netab_spark.tables.frames import to_arrow


@dataclass(frozen=True)
class Layout:
    """How cells are numbered. Rows are repeated in *slices*, such as one for each series. A slice has the units'
    own cells, then the cells whose draws reach them, then one for outcome rows from outside the population."""

    segments: int
    groups: int
    levels: int

    @property
    def per_segment(self) -> int:
        return self.groups * self.levels

    @property
    def outside(self) -> int:
        return 2 * self.segments * self.per_segment

    @property
    def per_slice(self) -> int:
        return self.outside + 1

    def first_cell(self, segment: int, *, reached: bool) -> int:
        return (reached * self.segments + segment) * self.per_segment

    def placed(self, rows: DataFrame, *, reached: bool) -> DataFrame:
        """Adds `cell`. With `reached`, repeats each row for each cluster whose draw reaches its unit, and adds
        that cluster's `share` of its neighbours."""
        if reached:
            rows = rows.drop("group").selectExpr("*", "posexplode(reach_groups) AS (place, `group`)")
            rows = rows.selectExpr("*", "reach_shares[place] AS share")
        within = f"(bigint(segment) * {self.groups} + `group`) * {self.levels} + level"
        cell = f"coalesce({self.first_cell(0, reached=reached)}L + {within}, {self.outside}L)"
        return rows.withColumn("cell", F.expr(cell))

    def aggregate(self, rows: DataFrame, aggregates: Mapping[str, str]) -> DataFrame:
        """`rows` has `slice` and `cell`, which together make the `key`."""
        key = F.expr(f"slice * {self.per_slice}L + cell AS key")
        return rows.groupBy(key).agg(*(F.expr(sql).alias(name) for name, sql in aggregates.items()))


def collect(*frames: DataFrame) -> dict[str, Array]:
    """Several aggregates in one job, in the order of their keys. A column that a frame lacks is 0."""
    table: pa.Table = to_arrow(reduce(lambda left, right: left.unionByName(right, allowMissingColumns=True), frames))
    table = table.sort_by("key")
    return {name: table[name].fill_null(0).to_numpy() for name in table.column_names}


def dense(table: Array, layout: Layout, slice_: int, segment: int, *, reached: bool) -> Array:
    """One segment of a table whose first column is the key, shaped (group, level, sum). Empty cells have no row."""
    first = slice_ * layout.per_slice + layout.first_cell(segment, reached=reached)
    rows = table[slice(*np.searchsorted(table[:, 0], [first, first + layout.per_segment]))]
    result = np.zeros((layout.per_segment, table.shape[1] - 1))
    result[rows[:, 0].astype(np.int64) - first] = rows[:, 1:]
    return result.reshape(layout.groups, layout.levels, -1)
