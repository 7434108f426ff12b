"""Per-cluster sums as an estimator sees them, with the jackknife's replicates built in."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from netab_spark.inference.terms import ONE, Array, Products, Request, as_products

SumSource = Callable[[Products], Array]
"""An engine's sums for one metric and segment, shaped (group, level, left, right)."""
LONG_ROW = 200
"""From this length on, a loop over the rows is quicker than NumPy's cumulative sum, which goes down each column."""


class Sums:
    """The sums that an estimator asked for, by name.

    A *group* is one cluster or, when there are many, a fixed bundle of clusters. *Replicate* 0 is the
    whole experiment, and replicate g + 1 leaves out group g. An estimator that keeps the replicate axis
    gets its standard error for free.
    """

    def __init__(self, requests: Mapping[str, Request], source: SumSource, arms: int) -> None:
        self._requests = requests
        self._source = source
        self.arms = arms
        """The number of arms."""

    def __getitem__(self, name: str) -> Array:
        """The sum over each arm's units, shaped (replicate, arm, ...)."""
        return self.replicates(self._shared(name)[:, : self.arms])

    def population(self, name: str) -> Array:
        """The sum over all units, assigned or not. No draw changes it, so it has no replicates."""
        return np.asarray(self._shared(name).sum(axis=(0, 1)))

    @property
    def size(self) -> float:
        """The number of units in the population."""
        return float(self._source(Products([ONE], [ONE])).sum())

    @property
    def levels(self) -> int:
        """The number of arms, and one more if some unit or neighbour has none."""
        return int(self._source(Products([ONE], [ONE])).shape[1])

    def by_group(self, name: str) -> Array:
        """The raw sums, shaped (group, level, ...). The levels are the arms, then any "no arm"."""
        return self._shared(name).copy()

    def _shared(self, name: str) -> Array:
        """Other estimators read the same array."""
        products, shape = as_products(self._requests[name])
        block = self._source(products)
        return block.reshape(block.shape[:2] + shape)

    @staticmethod
    def replicates(by_group: Array) -> Array:
        """Turn a leading group axis into a replicate axis."""
        # Adding what comes before and after a group, rather than subtracting it from the total,
        # stays exact when one group's weight dwarfs the rest.
        found = np.zeros((len(by_group) + 1, *by_group.shape[1:]), by_group.dtype)
        if by_group[0].size < LONG_ROW:
            before = by_group.cumsum(axis=0)
            found[-2:0:-1] = by_group[:0:-1].cumsum(axis=0)
            found[2:] += before[:-1]
            found[0] = before[-1]
            return found
        for group in range(len(by_group) - 1, 0, -1):
            np.add(found[group + 1], by_group[group], out=found[group])
        for replicate, own in zip(found[1:], by_group, strict=True):
            replicate += found[0]
            found[0] += own
        return found
