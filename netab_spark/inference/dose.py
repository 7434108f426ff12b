"""How a metric moves with the share of a unit's friends that have an arm, apart from a straight line."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from netab_spark.inference.estimator import Estimate, Estimator
from netab_spark.inference.sums import Source, Sums
from netab_spark.inference.terms import ONE, Array, Products, Request, Term, column, total
from netab_spark.inference.unit import Unit, arm_flags

BANDS = (-1.0, 0.1, 0.3, 0.45, 0.55, 0.7, 0.9, 2.0)
"""The ends of the bands of the share, for the plot."""


def power_sum(unit: Unit, power: int, level: int | None = None) -> Term:
    """Over the clusters that a unit touches, or those at one level: the sum of this power of their shares."""
    levels = range(len(unit.chances) + 1) if level is None else [level]
    return total([column(f"ties{power}_{each}") for each in levels]) / column("strength") ** power


def _straight_line(unit: Unit, arm: int) -> list[Term]:
    exposures = (ONE, unit.degree.exceeds(0), arm_flags(unit)[arm], unit.shares[0][arm])
    return [
        *(each * carrier for each in exposures for carrier in (ONE, unit.baseline / unit.scale)),
        unit.degree.log1p(),
    ]


def _coefficients(gram: Array) -> Array:
    """From the products of [columns, y]."""
    xx = gram[..., :-1, :-1]
    jitter = 1e-9 * xx * np.eye(xx.shape[-1]) + 1e-12 * np.eye(xx.shape[-1])
    return np.asarray(np.linalg.solve(xx + jitter, gram[..., :-1, -1:])[..., 0])


class Bend(Estimator):
    """The slope on the products of the draws of 2, or 3, of a unit's friends, each less its chance.

    Those are unrelated to everything that is a straight line in the draws, even with a slope for each unit.
    """

    def __init__(self, arm: int, friends: int) -> None:
        self._arm, self._friends = arm, friends

    def sums(self, unit: Unit) -> Mapping[str, Request]:
        arm, chance = self._arm, unit.chances[self._arm]
        first = unit.shares[0][arm] - column("drawn") * chance
        second, third = (
            power_sum(unit, n, arm) * ((1 - chance) ** n - (-chance) ** n) + power_sum(unit, n) * (-chance) ** n
            for n in (2, 3)
        )
        variance = power_sum(unit, 2) * (chance * (1 - chance))
        # Newton's identities.
        pairs, triples = first * first - second, first * (first * first - 3 * second) + 2 * third
        row = [pairs / variance, triples / variance**1.5, *_straight_line(unit, arm), unit.y / unit.scale]
        heeded = [unit.heed**0.5 * term for term in row]
        return {"gram": Products(heeded, heeded)}

    def mean(self, sums: Sums) -> Estimate:
        gram, place = sums.replicates(sums.by_group("gram").sum(axis=1)), self._friends - 2
        means = np.zeros((len(gram), sums.arms))
        means[:, self._arm] = _coefficients(gram)[:, place] if gram[0, place, place] > 1e-6 else np.nan
        return Estimate(means)


class Bands:
    """The mean residual from a straight line, in each band of one arm's share."""

    def __init__(self, unit: Unit, arm: int) -> None:
        share, root = unit.shares[0][arm], unit.heed**0.5
        row = [root * term for term in (*_straight_line(unit, arm), unit.y / unit.scale)]
        bands = [
            root * unit.full_shares[0] * (share.exceeds(low) - share.exceeds(high)) for low, high in pairwise(BANDS)
        ]
        self.blocks = Products(row, row), Products(bands, row)

    def measure(self, source: Source) -> tuple[Array, Array, Array]:
        """The weight of units and their total share, by level and band; and the residuals' totals, by group too."""
        gram, by_band = map(source, self.blocks)
        residual = np.append(-_coefficients(gram.sum(axis=(0, 1))), 1)
        return by_band[..., 0].sum(axis=0), by_band[..., 6].sum(axis=0), by_band @ residual
