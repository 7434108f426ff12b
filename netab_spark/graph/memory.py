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


def symmetric(src: Array, dst: Array, size: int) -> sparse.csr_array:
    """The 0/1 adjacency matrix, without repeats or self-loops."""
    keep = src != dst
    ends = (np.concatenate([src[keep], dst[keep]]), np.concatenate([dst[keep], src[keep]]))
    matrix = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(size, size))
    matrix.sum_duplicates()
    matrix.data[:] = 1
    return matrix


def quartiles(values: Array, counts: Array) -> tuple[float, ...]:
    """Nearest-rank quartiles of a histogram whose values are sorted."""
    ranks = np.array([0.25, 0.5, 0.75]) * counts.sum()
    return tuple(float(value) for value in values[np.searchsorted(counts.cumsum(), ranks)])


@dataclass(frozen=True)
class MemoryGraph:
    adjacency: sparse.csr_array
    cluster: Array
    """Each unit's cluster, numbered from 0 in the text order of the cluster ids."""
    dangling: Array
    """Each unit's number of neighbours that are in no cluster."""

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
    def _member(self) -> sparse.csr_array:
        places = (np.arange(self.size), self.cluster)
        return sparse.csr_array((np.ones(self.size), places), shape=(self.size, self.clusters))

    @cached_property
    def _touches(self) -> sparse.csr_array:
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
        return np.asarray((self._touches * self._member).sum(axis=1) / np.maximum(self.degree, 1))

    @cached_property
    def reach(self) -> sparse.csr_array:
        """A stored entry for each unit's own cluster and each of its neighbours': their share of its neighbours."""
        marked = (self._touches + self._member / 2).tocsr()
        marked.data = np.floor(marked.data) / np.repeat(np.maximum(self.degree, 1), np.diff(marked.indptr))
        return marked

    def neighbour_mean(self, values: Array) -> Array:
        return np.asarray(self.adjacency @ values / np.maximum(self.degree, 1))

    def exposure(self, level: Array, chances: Sequence[float], levels: int, hops: int) -> dict[str, Array]:
        """The exposure columns, given each cluster's arm (or `len(chances)` for none)."""
        arms = len(chances)
        own = level[self.cluster]
        neighbours = self._touches @ np.eye(arms + 1)[level]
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
        shares = list(neighbours[:, :arms].T / np.maximum(self.degree, 1))
        for hop in range(1, hops + 1):
            if hop > 1:
                shares = [self.neighbour_mean(share) for share in shares]
            unassigned = (self.degree > 0) - sum(shares)
            columns |= {f"share{hop}_{index}": share for index, share in enumerate([*shares, unassigned][:levels])}
        return columns
