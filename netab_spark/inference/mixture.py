"""An effect that is known only given the shape of its spillover: a weighted mixture of t distributions."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import optimize, special

from netab_spark.inference.intervals import Contrast, t_quantile
from netab_spark.inference.terms import Array

USUAL_ALPHA, STRICT_ALPHA = 0.05, 0.01
_DIFFERENCE = np.array([1.0, -1.0])


@dataclass(frozen=True, kw_only=True)
class Mixture(Contrast):
    """Its `noises` are those of a straight line. Under each shape, the least sure estimate of the noise stands."""

    weights: Array
    shifts: Array
    """Of the two means, shaped (shape, 2)."""
    covariances: Array
    """Shaped (shape, estimate of the noise, 2, 2)."""
    dfs: Array
    open_shapes: tuple[str, ...]
    floors: Array = field(default_factory=lambda: np.zeros(1))
    """The least that each shape counts for, by itself. At 1, the interval holds all of that shape's own. If the other
    open shapes lay to one side of it, the weights alone would give it several times its alpha."""
    _intervals: dict[float, tuple[float, float]] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def std_error(self) -> float:
        """That of a t interval of the same length, at 95%."""
        low, high = self.interval(USUAL_ALPHA)
        return (high - low) / (2 * t_quantile(max(self.noises, key=lambda each: each.std_error).df, USUAL_ALPHA))

    @property
    def p_value(self) -> float:
        return min(2 * self._chance_below(0, _DIFFERENCE * math.copysign(1, self.effect)), 1.0) if self.effect else 1.0

    def with_control(self, factor: float, shift: float) -> Mixture:
        line, scales = super().with_control(factor, shift), np.array([1, factor])
        moved = replace(self, shifts=self.shifts * scales, covariances=self.covariances * np.outer(scales, scales))
        return replace(moved, control_mean=line.control_mean, noises=line.noises)

    def mapped(self, at: float, sign: float) -> Mixture:
        return replace(super().mapped(at, sign), shifts=sign * self.shifts)

    def interval(self, alpha: float) -> tuple[float, float]:
        if alpha not in self._intervals:
            down, up = self._reaches(self.effect, _DIFFERENCE, alpha)
            self._intervals[alpha] = self.effect - down, self.effect + up
        return self._intervals[alpha]

    def relative_interval(self, alpha: float) -> tuple[float, float] | None:
        """The lifts that would not be rejected, as in Fieller's; None if the control mean could be 0."""
        sign = math.copysign(1, self.control_mean)
        if not self.control_mean or self._chance_below(0, np.array([0, sign])) >= alpha / 2:
            return None
        lift = self.lift

        def reach(side: int) -> float:
            def beyond(distance: float) -> float:
                return self._chance_below(0, side * np.array([1, -1 - sign * (lift - side * distance)]))

            return _distance_at(beyond, alpha / 2, step=self.margin_of_noise(alpha) / abs(self.control_mean))

        return lift - reach(1), lift + reach(-1)

    def shape_share(self, alpha: float) -> float:
        """The share of the interval's length that a straight line would not need."""
        low, high = self.interval(alpha)
        return max(1 - 2 * self.margin_of_noise(alpha) / (high - low), 0.0)

    def doubt(self, side: int) -> tuple[float, float]:
        mean, own = (self.arm_mean, self.control_mean)[side], np.eye(2)[side]
        by_noise = max(t_quantile(each.df, STRICT_ALPHA) * math.hypot(*each.sides[side]) for each in self.noises)
        down, up = self._reaches(mean, own, STRICT_ALPHA)
        return max(down - by_noise, 0.0), max(up - by_noise, 0.0)

    def _reaches(self, estimate: float, factors: Array, alpha: float) -> tuple[float, float]:
        """How far down and up from its estimate the interval of this combination of the two means goes."""

        def reach(sign: int) -> float:
            def beyond(distance: float) -> float:
                return self._chance_below(sign * estimate - distance, sign * factors)

            return _distance_at(beyond, alpha / 2, step=self.margin_of_noise(alpha))

        return reach(1), reach(-1)

    def _chance_below(self, value: float, factors: Array) -> float:
        """That this combination of the two true means lies below the value."""
        centres = (self.shifts + np.array([self.arm_mean, self.control_mean])) @ factors
        errors = np.sqrt(np.maximum(self.covariances @ factors @ factors, np.finfo(float).tiny))
        by_shape = special.stdtr(self.dfs, (value - centres)[:, None] / errors).max(axis=1)
        return float(max(self.weights @ by_shape, (self.floors * by_shape).max()))


def _distance_at(chance_beyond: Callable[[float], float], wanted: float, step: float) -> float:
    """How far from the estimate the chance has fallen to this. An interval always holds its estimate."""
    if chance_beyond(0) <= wanted:
        return 0.0
    near, far = 0.0, step
    while chance_beyond(far) > wanted:
        near, far = far, 2 * far
    return float(optimize.brentq(lambda distance: chance_beyond(distance) - wanted, near, far, xtol=1e-12 * step))
