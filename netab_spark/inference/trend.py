"""Whether a lift differs between the first third of its days and the last.

A plain difference shows a change in what a unit's own arm does most sharply. Only the primary estimator shows a change
in what its friends' arms do. Where both change, as when an effect wears off, the sum of the two shows it best.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from netab_spark.inference.compare import Comparison
from netab_spark.inference.intervals import Contrast, Noise
from netab_spark.inference.mixture import Mixture
from netab_spark.inference.shapes import LINE
from netab_spark.inference.terms import Array

ALPHA = 0.006
"""For each of the three tests. They overlap, so together they take less than three times that."""
FADING, GROWING = "fading", "growing"
THIN = 2
"""A first third with this many times the last one's error shows an even fading no better than all the days do."""


class Change(NamedTuple):
    p_value: float
    trend: str


class _Shift(NamedTuple):
    """From the first third to the last."""

    deviate: float
    """A normal one."""
    trend: str
    by_group: Array | None = None
    """What each group of clusters adds to it, up to a factor."""


class Periods(NamedTuple):
    """As one estimator sees them."""

    first: Contrast | None
    last: Contrast | None
    whole: Contrast | None = None

    @property
    def whole_stands_in(self) -> bool:
        """For a first third that says little of the lift, as when few units have begun."""
        first, last, whole = self
        if not (last and whole):
            return False
        if first and first.std_error * abs(last.control_mean) <= THIN * last.std_error * abs(first.control_mean):
            return False
        return bool(last.relative_interval(0.05) and whole.relative_interval(0.05))

    @property
    def first_counts(self) -> bool:
        """Not if it is too thin for a lift: its effect is then small only because few units had begun."""
        return self.first is not None and (not self.whole_stands_in or bool(self.first.relative_interval(0.05)))

    def ends_worse(self, sign: int) -> bool:
        return bool(self.last and self.whole and sign * self.last.lift < sign * self.whole.lift)


def change(by_estimator: Sequence[Periods], sign: int = 1) -> Change | None:
    """All the days are asked only about a turn for the worse: a steady gain in a conversion looks larger on fewer."""
    thirds = [(each.first, each.last) for each in by_estimator if each.first_counts]
    declines = [(each.whole, each.last) for each in by_estimator if each.whole_stands_in and each.ends_worse(sign)]
    return min(filter(None, map(_strongest, (thirds, declines))), default=None)


def _strongest(pairs: Sequence[tuple[Contrast | None, Contrast | None]]) -> Change | None:
    shifts = list(filter(None, (_between(early, last) for early, last in pairs if early and last)))
    if len(shifts) == 2 and shifts[0].by_group is not None and shifts[1].by_group is not None:
        correlation = float(np.corrcoef(shifts[0].by_group, shifts[1].by_group)[0, 1])
        both = (shifts[0].deviate + shifts[1].deviate) / math.sqrt(2 + 2 * max(correlation, 0))
        shifts.append(_Shift(both, max(shifts, key=lambda each: abs(each.deviate)).trend))
    return min((Change(2 * float(special.ndtr(-abs(each.deviate))), each.trend) for each in shifts), default=None)


def change_without_interval(first: Comparison, last: Comparison) -> Change | None:
    """If just one third has none, as when nothing happens in it. It is taken to be at least as noisy as the other."""
    known = first.contrast or last.contrast
    if known is None or (first.contrast and last.contrast) or first.effect is None or last.effect is None:
        return None
    noises = (last if first.contrast else first).noises
    error = math.hypot(known.std_error, max([known.std_error, *(each.std_error for each in noises)]))
    if not 0 < error < math.inf:
        return None
    p_value = 2 * float(special.ndtr(-abs(last.effect - first.effect) / error))
    return Change(p_value, GROWING if abs(last.effect) > abs(first.effect) else FADING)


def _between(first: Contrast, last: Contrast) -> _Shift | None:
    """Of the lifts; or of the effects, if the control's mean could be 0."""
    is_relative = bool(first.relative_interval(0.05) and last.relative_interval(0.05))
    before, after = (each.lift if is_relative else each.effect for each in (first, last))
    trend = GROWING if abs(after) > abs(before) else FADING
    if not _share_their_sources(first, last):
        error = math.hypot(*(each.std_error / (abs(each.control_mean) if is_relative else 1) for each in (first, last)))
        return _Shift((after - before) / error, trend) if 0 < error < math.inf else None
    paired = (
        Noise(_deviations(last, late, is_relative), _deviations(first, early, is_relative), late.most_df)
        for early, late in zip(first.noises, last.noises, strict=True)
    )
    if not (noises := tuple(each for each in paired if each.std_error > 1e-9 * (abs(before) + abs(after)))):
        return None
    size = -float(special.ndtri(max(Contrast(after, before, noises).p_value, 1e-300) / 2))
    by_group = (noises[0].arm - noises[0].control)[: last.noises[0].groups, 0]
    return _Shift(math.copysign(size, after - before), trend, by_group if len(noises) == 2 else None)


def _share_their_sources(first: Contrast, last: Contrast) -> bool:
    """If so, what a cluster adds to both thirds cancels. Otherwise they are taken as independent, which is cautious."""
    shapes = [[noise.arm.shape for noise in each.noises] for each in (first, last)]
    are_lines = all(LINE in each.open_shapes for each in (first, last) if isinstance(each, Mixture))
    return bool(shapes[0]) and shapes[0] == shapes[1] and are_lines


def _deviations(contrast: Contrast, noise: Noise, is_relative: bool) -> Array:
    if not is_relative:
        return np.asarray(noise.arm - noise.control)
    return np.asarray(
        (noise.arm - noise.control * contrast.arm_mean / contrast.control_mean) / abs(contrast.control_mean)
    )
