"""A clustered graph that fits in memory, with the same profile that Spark computes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from netab_spark.inference.terms import Array
from netab_spark.inference.unit import GRAPH_TRAITS
from netab_spark.kernel.exposure import Units


def neighbour_matrix(unit: Array, neighbour: Array, size: int, weight: Array | None = None) -> sparse.csr_array:
    """A row for each unit, without self-loops. The weights of a repeated tie add up; with no weights, each tie is 1."""
    keep = unit != neighbour
    values = np.ones(keep.sum()) if weight is None else weight[keep]
    matrix = sparse.csr_array((values, (unit[keep], neighbour[keep])), shape=(size, size))
    matrix.sum_duplicates()
    return _pattern(matrix) if weight is None else matrix


def symmetric(src: Array, dst: Array, size: int, weight: Array | None = None) -> sparse.csr_array:
    """`neighbour_matrix` for edges that run both ways."""
    twice = None if weight is None else np.concatenate([weight, weight])
    return neighbour_matrix(np.concatenate([src, dst]), np.concatenate([dst, src]), size, twice)


def _pattern(matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)


def quartiles(values: Array, counts: Array) -> tuple[float, ...]:
    """Nearest-rank quartiles of a histogram whose values are sorted."""
    ranks = np.array([0.25, 0.5, 0.75]) * counts.sum()
    return tuple(float(value) for value in values[np.searchsorted(counts.cumsum(), ranks)])


@dataclass(frozen=True)
class MemoryGraph:
    adjacency: sparse.csr_array
    """Each unit's row holds the weights of those who influence it."""
    cluster: Array
    """Each unit's cluster, numbered from 0 in the text order of the cluster ids."""
    dangling: Array
    """Each unit's number of neighbours that are in no cluster."""
    dangling_weight: Array | None = None
    """Their total weight, if that is not their number."""

    @property
    def size(self) -> int:
        return len(self.cluster)

    @cached_property
    def clusters(self) -> int:
        return int(self.cluster.max()) + 1

    @cached_property
    def degree(self) -> Array:
        return np.diff(self.adjacency.indptr) + self.dangling * 1.0

    @cached_property
    def strength(self) -> Array:
        """The total weight of each unit's ties; 1 if it has none."""
        outside = self.dangling if self.dangling_weight is None else self.dangling_weight
        return np.where(self.degree > 0, self.adjacency.sum(axis=1) + outside, 1.0)

    @cached_property
    def _member(self) -> sparse.csr_array:
        places = (np.arange(self.size), self.cluster)
        return sparse.csr_array((np.ones(self.size), places), shape=(self.size, self.clusters))

    @cached_property
    def _touches(self) -> sparse.csr_array:
        """Each unit's neighbours in each cluster: their weight."""
        return self.adjacency @ self._member

    @cached_property
    def c(self) -> Array:
        return np.diff((self._touches + self._member).indptr) * 1.0

    @cached_property
    def interior(self) -> Array:
        return (self.c == 1) & (self.dangling == 0)

    @cached_property
    def inside(self) -> Array:
        """The share of each unit's neighbours that are in its own cluster."""
        return np.asarray((self._touches * self._member).sum(axis=1) / self.strength)

    @cached_property
    def units(self) -> Units:
        """As the kernel takes them."""
        touches = self._touches.tocoo()
        weights = np.concatenate([touches.data, np.zeros(self.size)])
        places = (np.concatenate([touches.row, np.arange(self.size)]), np.concatenate([touches.col, self.cluster]))
        with_own = sparse.csr_array((weights, places), shape=touches.shape)
        columns = {name: getattr(self, name) for name in ("degree", "c", "interior", "inside", "strength")}
        columns["dangles"] = self.dangling > 0
        return Units(columns, self.cluster, self.cluster, with_own.indptr, with_own.indices, with_own.data)

    @cached_property
    def traits(self) -> dict[str, Array]:
        """The GRAPH_TRAITS."""
        reach = (np.bincount(self.cluster) + (1 / self.strength) @ self._touches)[self.cluster]
        near = self.neighbour_mean(np.log1p(self.degree))
        return dict(
            zip(GRAPH_TRAITS, (near, self.neighbour_mean(near), reach, self.neighbour_mean(reach)), strict=True)
        )

    @cached_property
    def community(self) -> Array:
        """Each unit's label, as `units.surroundings` works it out."""
        ties, highest = self.adjacency.tocoo(), self.degree.astype(np.int64)
        np.maximum.at(highest, ties.row, highest[ties.col])
        votes = sparse.coo_array(
            (np.ones(ties.nnz, np.int64), (ties.row, highest[ties.col])), (self.size, highest.max() + 1)
        )
        votes.sum_duplicates()
        # The most votes win, and then the higher label.
        labels, ranked = highest.max() + 1, highest * (np.diff(self.adjacency.indptr) == 0)
        np.maximum.at(ranked, votes.row, votes.data * labels + votes.col)
        return np.asarray(ranked % labels, float)

    @cached_property
    def lonely(self) -> Array:
        """The share of each unit's neighbours who have none themselves."""
        return self.neighbour_mean(self.degree == 0)

    def treated_share(self, treated: Array) -> Array:
        """`neighbour_mean` of something that each cluster has, such as its treatment."""
        return np.asarray(self._touches @ treated / self.strength)

    def neighbour_mean(self, values: Array) -> Array:
        return np.asarray(self.adjacency @ values / self.strength)

    def one_hop_further(self, exposure: Array) -> Array:
        return self.neighbour_mean(exposure)
