"""Means over each unit's neighbours. They need the edges, so what is made of them is stored."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.graph.edges import PLAIN
from netab_spark.graph.profile import Profile
from netab_spark.graph.touches import neighbour_lists
from netab_spark.tables.frames import join_ids
from netab_spark.tables.heap import hashed
from netab_spark.tables.sources.base import Source
from netab_spark.tables.store.store import Store


@dataclass(frozen=True)
class Neighbours:
    profile: Profile
    edges: Source
    store: Store

    @cached_property
    def _pairs(self) -> DataFrame:
        """Each `unit_id` with each `follower` that it influences, and the tie's `weight`."""
        edges, _ = self.profile.ties.read(self.edges, self.profile.frame)
        if self.profile.ties != PLAIN:
            pairs = self.profile.ties.neighbours(edges).selectExpr("dst AS unit_id", "src AS follower", "weight")
            return self.store.cache(pairs)
        lists = self.store.cache(neighbour_lists(edges).select("unit_id", "neighbours"))
        return lists.selectExpr("unit_id", "explode(neighbours) AS follower", "1D AS weight")

    def with_means(self, units: DataFrame, means: Mapping[str, str]) -> DataFrame:
        """`units`, which has `strength`, with the neighbours' mean of each piece of SQL. Any other id counts as 0."""
        values = units.selectExpr("unit_id", *(f"{sql} AS {name}" for name, sql in means.items()))
        totals = (
            join_ids(self._pairs, hashed(values, self.profile.units), "unit_id", "inner")
            .groupBy(F.col("follower").alias("unit_id"))
            .agg(*(F.expr(f"sum(weight * {name}) AS {name}") for name in means))
        )
        joined = join_ids(units, totals, "unit_id", "left")
        return joined.withColumns({name: F.expr(f"coalesce({name} / strength, 0D)") for name in means})
