"""How a metric moves with the share of a unit's friends that have an arm, apart from a straight line."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from netab_spark.inference.sums import SumSource
from netab_spark.inference.terms import ONE, Array, Products, Term
from netab_spark.inference.unit import Unit, arm_flags

BANDS = (-1.0, 0.1, 0.3, 0.45, 0.55, 0.7, 0.9, 2.0)
"""The ends of the bands of the share, for the plot."""


def _straight_line(unit: Unit, arm: int) -> list[Term]:
    exposures = (ONE, unit.degree.exceeds(0), arm_flags(unit)[arm], unit.shares[0][arm])
    return [
        *(each * modifier for each in exposures for modifier in (ONE, unit.baseline / unit.scale)),
        unit.degree.log1p(),
        *([unit.own_chances[arm], unit.expected_shares[0][arm]] if unit.own_chances else []),
    ]


def _coefficients(gram: Array) -> Array:
    """From the products of [columns, y]."""
    xx = gram[..., :-1, :-1]
    jitter = 1e-9 * xx * np.eye(xx.shape[-1]) + 1e-12 * np.eye(xx.shape[-1])
    return np.asarray(np.linalg.solve(xx + jitter, gram[..., :-1, -1:])[..., 0])


class Bands:
    """The mean residual from a straight line, in each band of one arm's share."""

    def __init__(self, unit: Unit, arm: int) -> None:
        share, root = unit.shares[0][arm], unit.heed**0.5
        row = [root * term for term in (*_straight_line(unit, arm), unit.y / unit.scale)]
        bands = [
            root * unit.full_shares[0] * (share.exceeds(low) - share.exceeds(high)) for low, high in pairwise(BANDS)
        ]
        self.blocks = Products(row, row), Products(bands, row)

    def measure(self, source: SumSource) -> tuple[Array, Array, Array]:
        """The weight of units and their total share, by level and band; and the residuals' totals, by group too."""
        gram, by_band = map(source, self.blocks)
        residual = np.append(-_coefficients(gram.sum(axis=(0, 1))), 1)
        return by_band[..., 0].sum(axis=0), by_band[..., 6].sum(axis=0), by_band @ residual
