"""Intervals for the difference of two quantiles, which hold at any alpha.

The noise is in the arms' shares, so the confidence region is an ellipse there. Each point of it is carried through
the arms' distributions, and the interval is the range of the differences. It may be lopsided, a single point, or open.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from netab_spark.inference.intervals import Contrast, t_quantile
from netab_spark.inference.terms import Array

FARTHEST = 37.0
"""A normal deviate whose tail a float can still hold. Nothing is ruled out by more."""
_ANGLES = np.linspace(0, 2 * np.pi, 360, endpoint=False)
_KEPT = np.sinh(np.linspace(-3, 4.5, 300))
"""In standard errors from the quantile, the shares whose values may end an interval. Others are rounded outwards."""


@dataclass(frozen=True)
class UpperBound:
    """Of one quantile."""

    values: Array
    """Sorted. The last is infinity."""
    deviates: Array
    """For each other value, how far the data are from a quantile above it, as a normal deviate."""

    @staticmethod
    def of(values: Array, shares: Array, quantile: float, size: float) -> UpperBound:
        """From the share at or below each value, among `size` independent ones. Each test is the exact binomial one."""
        wanted = quantile + _KEPT * math.sqrt(quantile * (1 - quantile) / size)
        kept = np.unique(np.searchsorted(shares, np.append(wanted, 1)).clip(max=len(values) - 1))
        counts = np.maximum(size * shares[kept], 1e-300)
        deviates = -special.ndtri(special.betainc(counts, size - counts + 1, quantile))
        return UpperBound(np.append(values[kept], np.inf), np.maximum.accumulate(deviates).clip(max=FARTHEST))

    def at(self, deviates: Array) -> Array:
        return np.asarray(self.values[np.searchsorted(self.deviates, deviates, side="right")])


@dataclass(frozen=True)
class Bounds:
    """Of one arm's quantile."""

    upper: UpperBound
    of_negated: UpperBound

    def highest(self, deviates: Array) -> Array:
        return self.upper.at(deviates)

    def lowest(self, deviates: Array) -> Array:
        return -self.of_negated.at(-deviates)


@dataclass(frozen=True)
class Region:
    """One estimate of the noise in two quantiles."""

    arm: Bounds
    control: Bounds
    correlation: float
    df: float

    @cached_property
    def _ellipse(self) -> tuple[Array, Array]:
        return np.cos(_ANGLES), np.cos(_ANGLES - math.acos(self.correlation))

    def outline(self, radius: float) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """Around the region, the arm's and the control's quantiles: with the least differences, and the greatest."""
        arm, control = (radius * each for each in self._ellipse)
        return (self.arm.lowest(arm), self.control.highest(control)), (
            self.arm.highest(arm),
            self.control.lowest(control),
        )


@dataclass(frozen=True)
class QuantileContrast(Contrast):
    """Its `regions` take the place of the `noises`."""

    regions: tuple[Region, ...] = ()
    factor: float = 1.0
    shift: float = 0.0
    """With `factor`, what has been done to the control's quantile."""

    @property
    def std_error(self) -> float:
        """That of a t interval of the same length, at 95%."""
        radii = [t_quantile(region.df, 0.05) for region in self.regions]
        return max(
            (high - low) / (2 * radius)
            for radius, (low, high) in zip(radii, map(self._ends, self.regions, radii), strict=True)
        )

    @cached_property
    def p_value(self) -> float:
        """The largest alpha whose interval holds 0."""
        return max(2 * float(special.stdtr(region.df, -self._distance_from_zero(region))) for region in self.regions)

    def with_control(self, factor: float, shift: float) -> QuantileContrast:
        moved = factor * self.control_mean + shift
        return replace(self, control_mean=moved, factor=factor * self.factor, shift=factor * self.shift + shift)

    def interval(self, alpha: float) -> tuple[float, float]:
        lows, highs = zip(*(self._ends(region, t_quantile(region.df, alpha)) for region in self.regions), strict=True)
        return min(lows), max(highs)

    def relative_interval(self, alpha: float) -> tuple[float, float] | None:
        """None also if either quantile has no bound."""
        outlines = [region.outline(t_quantile(region.df, alpha)) for region in self.regions]
        arm, control = np.concatenate([each for outline in outlines for each in outline], axis=1)
        control = self.factor * control + self.shift
        if not np.isfinite([arm, control]).all() or control.min() <= 0 <= control.max() or not self.control_mean:
            return None
        lifts = np.append((arm - control) / np.abs(control), self.lift)
        return float(lifts.min()), float(lifts.max())

    def why_open(self, alpha: float) -> str | None:
        if np.isfinite(self.interval(alpha)).all():
            return None
        return (
            "too few independent values lie beyond the quantile to bound it; "
            "run for longer or on more units, or choose a quantile nearer the median"
        )

    def _ends(self, region: Region, radius: float) -> tuple[float, float]:
        least, greatest = (arm - (self.factor * control + self.shift) for arm, control in region.outline(radius))
        return min(float(least.min()), self.effect), max(float(greatest.max()), self.effect)

    def _distance_from_zero(self, region: Region) -> float:
        """The largest radius that leaves out 0, by bisection."""
        near, far = 0.0, FARTHEST
        for _ in range(24):
            low, high = self._ends(region, middle := (near + far) / 2)
            near, far = (near, middle) if low <= 0 <= high else (middle, far)
        return near
