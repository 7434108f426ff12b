"""Each unit's neighbours. They are worked out once, for all that a run makes of the edges."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from pyspark.sql import DataFrame

from netab_spark.cache.store import Store
from netab_spark.graph.edges import PLAIN, Ties
from netab_spark.graph.touches import neighbour_lists
from netab_spark.io.sources.base import Source


@dataclass(frozen=True)
class Neighbours:
    source: Source
    ties: Ties
    store: Store
    units: DataFrame
    """The population, whose `unit_id` the ends must match in type."""

    @cached_property
    def read(self) -> tuple[DataFrame, DataFrame]:
        """The edges and the units, with ids of one type."""
        edges, units = self.ties.read(self.source, self.units)
        return edges, units or self.units

    @cached_property
    def cached(self) -> DataFrame:
        """A list for each unit; or, if ties have a weight or a direction, a row for each tie."""
        edges, _ = self.read
        return self.store.cache(neighbour_lists(edges) if self.ties == PLAIN else self.ties.neighbours(edges))

    def checksum(self) -> int:
        """As a float, a sum of weights does not show the order in which it was added up."""
        tie = "unit_id, sort_array(neighbours)" if self.ties == PLAIN else "src, dst, float(weight)"
        return int(self.cached.selectExpr(f"bit_xor(xxhash64({tie}))").collect()[0][0] or 0)

    def pairs(self, *, by_unit: bool = True) -> DataFrame:
        """Each `unit_id` with each `neighbour` that influences it, and the tie's `weight`. Lists can be read either
        way round, which leaves them partitioned by the unit or by the neighbour."""
        if self.ties != PLAIN:
            return self.cached.selectExpr("src AS unit_id", "dst AS neighbour", "weight")
        owner, listed = ("unit_id", "neighbour") if by_unit else ("neighbour", "unit_id")
        return self.cached.selectExpr(f"unit_id AS {owner}", f"explode(neighbours) AS {listed}", "1D AS weight")
