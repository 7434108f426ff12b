"""What an estimator hands over, so that its interval can allow for the shape of the spillover."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from netab_spark.inference.terms import Array


@dataclass(frozen=True, kw_only=True)
class Readings:
    """Of one arm: how its spillover grows with the baseline, and then the mean residual times each of its `probes`."""

    values: Array
    """Shaped (replicate, reading)."""
    pull: Array
    """Shaped (group, level, pulled reading)."""
    pulled: tuple[int, ...] = (0, 1)
    """The readings that have a pull: the first two, and any after the second hop that are near a straight line in the
    friends' draws."""
    response: Array
    """What the estimator would make of each of the arm's `exposures`, if that were the outcome. Shaped (result,
    exposure); the results are the arm's mean, the control's, the mean if a unit alone had the arm, and the readings."""
    at_launch: Array
    """Each exposure's true mean if everyone had the arm. It is 0 for one that does not apply."""
    one_hop: Array
    """Shaped (2, exposure): the direct effect and the spillover that a regression over one hop would find in each."""
    chance: float
    """The arm's."""
    hops: int
    """How far the estimator's own fit looks."""
    parts: tuple[RatioPart, ...] = ()
    """Of a ratio. They then stand in for `response`, `at_launch` and `one_hop`."""

    def of_ratio(self, bottom: Readings, slopes: Array, spillovers: Array) -> Readings:
        """Those of the numerator less the ratio times the denominator, in which their common noise cancels.

        `slopes` are the ratio's on each part, in the arm and in the control. `spillovers` are each part's.
        """
        by_top, by_bottom = common = slopes.mean(axis=1)
        values, pull = self.values * by_top + bottom.values * by_bottom, self.pull * by_top + bottom.pull * by_bottom
        # An exposure moves each result by that result's own slope, on the part that the spillover is in.
        of_results = np.column_stack([slopes[:, [0, 1, 0]], np.tile(common[:, None], values.shape[1])])
        scales = np.divide(of_results, slopes[:, :1], out=np.ones_like(of_results), where=slopes[:, :1] != 0)
        parts = tuple(
            RatioPart(replace(own, response=own.response * scale[:, None]), float(added))
            for own, scale, added in zip((self, bottom), scales, slopes[:, 0] * spillovers, strict=True)
        )
        return replace(self, values=values, pull=pull, parts=parts)


class RatioPart(NamedTuple):
    readings: Readings
    """Its response is that of the ratio's results."""
    spillover: float
    """What it adds to the ratio's, by the line."""
