"""The built-in regression of one metric, solved from per-cluster sums."""

import numpy as np

from netab_spark.plugin import Array, Estimate, Sums

from ._features import Features, Share
from ._ridge import earns_its_place, fit_ridge, penalized_inverse, with_y


class Solution:
    def __init__(self, features: Features, sums: Sums) -> None:
        gram, penalties = sums.by_group("gram"), features.penalties()
        expand = features.expansion(gram.sum(axis=(0, 1)))
        grams = np.vstack(list(expand)).T @ (gram @ expand).reshape(len(gram), -1, expand.shape[-1])
        self.features = features
        self.has_level = bool(sums.population("has_level") == sums.size)
        self.kept = ~_idle_predictions(features, grams, penalties)
        """Which of the features' columns it has."""
        and_y = np.append(self.kept, True)
        grams, penalties = grams.compress(and_y, axis=1).compress(and_y, axis=2), penalties[self.kept]
        self.expand = expand[..., and_y]
        """For each own level, the matrix from [features, y] to the regression's [columns, y]."""
        self.fit = fit_ridge(grams, penalties, features.plain()[self.kept] if self.has_level else None)
        self._gram = grams.sum(axis=0)
        self.to_plain = penalized_inverse(self._gram, penalties, features.plain(hops=1)[self.kept])
        """The matrix that turns X'y into the coefficients of the plain columns that look one hop."""
        self.residual = -self.expand @ with_y(self.fit.coefficients[0])
        """For each own level, the vector that turns [features, y] into a residual."""
        # Each group's total of the residuals times each modifier: over its own units, and those that its draws reach.
        self._own = np.einsum("glkf,lf->gk", features.pick_modifiers() @ gram, self.residual)
        self._reached = np.einsum("glkf,lf->gk", sums.by_group("reached"), self.residual)

    def evaluate(self, target: Array, pull: Array | float = 0.0) -> Estimate:
        """Results that are linear in [coefficients, -1]. `target` holds their factors, shaped (replicate, result,
        column). `pull` is what the groups have on them other than through the fit."""
        means = np.einsum("rac,rc->ra", target, with_y(self.fit.coefficients))
        slopes = target[0, :, :-1].T
        return Estimate(means, alternatives=self.fit.doubt @ slopes, pull=pull + self._pull_of_fit(slopes))

    def _pull_of_fit(self, slopes: Array) -> Array:
        """Charges each residual to every cluster whose draw moves its weight (Adão, Kolesár and Morales, 2019)."""
        pick, weights = self.features.pick_modifiers, self._unit_weights(slopes)
        pull = np.einsum("gk,lka->gla", self._own, pick() @ weights)
        for level in range(1, self.features.levels):
            pull[:, level] += self._reached @ pick(Share(level)) @ weights[0]
        return np.asarray(pull)

    def _unit_weights(self, slopes: Array) -> Array:
        """Through the fit, each result is a weighted sum of the units' y. Regressing those weights on the plain columns
        shows how they move with a unit's own arm and its exposed share. Shaped (own level, feature, result)."""
        exact = self.fit.inverse @ slopes
        return np.asarray(self.expand[..., :-1] @ self.to_plain @ self._gram[:-1, :-1] @ exact)


def _idle_predictions(features: Features, grams: Array, penalties: Array) -> Array:
    """The columns of predictions that add nothing to the traits. They would do harm: a cross-fitted model is low
    where its held-out clusters are high, so what is left of it soaks up noise that the interval must see."""
    levels, modifiers = features.of_predictions()
    plain, idle = features.plain(), levels | modifiers
    if not idle.any():
        return idle
    if earns_its_place(grams, penalties, plain & ~idle, plain & ~modifiers):
        idle = modifiers
    return np.zeros_like(idle) if earns_its_place(grams, penalties, plain & ~idle, plain) else idle
