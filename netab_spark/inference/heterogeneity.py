"""Whether some segments have different lifts: Cochran's Q, with errors that are read from their intervals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from netab_spark.inference.intervals import Contrast

FAR_OUT = 0.005
"""The intervals are taken at this alpha, since their tails are what a corrected test depends on."""


class Lift(NamedTuple):
    value: float
    down: float
    up: float
    """The standard errors that its interval implies, on either side."""


def lift_of(contrast: Contrast | None) -> Lift | None:
    if contrast is None or not (ends := contrast.relative_interval(FAR_OUT)):
        return None
    value, reach = contrast.lift, -float(special.ndtri(FAR_OUT / 2))
    lift = Lift(value, (value - ends[0]) / reach, (ends[1] - value) / reach)
    return lift if min(lift.down, lift.up) > 0 else None


def p_of_one_lift(lifts: Sequence[Lift]) -> float:
    """Segments that share clusters err alike, which only makes this more cautious."""
    value, down, up = np.transpose(lifts)

    def misfit(common: float) -> float:
        return float((((value - common) / np.where(common < value, down, up)) ** 2).sum())

    best = optimize.minimize_scalar(misfit, bounds=(value.min(), value.max()), options={"xatol": 1e-3 * down.min()})
    return float(special.chdtrc(len(lifts) - 1, best.fun))
