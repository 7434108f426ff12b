"""Two views of an estimate's noise: leaving out each cluster's outcomes, and drawing each cluster's arm again."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from netab_spark.inference.estimator import Estimate
from netab_spark.inference.intervals import Noise
from netab_spark.inference.strata import Strata
from netab_spark.inference.terms import Array


@dataclass(frozen=True)
class Groups:
    """Of clusters, in one segment."""

    units: Array
    """Their numbers, shaped (group, level)."""
    strata: Strata | None = None

    def left_out(self, estimate: Estimate) -> Array:
        """What each independent source adds to each result, shaped (source, result)."""
        return self.strata.left_out(jackknife(estimate)) if self.strata else jackknife(estimate)

    def of_pull(self, pull: Array) -> Array:
        """Deviations whose squares add up to the pull's variance, shaped (source, any, result)."""
        if self.strata:
            return self.strata.redrawn(pull, self.units)
        level_units = self.units.sum(axis=0)
        # A large cluster that joined a small arm would also enlarge it, so its pull is less than linear.
        joining = self.units.sum(axis=1, keepdims=True) - self.units
        room = level_units / np.maximum(level_units + joining, 1)
        return np.asarray(_over_levels(pull, level_units) * np.sqrt(room)[..., None])

    def most_df(self, arm: int) -> float:
        """What the strata allow."""
        return int((self.strata.totals(self.units)[:, [arm, 0]] > 0).sum(axis=0).min()) - 1 if self.strata else np.inf


def jackknife(estimate: Estimate) -> Array:
    """What each group adds to each arm's mean, shaped (group, arm)."""
    left_out = estimate.means[1:]
    return np.asarray((left_out.mean(axis=0) - left_out) * np.sqrt(1 - 1 / len(left_out)))


def left_out(estimate: Estimate, arm: int, groups: Groups, df: float) -> Noise:
    return _noise(groups.left_out(estimate)[:, None, [arm, 0]], estimate, arm, df)


def redrawn(estimate: Estimate, arm: int, groups: Groups, used: Sequence[int], df: float) -> Noise:
    """`used` counts the units that each arm's mean rests on.

    Every cluster counts here, whichever arm it drew. So a rare event that a small arm happened to miss
    still shows as noise, and so do friends who resemble each other across clusters.
    """
    sides = [arm, 0]
    if estimate.pull is None:
        influence = jackknife(estimate) if estimate.influence is None else estimate.influence
        if groups.strata:
            return _noise(
                _of_weighted_means(influence, groups.units, groups.strata, used)[..., sides], estimate, arm, df
            )
        sizes = np.array(used)[sides]
        return _noise(
            _over_levels((influence[:, sides] @ sizes)[:, None, None] * np.diag(1 / sizes), sizes), estimate, arm, df
        )
    if estimate.chances is not None and not groups.strata:
        return _noise(_over_levels(estimate.pull[:, :, sides], estimate.chances), estimate, arm, df)
    return _noise(groups.of_pull(estimate.pull[:, :, sides]), estimate, arm, df)


def _of_weighted_means(influence: Array, units: Array, strata: Strata, used: Sequence[int]) -> Array:
    """A group's residuals would count towards whichever arm it drew, with that arm's `design_weight`."""
    sizes, weights, in_arms = np.maximum(used, 1), strata.weights(len(used)), units[:, : len(used)]
    # They average 1 over the population, but these units may be a segment.
    weighted = (weights * in_arms).sum(axis=0)
    weights = weights * np.divide(in_arms.sum(axis=0), weighted, out=np.ones_like(weighted), where=weighted > 0)
    residual_totals = (np.nan_to_num(influence) * (in_arms > 0) / weights) @ sizes
    pull = (residual_totals[:, None] * weights / sizes)[..., None] * np.eye(len(used))
    return strata.among_assigned((in_arms.sum(axis=1) > 0) | (units.sum(axis=1) == 0)).redrawn(pull, in_arms)


def _over_levels(pull: Array, level_units: Sequence[int] | Array) -> Array:
    """Deviations whose squares add up to the variance of the pull, if each group draws a level afresh."""
    shares = np.array(level_units) / np.sum(level_units)
    expected = np.einsum("l,gla->ga", shares, pull)
    return np.asarray((pull - expected[:, None]) * np.sqrt(shares)[:, None])


def _noise(by_group: Array, estimate: Estimate, arm: int, df: float) -> Noise:
    """`by_group` is shaped (group, part, side). The estimator's own deviations follow as more sources."""
    padding = ((0, 0), (0, by_group.shape[1] - 1), (0, 0))
    own = (each for each in (estimate.deviations, estimate.alternatives) if each is not None)
    sources = np.concatenate([by_group, *(np.pad(each[:, None, [arm, 0]], padding) for each in own)])
    of_models = 0 if estimate.alternatives is None else len(estimate.alternatives)
    return Noise(sources[..., 0], sources[..., 1], df, groups=len(sources) - of_models)
