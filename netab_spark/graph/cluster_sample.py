"""A sample of the clusters, for a study of a graph that does not fit in memory. It comes from the profile alone."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from scipy import sparse

from netab_spark.errors import ConfigError
from netab_spark.graph.collect import Collected, align, positions, sorted_ids
from netab_spark.graph.memory import Array, MemoryGraph
from netab_spark.graph.profile import Profile
from netab_spark.io.frames import sampled, to_arrow

FEWEST_CLUSTERS = 10


@dataclass(frozen=True, kw_only=True)
class SampledGraph(MemoryGraph):
    """Its units keep all their neighbours, which it knows only by cluster. So it cannot look two hops away,
    and finds no communities.

    `adjacency` has a column for each cluster: first the sampled ones, then those that they touch.
    """

    counts: sparse.csr_array
    """The same, by number and not by weight."""

    @cached_property
    def clusters(self) -> int:
        return int(self.adjacency.shape[1])

    @cached_property
    def degree(self) -> Array:
        return np.asarray(self.counts.sum(axis=1) + self.dangling)

    @cached_property
    def _touches(self) -> sparse.csr_array:
        return self.adjacency

    @cached_property
    def lonely(self) -> Array:
        return np.zeros(self.size)

    @cached_property
    def community(self) -> Array:
        return np.zeros(self.size)

    def one_hop_further(self, exposure: Array) -> Array:
        """Roughly: each hop loses as much of a unit's distance from the mean as ties leave their clusters."""
        return np.asarray(exposure.mean() + self.inside.mean() * (exposure - exposure.mean()))


def sampled_units(profile: Profile, share: float) -> DataFrame:
    return sampled(profile.frame, share, key="cluster_id")


def collect_sample(units: DataFrame) -> Collected:
    """`units` are rows of the profile."""
    members = to_arrow(units.select("unit_id", "cluster_id"))
    touches = to_arrow(units.selectExpr("unit_id", "inline(touches)"))
    unit_ids, own = sorted_ids(members["unit_id"]), sorted_ids(members["cluster_id"])
    if len(own) < FEWEST_CLUSTERS:
        raise ConfigError(f"--sample: that share has {len(own)} clusters, and at least {FEWEST_CLUSTERS} are needed")
    touched = sorted_ids(touches["cluster_id"])
    cluster_ids = pa.concat_arrays([own, touched.filter(pc.invert(pc.is_in(touched, own)))])
    cluster = align(members.set_column(1, "cluster", [positions(members["cluster_id"], cluster_ids)]), unit_ids)

    unit, known = positions(touches["unit_id"], unit_ids), np.asarray(touches["cluster_id"].is_valid())
    places = unit[known], positions(touches["cluster_id"].drop_null(), cluster_ids)
    measures = ("weight" if "weight" in touches.column_names else "neighbours", "neighbours")
    values = [np.asarray(touches[name], float) for name in measures]
    weights, counts = (sparse.csr_array((each[known], places), (len(unit_ids), len(cluster_ids))) for each in values)
    lost_weight, lost = (np.bincount(unit[~known], each[~known], len(unit_ids)) for each in values)
    return Collected(SampledGraph(weights, cluster["cluster"], lost, lost_weight, counts=counts), unit_ids, cluster_ids)
