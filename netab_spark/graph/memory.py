"""A clustered graph that fits in memory, with the same profile and exposure that Spark computes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[Any]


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
    def _neighbours(self) -> sparse.csr_array:
        """The same, by number."""
        return _pattern(self.adjacency) @ self._member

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
    def reach(self) -> sparse.csr_array:
        """A stored entry for each unit's own cluster and each of its neighbours': their share of its neighbours."""
        touches = self._touches.tocoo()
        shares = np.concatenate([touches.data / self.strength[touches.row], np.zeros(self.size)])
        places = (np.concatenate([touches.row, np.arange(self.size)]), np.concatenate([touches.col, self.cluster]))
        return sparse.csr_array((shares, places), shape=touches.shape)

    def treated_share(self, treated: Array) -> Array:
        """`neighbour_mean` of something that each cluster has, such as its treatment."""
        return np.asarray(self._touches @ treated / self.strength)

    def neighbour_mean(self, values: Array) -> Array:
        return np.asarray(self.adjacency @ values / self.strength)

    def exposure(self, level: Array, chances: Sequence[float], levels: int, hops: int) -> dict[str, Array]:
        """The exposure columns, given each cluster's arm (or `len(chances)` for none)."""
        arms = len(chances)
        own = level[self.cluster]
        has_level = np.eye(arms + 1)[level]
        neighbours = self._neighbours @ has_level
        clean = (own < arms) & (neighbours[np.arange(self.size), own] == self.degree)
        chance = np.append(chances, 1.0)[own]
        deepest = np.zeros(arms + 1)
        np.maximum.at(deepest, own[clean], self.c[clean])
        with np.errstate(over="ignore"):
            columns = {
                "arm": own * 1.0,
                "degree": self.degree,
                "c": self.c,
                "interior": self.interior * 1.0,
                "inside": self.inside,
                "clean": clean * 1.0,
                "weight": np.where(clean, chance**-self.c, 0.0),
                "relative_weight": np.where(clean, chance ** (deepest[own] - self.c), 0.0),
                "clean_in_cluster": np.bincount(self.cluster, clean)[self.cluster],
            }
        shares = list((self._touches @ has_level[:, :arms]).T / self.strength)
        for hop in range(1, hops + 1):
            if hop > 1:
                shares = [self.neighbour_mean(share) for share in shares]
            unassigned = (self.degree > 0) - sum(shares)
            columns |= {f"share{hop}_{index}": share for index, share in enumerate([*shares, unassigned][:levels])}
        return columns
