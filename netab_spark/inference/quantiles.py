"""An arm's quantile, from an estimator's shares of values beyond some thresholds (after Woodruff, 1952).

Between two thresholds, the arm's own plain distribution gives the shape. So lumps and steps in it are kept.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from netab_spark.config.metrics import THRESHOLDS
from netab_spark.inference.compare import ROUNDING, Comparison, Counts, Plan, compare
from netab_spark.inference.estimator import Estimator
from netab_spark.inference.intervals import Contrast, Noise
from netab_spark.inference.metric import TOTALS
from netab_spark.inference.quantile_intervals import Bounds, QuantileContrast, Region, UpperBound
from netab_spark.inference.sums import SumSource
from netab_spark.inference.terms import Array
from netab_spark.inference.threshold_grid import Distribution, ThresholdGrid
from netab_spark.inference.verdicts import FEWEST_CLUSTERS

ENOUGH_BEYOND = 20
"""So many independent values beyond a threshold show the noise of its share."""
FEWEST_UNITS = 30
"""Fewer cannot show how alike a unit's values are, so each then counts as one value."""
MISPREDICTED = "the predictions are of everyone's thresholds, not of this segment's; use amii_cal or amii_reg"

Steps = Callable[[int], Comparison]
"""One arm's comparison of the shares at each threshold."""


class _Position(NamedTuple):
    """One quantile."""

    arm: int
    plain: Distribution
    plain_share: float
    """Where it is in the plain distribution."""
    shares: Array
    """The estimated shares, in place of the plain distribution's."""

    @property
    def value(self) -> float:
        return self.plain.quantile(self.plain_share)

    def bounds(self, quantile: float, size: float, doubt: Array) -> Bounds:
        least = self.plain.values if self.plain.least is None else self.plain.least
        lower, higher = (_moved(self.shares, log_odds) for log_odds in doubt * [-1, 1])
        return Bounds(
            UpperBound.of(self.plain.values, lower[1:], quantile, size),
            UpperBound.of(-least[::-1], 1 - higher[-2::-1], 1 - quantile, size),
        )


class _Precision(NamedTuple):
    """Of one quantile, by one estimate of the noise."""

    size: float
    """The number of independent values that would be as precise."""
    deviations: Array
    """Of its share, by source. Their squares add up to 1 / `size`, or to less where a limit has lowered that."""
    most_df: float


@dataclass(frozen=True)
class QuantileSums:
    parts: Sequence[SumSource]
    """Of each threshold, and then of all values."""
    grid: ThresholdGrid
    misled: Collection[Estimator] = ()
    """Those that would trust predictions which were made for other thresholds."""

    def compare(self, plan: Plan, counts: Counts, arms: Sequence[str]) -> list[Comparison]:
        if plan.estimator in self.misled:
            plan = replace(plan, failure=plan.failure or MISPREDICTED)

        @cache
        def at(step: int) -> list[Comparison]:
            return compare(plan, [self.parts[step], self.parts[-1]], counts, arms)

        return [
            self._compare(lambda step, arm=arm: at(step)[arm - 1], arm, counts, arms)  # type: ignore[misc]
            for arm in range(1, len(arms))
        ]

    def rare(self, counts: Counts, arm: int) -> None:
        """It is no count of events."""

    def _compare(self, at: Steps, arm: int, counts: Counts, arms: Sequence[str]) -> Comparison:
        sides = {"arm_mean": arm, "control_mean": 0, "alone_mean": arm}
        own, control, alone = (self._locate(at, name, side) for name, side in sides.items())
        nearest = at(self._steps_inward(own)[0] if own else THRESHOLDS // 2)
        arm_mean, control_mean, alone_mean = (each.value if each else None for each in (own, control, alone))
        found = Comparison(nearest.arm_count, nearest.control_count, arm_mean, control_mean, alone_mean=alone_mean)
        if not (own and control):
            middle = at(THRESHOLDS // 2)
            return replace(found, reason=middle.reason or "an arm has no values", is_constant=middle.is_constant)
        sparser = min((arm, 0), key=self._clusters)
        if self._clusters(sparser) < 2:
            return replace(found, reason=f"no interval: arm {arms[sparser]!r} has values in only one cluster")
        used = {arm: nearest.arm_count.units, 0: nearest.control_count.units}
        units = {side: self._units(side) * min(used[side] / counts["arm"][side].units, 1) for side in used}
        contrast = self._contrast(own, control, lambda step: at(step).noises, lambda step: at(step).contrast, units)
        if contrast is None:
            cause = nearest if nearest.reason else at(self._steps_inward(control)[0])
            return replace(found, reason=cause.reason, is_constant=cause.is_constant)

        def of_spillover(step: int) -> Sequence[Noise]:
            return each.noises if (each := at(step).spillover) else ()

        spillover = alone and self._contrast(own, alone, of_spillover, lambda step: at(step).spillover, units)
        return replace(found, contrast=contrast, spillover=spillover, with_direct=nearest.with_direct)

    def _units(self, arm: int) -> float:
        """Those that have values."""
        return float(self.parts[-1](TOTALS)[:, arm, 1, 0].sum())

    def _clusters(self, arm: int) -> int:
        """The groups of clusters that have values."""
        return int(np.count_nonzero(self.parts[-1](TOTALS)[:, arm, 1, 0]))

    # The estimate

    def _locate(self, at: Steps, name: str, arm: int) -> _Position | None:
        """Walks from where the plain quantile is, so that few thresholds need estimating."""
        if (plain := self.grid.arms[arm]) is None:
            return None
        wanted, plain_shares = self.grid.quantile, np.r_[0, plain.share_through(self.grid.thresholds), 1]

        def share(place: int) -> float:
            if place in (0, THRESHOLDS + 1):
                return float(plain_shares[place])
            mean = getattr(at(place - 1), name)
            return np.nan if mean is None else 1 - mean if self.grid.counts_above else mean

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
        return _Position(arm, plain, plain_share, _through(plain.shares, plain_shares[places], np.clip(shares, 0, 1)))

    # Its noise

    def _contrast(
        self,
        own: _Position,
        other: _Position,
        noises: Callable[[int], Sequence[Noise]],
        contrasts: Callable[[int], Contrast | None],
        units: dict[int, float],
    ) -> QuantileContrast | None:
        """`units` counts those of each arm that have values, and that the estimator uses."""
        sides = [self._precisions(each, side, noises, units[each.arm]) for side, each in enumerate((own, other))]
        if not all(sides) or len(sides[0]) != len(sides[1]):
            return None
        most_df = min(self._clusters(own.arm), self._clusters(other.arm)) - 1
        doubts = [self._doubt(each, side, contrasts) for side, each in enumerate((own, other))]

        def region(first: _Precision, second: _Precision) -> Region:
            noise = Noise(first.deviations, second.deviations, min(first.most_df, most_df))
            correlation = float(np.vdot(first.deviations, second.deviations)) * (first.size * second.size) ** 0.5
            return Region(
                own.bounds(self.grid.quantile, first.size, doubts[0]),
                other.bounds(self.grid.quantile, second.size, doubts[1]),
                min(max(correlation, 0.0), 1.0),
                noise.df if noise.std_error else noise.most_df,
            )

        return QuantileContrast(own.value, other.value, (), tuple(map(region, *sides)))

    def _doubt(self, located: _Position, side: int, contrasts: Callable[[int], Contrast | None]) -> Array:
        """How much lower and higher its shares may be for the shape of the spillover, in log odds."""
        for step in self._steps_inward(located):
            spread = _spread(float(located.plain.share_through(self.grid.thresholds[step])))
            if spread and (found := contrasts(step)):
                return np.array(found.doubt(side)[:: -1 if self.grid.counts_above else 1]) / spread
        return np.zeros(2)

    def _steps_inward(self, located: _Position) -> list[int]:
        """The threshold nearest to the quantile that has values on both sides, and those from it to the median."""
        shares, steps = np.unique(located.plain.share_through(self.grid.thresholds), return_index=True)
        is_inner = (shares > 0) & (shares < 1)
        if not is_inner.any():
            return [int(np.abs(self.grid.thresholds - located.value).argmin())]
        shares, steps = shares[is_inner], steps[is_inner]
        first, last = (int(np.abs(shares - share).argmin()) for share in (located.plain_share, 0.5))
        return [int(steps[place]) for place in np.linspace(first, last, abs(last - first) + 1).round().astype(int)]

    def _precisions(
        self, located: _Position, side: int, noises: Callable[[int], Sequence[Noise]], units: float
    ) -> list[_Precision]:
        """For each estimate of the noise. A thin tail may hide how alike a cluster's values are, so thresholds nearer
        the median are heard too, until one has enough beyond it. The least precision stands."""
        heard: list[list[float]] = []
        last: Sequence[Noise] = ()
        for step in self._steps_inward(located):
            if not (found := noises(step)) or (last and len(found) != len(last)):
                continue
            last, share = found, float(located.plain.share_through(self.grid.thresholds[step]))
            heard.append([self._effective_size(located, step, noise, side) for noise in found])
            if np.isfinite(least := np.min(heard)) and least * min(share, 1 - share) >= ENOUGH_BEYOND:
                break
        if not last:
            return []
        sizes = np.min(heard, axis=0)
        # Where nothing varies, nothing shows that a unit's values are worth more than one.
        sizes = np.where(np.isfinite(sizes), sizes, sizes.min() if np.isfinite(sizes.min()) else units)
        most = self._most_size(located)

        def precision(noise: Noise, size: float) -> _Precision:
            deviations = noise.sides[side] / (np.linalg.norm(noise.sides[side]) or 1) / size**0.5
            return _Precision(min(size, most), _by_source(deviations, len(noise.arm)), noise.most_df)

        return list(map(precision, last, sizes.tolist()))

    def _effective_size(self, located: _Position, step: int, noise: Noise, side: int) -> float:
        """Korn and Graubard's: a share's variance for one value, over its estimated variance. Infinite if unknown."""
        arms = [each for each in self.grid.arms if each] if noise.is_pooled else [located.plain]
        spreads = [_spread(float(each.share_through(self.grid.thresholds[step]))) for each in arms]
        spread = float(np.average(spreads, weights=[each.weights.sum() for each in arms]))
        if plain_spread := _spread(located.plain_share):
            spread *= _spread(self.grid.quantile) / plain_spread
        # Two arms that are drawn together move apart, so each is charged with that too.
        arm, control = noise.sides
        apart = max(noise.std_error**2 / float(arm @ arm + control @ control), 1) if noise.std_error else 1
        variance = apart * float(noise.sides[side] @ noise.sides[side])
        return spread / variance if spread and variance > ROUNDING**2 else np.inf

    def _most_size(self, located: _Position) -> float:
        """What few clusters, units or values are worth at best, however quiet they look."""
        rows, units, clusters = (
            float(located.plain.weights.sum()),
            self._units(located.arm),
            self._clusters(located.arm),
        )
        if clusters < FEWEST_CLUSTERS:
            return clusters
        if units < FEWEST_UNITS:
            return units
        return rows if rows * min(self.grid.quantile, 1 - self.grid.quantile) < ENOUGH_BEYOND else np.inf


def _spread(share: float) -> float:
    return share * (1 - share)


def _moved(shares: Array, log_odds: float) -> Array:
    return np.asarray(special.expit(special.logit(shares.clip(0, 1)) + log_odds)) if log_odds else shares


def _by_source(deviations: Array, sources: int) -> Array:
    """One side of a noise with a row for each source again. The offset is spread over a column of its own, so that it
    costs no degrees of freedom."""
    return np.column_stack([deviations[:-1].reshape(sources, -1), np.full(sources, deviations[-1] / sources**0.5)])


def _through(shares: Array, plain: Array, estimated: Array) -> Array:
    """The plain shares, stretched so that they pass through the estimated ones at two thresholds."""
    below = np.interp(shares, [0, plain[0]], [0, estimated[0]])
    above = np.interp(shares, [*plain, 1], [*estimated, 1])
    return np.where(shares == 0, 0, np.where(shares <= plain[0], below, above))
