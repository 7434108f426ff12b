"""AMII with a built-in regression, fitted from per-cluster sums."""

from collections.abc import Mapping

import numpy as np

from netab_spark.plugin import Array, Estimate, Estimator, Products, Reach, Request, Sums, Unit

from ._bounds import bound_sums, bounds
from ._features import Exposure, Features
from ._ridge import fit_ridge, penalized_inverse, with_y


class RegressionAugmented(Estimator):
    units = "interior"
    rank = 60
    adjusts_for_selection = True

    def sums(self, unit: Unit) -> Mapping[str, Request]:
        self._features = features = Features(unit)
        row = [*features.observed(), unit.y / unit.scale]
        return {
            "gram": Products(row, row),
            "interior": Products([unit.interior], row),
            "interior_scale": unit.interior * unit.scale,
            "has_level": unit.baseline.exceeds(0),
            "reached": Reach(features.carriers(), row, by_share=True),
            **{f"launch_{arm}": Products([unit.scale], features.launched(arm)) for arm in range(len(unit.chances))},
            **bound_sums(unit),
        }

    def mean(self, sums: Sums) -> Estimate:
        features, gram = self._features, sums.by_group("gram")
        expand = features.expansion(gram.sum(axis=(0, 1)))
        grams = np.asarray(sum(matrix.T @ gram[:, level] @ matrix for level, matrix in enumerate(expand)))
        has_level = sums.population("has_level") == sums.size
        fit = fit_ridge(grams, features.penalties(), features.plain() if has_level else None)

        # An arm's mean is the population's mean fit at launch, less the interior's mean of (fit - y).
        # Both are linear in the coefficients. The interior's mean is in units of noise, and is scaled back.
        launched = np.stack([sums.population(f"launch_{arm}")[0] for arm in range(sums.arms)]) / sums.size
        interior_scale = sums.population("interior_scale") / sums.population("interior")[0, 0]
        interior = sums["interior"][:, :, 0]
        gap = -interior_scale * interior / interior[..., :1]
        gap[..., :-1] += launched
        gap = np.einsum("raf,afc->rac", gap, expand[: sums.arms], optimize=True)
        means = np.einsum("rac,rc->ra", gap, with_y(fit.coefficients))

        # Through the fit, each mean is a weighted sum of the units' y. Regressing those weights on the plain
        # columns shows how they move with a unit's own arm and with its exposed share.
        total, gap = grams.sum(axis=0), gap[0, :, :-1].T
        regress = penalized_inverse(total, features.penalties()[0], features.plain(hops=1))
        weights = expand[..., :-1] @ regress @ total[:-1, :-1] @ fit.inverse @ gap
        residual = -expand @ with_y(fit.coefficients[0])
        pull = self._pull_of_fit(sums, residual, weights) + interior_scale * _pull_of_interior(sums, residual)
        return Estimate(means, deviations=fit.doubt @ gap, pull=pull, bounds=bounds(sums))

    def _pull_of_fit(self, sums: Sums, residual: Array, weights: Array) -> Array:
        """Charges each residual to every cluster whose draw moves its weight (Adão, Kolesár and Morales, 2019).

        For each own level, `residual` turns [features, y] into a residual, and `weights` into the arms' weights.
        """
        places = self._features.carrier_places
        own = np.einsum("glkf,lf->gk", sums.by_group("gram")[:, :, places()], residual)
        reached = np.einsum("glkf,lf->gk", sums.by_group("reached"), residual)
        pull = np.einsum("gk,lka->gla", own, weights[:, places()])
        for level in range(1, self._features.levels):
            pull[:, level] += reached @ weights[0, places(Exposure(level))]
        return np.asarray(pull)


def _pull_of_interior(sums: Sums, residual: Array) -> Array:
    """A group's interior residuals would count towards whichever arm it drew."""
    interior = sums.by_group("interior")[:, :, 0]
    units, totals = interior[..., 0], np.einsum("glf,lf->gl", interior, residual)
    level_units = np.maximum(units.sum(axis=0), 1)
    centred = (totals - units * totals.sum(axis=0) / level_units).sum(axis=1)
    return np.asarray(centred[:, None, None] * np.diag(1 / level_units)[:, : sums.arms])
