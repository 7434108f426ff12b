"""Whether a lift differs between the first third of its days and the last."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from netab_spark.inference.intervals import Contrast, Noise
from netab_spark.inference.mixture import Mixture
from netab_spark.inference.terms import Array

ALPHA = 0.01
"""For each of a metric's two tests. That by the primary estimator is the more cautious, and seldom uses it up."""
FADING, GROWING = "fading", "growing"


class Change(NamedTuple):
    p_value: float
    trend: str


def change(thirds: Sequence[tuple[Contrast | None, Contrast | None]]) -> Change | None:
    """The strongest evidence among these estimators' first and last thirds. A plain difference shows a change in what a
    unit's own arm does far more sharply, and only the primary one shows a change in what its friends' arms do."""
    found = (_between(first, last) for first, last in thirds if first and last)
    return min(filter(None, found), default=None)


def _between(first: Contrast, last: Contrast) -> Change | None:
    """Of the lifts; or of the effects, if the control's mean could be 0."""
    is_relative = bool(first.relative_interval(0.05) and last.relative_interval(0.05))
    bases = [abs(each.control_mean) if is_relative else 1.0 for each in (first, last)]
    before, after = first.effect / bases[0], last.effect / bases[1]
    trend = GROWING if abs(after) > abs(before) else FADING
    if _share_their_sources(first, last):
        sides = [
            [_deviations(each, noise, is_relative) / base for noise in each.noises]
            for each, base in zip((last, first), bases[::-1], strict=True)
        ]
        paired = (Noise(late, early, noise.most_df) for late, early, noise in zip(*sides, last.noises, strict=True))
        noises = tuple(noise for noise in paired if noise.std_error > 1e-9 * (abs(before) + abs(after)))
        return Change(Contrast(after, before, noises).p_value, trend) if noises else None
    error = math.hypot(first.std_error / bases[0], last.std_error / bases[1])
    return Change(2 * float(special.ndtr(-abs(after - before) / error)), trend) if 0 < error < math.inf else None


def _share_their_sources(first: Contrast, last: Contrast) -> bool:
    """If so, what a cluster adds to both thirds cancels. Otherwise they are taken as independent, which is cautious."""
    shapes = [[noise.arm.shape for noise in each.noises] for each in (first, last)]
    return bool(shapes[0]) and shapes[0] == shapes[1] and not isinstance(first, Mixture)


def _deviations(contrast: Contrast, noise: Noise, is_relative: bool) -> Array:
    return np.asarray(noise.arm - noise.control * (contrast.arm_mean / contrast.control_mean if is_relative else 1))
