"""Student-t intervals. An effect has several estimates of its noise, and the widest interval stands."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy import special

from netab_spark.inference.terms import Array

SameKind = TypeVar("SameKind", bound="Contrast")


def t_quantile(df: float, alpha: float) -> float:
    """The two-sided critical value."""
    return -float(special.stdtrit(df, alpha / 2))


@dataclass(frozen=True)
class Noise:
    """One estimate of the noise in two means. Each array has a row for each independent source, such as a
    cluster, and the sum of its squares is the variance of that mean."""

    arm: Array
    control: Array
    most_df: float
    offset: tuple[float, float] = (0.0, 0.0)
    """A measured error in the arm's mean and the control's. It widens the interval, and costs no degrees of freedom."""
    is_pooled: bool = False
    """Whether each mean's noise is made from all arms' residuals."""
    groups: int | None = None
    """How many of the sources, the first ones, are groups of clusters. By default all."""

    @cached_property
    def _variances(self) -> Array:
        return np.asarray(((self.arm - self.control) ** 2).reshape(len(self.arm), -1).sum(axis=1))

    @property
    def std_error(self) -> float:
        return math.sqrt(self._variances.sum() + (self.offset[0] - self.offset[1]) ** 2)

    @property
    def has_spread(self) -> bool:
        return bool(self._variances.any())

    @property
    def sides(self) -> tuple[Array, Array]:
        """All that the arm's mean, and the control's, may be off by."""
        return np.append(self.arm, self.offset[0]), np.append(self.control, self.offset[1])

    def with_control(self, factor: float) -> Noise:
        return replace(self, control=factor * self.control, offset=(self.offset[0], factor * self.offset[1]))

    @property
    def largest_share(self) -> float:
        """The share of the variance that comes from one group."""
        return float(self._variances[: self.groups].max() / self._variances.sum())

    @cached_property
    def df(self) -> float:
        """Satterthwaite's: when a few sources supply most of the variance, it is poorly known."""
        shares = self._variances / self._variances.sum()
        # A normal variable's fourth moment is 3, so equal clusters give back their own number.
        return min(self.most_df, 3 / float(shares @ shares) - 1)

    def margin(self, alpha: float) -> float:
        return t_quantile(self.df, alpha) * self.std_error


@dataclass(frozen=True)
class Contrast:
    """An arm against the control."""

    arm_mean: float
    control_mean: float
    noises: tuple[Noise, ...]

    @property
    def effect(self) -> float:
        return self.arm_mean - self.control_mean

    @property
    def lift(self) -> float:
        """The control's mean must not be 0."""
        return self.effect / abs(self.control_mean)

    @property
    def std_error(self) -> float:
        return max(noise.std_error for noise in self.noises)

    @property
    def p_value(self) -> float:
        return max(2 * float(special.stdtr(noise.df, -abs(self.effect) / noise.std_error)) for noise in self.noises)

    def with_control(self, factor: float, shift: float) -> Contrast:
        """The arm against a multiple of the control's mean, plus a fixed amount."""
        noises = tuple(noise.with_control(factor) for noise in self.noises)
        return Contrast(self.arm_mean, factor * self.control_mean + shift, noises)

    def mapped(self: SameKind, at: float, sign: float) -> SameKind:
        """Of `at + sign * metric`."""
        return replace(self, arm_mean=at + sign * self.arm_mean, control_mean=at + sign * self.control_mean)

    def doubt(self, side: int) -> tuple[float, float]:
        """How much further down and up than its noise the arm's mean (0) or the control's (1) may be."""
        return 0.0, 0.0

    def margin(self, alpha: float) -> float:
        """The interval's longer side."""
        return max(abs(end - self.effect) for end in self.interval(alpha))

    def margin_of_noise(self, alpha: float) -> float:
        return max(noise.margin(alpha) for noise in self.noises)

    def interval(self, alpha: float) -> tuple[float, float]:
        return self.effect - self.margin_of_noise(alpha), self.effect + self.margin_of_noise(alpha)

    def holds(self, value: float, alpha: float = 0.05) -> bool:
        low, high = self.interval(alpha)
        return bool(low <= value <= high)

    def why_open(self, alpha: float) -> str | None:
        """If an end of the interval is infinite, the reason and its cure."""
        return None

    def relative_interval(self, alpha: float) -> tuple[float, float] | None:
        """Fieller's interval for effect / |control mean|; None if the control mean could be 0."""
        ends: list[float] = []
        for noise in self.noises:
            if self.control_mean == 0 or (found := self._fieller(noise, alpha)) is None:
                return None
            ends += found
        return min(ends), max(ends)

    def _fieller(self, noise: Noise, alpha: float) -> tuple[float, float] | None:
        scale = t_quantile(noise.df, alpha) / abs(self.control_mean)
        arm, control = noise.sides
        base, top = control * math.copysign(scale, self.control_mean), (arm - control) * scale
        lift = self.lift
        a, b, c = 1 - float(base @ base), lift - float(top @ base), lift**2 - float(top @ top)
        if a <= 0:
            return None
        half = math.sqrt(max(b * b - a * c, 0.0))
        return (b - half) / a, (b + half) / a
