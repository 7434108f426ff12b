"""The arms' plain distributions, and the thresholds from which a quantile is read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from netab_spark.config.metrics import THRESHOLDS
from netab_spark.inference.terms import Array

_STEPS = 3 * np.sinh(np.linspace(-2, 2, THRESHOLDS)) / np.sinh(2)
"""The thresholds' distances from the quantile, in log odds."""


@dataclass(frozen=True)
class Distribution:
    values: Array
    """Sorted."""
    weights: Array
    least: Array | None = None
    """If each value is the top of a narrow bin, the bins' bottoms."""

    @staticmethod
    def of(values: Array) -> Distribution | None:
        return Distribution(*np.unique(values, return_counts=True)) if len(values) else None

    @cached_property
    def shares(self) -> Array:
        """0, and then the share at or below each value."""
        return np.append(0, self.weights.cumsum() / self.weights.sum())

    def share_through(self, values: Array) -> Array:
        return np.asarray(self.shares[np.searchsorted(self.values, values, side="right")])

    def quantile(self, share: float) -> float:
        """The least value that has this share at or below it."""
        return float(self.values[min(int(np.searchsorted(self.shares[1:], share - 1e-9)), len(self.values) - 1)])


@dataclass(frozen=True)
class ThresholdGrid:
    """Of one segment."""

    quantile: float
    arms: Sequence[Distribution | None]

    @property
    def counts_above(self) -> bool:
        """A regression fits the rarer side better."""
        return self.quantile > 0.5

    @cached_property
    def thresholds(self) -> Array:
        """From a mixture in which all arms weigh the same. A lump that takes several gives one to the value below it,
        so that the shares at both of its edges are estimated."""
        if not (arms := [each for each in self.arms if each]):
            return np.zeros(THRESHOLDS)
        values, places = np.unique(np.concatenate([each.values for each in arms]), return_inverse=True)
        weights = np.bincount(places, np.concatenate([each.weights / each.weights.sum() for each in arms]))
        mixture = Distribution(values, weights)
        found = np.array([mixture.quantile(share) for share in special.expit(special.logit(self.quantile) + _STEPS)])
        _, firsts, repeats = np.unique(found, return_index=True, return_counts=True)
        spare = firsts[repeats > 1]
        found[spare] = values[np.maximum(np.searchsorted(values, found[spare]) - 1, 0)]
        return found

    def count(self, unit: Array, values: Array, size: int) -> list[Array]:
        """Each unit's series, from all values and their units."""
        beyond = ((values > at) == self.counts_above for at in self.thresholds)
        return [np.bincount(unit, each, size) for each in (*beyond, np.ones(len(unit)))]
