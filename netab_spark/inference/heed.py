"""How much less to heed the units near far-reaching clusters.

Friends resemble each other, so the residuals of all the units that one cluster's draw reaches do not cancel. Where
that makes a few draws decide the estimate, weighting those units down is quieter. Elsewhere it only wastes them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from netab_spark.inference.sample import Sample
from netab_spark.inference.terms import Array, call, column

STRENGTH = "k_heed_strength"
STRENGTHS = (0.0, 1.0, 8.0)
"""A unit of median reach counts 1 / (1 + strength) as much as one of no reach."""
LEAST_GAIN = 0.85
"""Each stronger heed must cut the variance to this share, since it leans more on the small clusters."""

_REACH = column("reach") + column("near_reach")


def _heed(top: float, strength: float, reach: Array) -> Array | float:
    return top / (1 + strength * reach) if strength else top


HEED = call(_heed, column("k_heed_top"), column(STRENGTH), _REACH)
HEED_COLUMNS = frozenset(["heed", "k_heed_top", STRENGTH])


class FittedSeries(NamedTuple):
    """A series on the sample, in units of its noise."""

    y: Array
    baseline: Array
    traits: Sequence[Array]


def choose_heed(sample: Sample, series: Sequence[FittedSeries | None]) -> dict[str, float]:
    """The parameters of HEED. With several series, the mildest that any would choose."""
    reach = _REACH.evaluate(sample.columns)
    strengths = np.array(STRENGTHS) / max(float(np.median(reach)), 1)
    heeds = 1 / (1 + strengths[:, None] * reach)
    handicaps = LEAST_GAIN ** -np.arange(len(heeds))

    def best(fitted: FittedSeries) -> int:
        # Under a milder heed, the fitted effect would soak up the very noise that is looked for.
        residuals = unexplained(sample, fitted, heeds[-1])
        added, in_proportion = (_variances(sample, heeds, residuals, each) for each in (1.0, fitted.baseline))
        return int(np.argmin(np.sqrt(added * in_proportion) * handicaps))

    chosen = min(map(best, filter(None, series)), default=0)
    return {STRENGTH: strengths[chosen], "k_heed_top": 1 / heeds[chosen].mean()}


def unexplained(sample: Sample, fitted: FittedSeries, heed: Array) -> Array:
    """What neither the baseline, the traits nor an effect explains."""
    known, levels = sample.columns, range(1, len(sample.shares))
    exposures = [np.ones(len(heed)), *(sample.level == own for own in levels), *sample.shares[1:]]
    modifiers = (1, fitted.baseline, known["degree"], known["c"])
    further = (known[name] for level in range(len(sample.shares)) if (name := f"share2_{level}") in known)
    x = np.stack([*fitted.traits, *further, *(each * modifier for each in exposures for modifier in modifiers)])
    x /= np.maximum(np.abs(x).max(axis=1, keepdims=True), 1e-300)
    return np.asarray(fitted.y - np.linalg.solve((x * heed) @ x.T + 1e-6 * np.eye(len(x)), x @ (heed * fitted.y)) @ x)


def _variances(sample: Sample, heeds: Array, residuals: Array, modifier: Array | float) -> Array:
    """For each heed, that of a weighted slope on the effect modifier times the exposed share, up to a factor."""
    charges = heeds * modifier * (residuals - (heeds @ residuals / heeds.sum(axis=1))[:, None])
    together, alone = (charges @ sample.draws) ** 2, charges**2 @ sample.squared_draws
    # Only what pairs of units surely add is counted. A sample holds a smaller share of them than of the units.
    of_pairs = np.maximum((together - alone).sum(axis=1) - 2 * np.sqrt(2 * (alone**2).sum(axis=1)), 0)
    information = np.maximum(heeds * modifier**2 @ sample.squared_draws.sum(axis=1), 1e-9)
    return np.asarray((alone.sum(axis=1) + of_pairs / sample.part) / information**2)
