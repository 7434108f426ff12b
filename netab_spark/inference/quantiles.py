"""An arm's quantile, from an estimator's shares of values beyond some thresholds (after Woodruff, 1952).

Between two thresholds, the arm's own plain distribution gives the shape. So lumps and steps in it are kept.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from netab_spark.config.metrics import THRESHOLDS
from netab_spark.inference.compare import Comparison, Counts, Plan, compare
from netab_spark.inference.intervals import Contrast, Noise, t_quantile
from netab_spark.inference.metric import SAME_FOR_ALL
from netab_spark.inference.sums import Source
from netab_spark.inference.terms import Array

_STEPS = 3 * np.sinh(np.linspace(-2, 2, THRESHOLDS)) / np.sinh(2)
"""The thresholds' distances from the quantile, in log odds."""
RESOLUTION = 0.001


@dataclass(frozen=True)
class Distribution:
    values: Array
    """Sorted."""
    weights: Array

    @cached_property
    def _shares(self) -> Array:
        return np.append(0, self.weights.cumsum() / self.weights.sum())

    def share_through(self, values: Array) -> Array:
        return np.asarray(self._shares[np.searchsorted(self.values, values, side="right")])

    def quantile(self, share: float) -> float:
        """The least value that has this share at or below it."""
        return float(self.values[min(int(np.searchsorted(self._shares[1:], share - 1e-9)), len(self.values) - 1)])


@dataclass(frozen=True)
class Ladder:
    quantile: float
    arms: Sequence[Distribution | None]

    @property
    def counts_above(self) -> bool:
        """A regression fits the rarer side better."""
        return self.quantile > 0.5

    @cached_property
    def thresholds(self) -> Array:
        """From a mixture in which all arms weigh the same."""
        if not (arms := [each for each in self.arms if each]):
            return np.zeros(THRESHOLDS)
        values = np.concatenate([each.values for each in arms])
        weights, order = np.concatenate([each.weights / each.weights.sum() for each in arms]), values.argsort()
        mixture = Distribution(values[order], weights[order])
        return np.array([mixture.quantile(share) for share in special.expit(special.logit(self.quantile) + _STEPS)])

    def count(self, unit: Array, values: Array, size: int) -> list[Array]:
        """Each unit's series, from all values and their units."""
        beyond = ((values > at) == self.counts_above for at in self.thresholds)
        return [np.bincount(unit, each, size) for each in (*beyond, np.ones(len(unit)))]


class _Located(NamedTuple):
    value: float
    step: int
    """That of the threshold whose noise stands for it."""
    plain_share: float
    """Where it is in the plain distribution."""
    factor: float
    """The noise of a share at the quantile, over that at the threshold."""
    plain: Distribution

    def slope(self, deviations: Array, df: float) -> float:
        """How far the quantile moves for a move in the threshold's share, over an interval's length."""
        margin = t_quantile(df, 0.05) * float(np.linalg.norm(deviations)) * self.factor
        ends = (self.plain.quantile(self.plain_share + side * margin) for side in (-1, 1))
        length = max(RESOLUTION * abs(self.value), *(abs(end - self.value) for end in ends))
        return self.factor * length / margin if margin else 0.0


@dataclass(frozen=True)
class QuantileSums:
    parts: Sequence[Source]
    """Of each threshold, and then of all values."""
    ladder: Ladder

    def compare(self, plan: Plan, counts: Counts, arms: Sequence[str]) -> list[Comparison]:
        @cache
        def at(step: int) -> list[Comparison]:
            return compare(plan, [self.parts[step], self.parts[-1]], counts, arms)

        return [self._compare(lambda step, arm=arm: at(step)[arm - 1], arm) for arm in range(1, len(arms))]

    def rare(self, counts: Counts, arm: int) -> None:
        """It is no count of events."""

    def _compare(self, at: Callable[..., Comparison], arm: int) -> Comparison:
        sides = {"arm_mean": arm, "control_mean": 0, "alone_mean": arm}
        own, control, alone = (self._locate(at, name, self.ladder.arms[side]) for name, side in sides.items())
        used = [at(each.step) for each in (own, control) if each] or [at(THRESHOLDS // 2)]
        arm_mean, control_mean, alone_mean = (each.value if each else None for each in (own, control, alone))
        found = Comparison(used[0].arm_count, used[0].control_count, arm_mean, control_mean, alone_mean=alone_mean)
        if not (own and control):
            return replace(found, reason=at(THRESHOLDS // 2).reason or "an arm has no values")
        if len({*own.plain.values[[0, -1]], *control.plain.values[[0, -1]]}) == 1:
            return replace(found, reason=SAME_FOR_ALL)
        contrast = _contrast(own, control, *(each.contrast for each in used))
        spillover = alone and _contrast(own, alone, used[0].spillover, at(alone.step).spillover)
        reason = next(
            (each.reason for each in used if each.reason), "no interval: too few values differ near the quantile"
        )
        return replace(found, contrast=contrast, spillover=spillover, reason=None if contrast else reason)

    def _locate(self, at: Callable[..., Comparison], name: str, plain: Distribution | None) -> _Located | None:
        """Walks from where the plain quantile is, so that few thresholds need estimating."""
        if plain is None:
            return None
        wanted, plain_shares = self.ladder.quantile, np.r_[0, plain.share_through(self.ladder.thresholds), 1]

        def share(place: int) -> float:
            if place in (0, THRESHOLDS + 1):
                return float(plain_shares[place])
            mean = getattr(at(place - 1), name)
            return np.nan if mean is None else 1 - mean if self.ladder.counts_above else mean

        above = int(np.searchsorted(plain_shares, wanted))
        while share(above) < wanted:
            above += 1
        while share(above - 1) >= wanted:
            above -= 1
        places = [above - 1, above]
        shares = [share(place) for place in places]
        if np.isnan(shares).any():
            return None
        plain_share = float(np.interp(wanted, shares, plain_shares[places]))
        inner = [place for place in range(1, THRESHOLDS + 1) if 0 < plain_shares[place] < 1] or [THRESHOLDS // 2]
        nearest = min(inner, key=lambda place: abs(plain_shares[place] - plain_share))
        spread = plain_shares[nearest] * (1 - plain_shares[nearest])
        factor = (plain_share * (1 - plain_share) / spread) ** 0.5 if spread else 0.0
        return _Located(plain.quantile(plain_share), nearest - 1, plain_share, factor, plain)


def _contrast(own: _Located, other: _Located, of_own: Contrast | None, of_other: Contrast | None) -> Contrast | None:
    """Each side has the noise of the shares at its own threshold."""
    if not (of_own and of_other and own.factor and other.factor) or len(of_own.noises) != len(of_other.noises):
        return None
    noises = []
    for first, second in zip(of_own.noises, of_other.noises, strict=True):
        up, down = own.slope(first.sides[0], first.df), other.slope(second.sides[1], second.df)
        offset = up * first.offset[0], down * second.offset[1]
        noises.append(Noise(up * first.arm, down * second.control, first.most_df, offset))
    is_sound = all(np.any(each.arm != each.control) for each in noises)
    return Contrast(own.value, other.value, tuple(noises)) if is_sound else None
