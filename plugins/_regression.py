"""The regression behind `amii_reg` and `amii_cal`, solved from per-cluster sums.

An arm's mean is the population's mean fit at launch, plus the interior's mean residual.
"""

from dataclasses import dataclass

import numpy as np

from netab_spark.plugin import Array, Estimate, Products, Reach, Request, Sums, Unit

from ._bounds import bound_sums, bounded
from ._features import Exposure, Features
from ._ridge import Fit, fit_ridge, penalized_inverse, with_y


@dataclass(frozen=True)
class _Solved:
    expand: Array
    """For each own level, the matrix from [features, y] to the regression's [columns, y]."""
    gram: Array
    """Of [columns, y], over all units."""
    fit: Fit

    @property
    def residual(self) -> Array:
        """For each own level, the vector that turns [features, y] into a residual."""
        return np.asarray(-self.expand @ with_y(self.fit.coefficients[0]))


class Regression:
    def __init__(self, unit: Unit, *, predicted: bool = False) -> None:
        """With `predicted`, the exported predictions are among the regressors."""
        self._unit, self._features = unit, Features(unit, predicted=predicted)

    def sums(self) -> dict[str, Request]:
        unit, features = self._unit, self._features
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

    def estimate(self, sums: Sums) -> Estimate:
        solved = self._solve(sums)
        target = _target(sums, solved)
        means = np.einsum("rac,rc->ra", target, with_y(solved.fit.coefficients))
        slopes = target[0, :, :-1].T
        pull = self._pull_of_fit(sums, solved, slopes) + _pull_of_interior(sums, solved)
        return bounded(Estimate(means, alternatives=solved.fit.doubt @ slopes, pull=pull), sums)

    def _solve(self, sums: Sums) -> _Solved:
        features, gram = self._features, sums.by_group("gram")
        expand = features.expansion(gram.sum(axis=(0, 1)))
        grams = np.asarray(sum(matrix.T @ gram[:, level] @ matrix for level, matrix in enumerate(expand)))
        has_level = sums.population("has_level") == sums.size
        fit = fit_ridge(grams, features.penalties(), features.plain() if has_level else None)
        return _Solved(expand, grams.sum(axis=0), fit)

    def _unit_weights(self, solved: _Solved, slopes: Array) -> Array:
        """Through the fit, each mean is a weighted sum of the units' y. Regressing those weights on the plain
        columns shows how they move with a unit's own arm and its exposed share. Shaped (own level, feature, arm)."""
        exact = solved.fit.inverse @ slopes
        regress = penalized_inverse(solved.gram, self._features.penalties()[0], self._features.plain(hops=1))
        return np.asarray(solved.expand[..., :-1] @ regress @ solved.gram[:-1, :-1] @ exact)

    def _pull_of_fit(self, sums: Sums, solved: _Solved, slopes: Array) -> Array:
        """Charges each residual to every cluster whose draw moves its weight (Adão, Kolesár and Morales, 2019)."""
        pick, weights = self._features.pick_carriers, self._unit_weights(solved, slopes)
        own = np.einsum("glkf,lf->gk", pick() @ sums.by_group("gram"), solved.residual)
        reached = np.einsum("glkf,lf->gk", sums.by_group("reached"), solved.residual)
        pull = np.einsum("gk,lka->gla", own, pick() @ weights)
        for level in range(1, self._features.levels):
            pull[:, level] += reached @ pick(Exposure(level)) @ weights[0]
        return np.asarray(pull)


def _interior_scale(sums: Sums) -> float:
    """The regression is in units of noise. This turns the interior's mean residual back into the metric's."""
    return float(sums.population("interior_scale") / sums.population("interior")[0, 0])


def _target(sums: Sums, solved: _Solved) -> Array:
    """Each mean is linear in [coefficients, -1]. These are its factors, shaped (replicate, arm, column)."""
    launched = np.stack([sums.population(f"launch_{arm}")[0] for arm in range(sums.arms)]) / sums.size
    interior = sums["interior"][:, :, 0]
    factors = -_interior_scale(sums) * interior / interior[..., :1]
    factors[..., :-1] += launched
    return np.asarray(np.einsum("raf,afc->rac", factors, solved.expand[: sums.arms], optimize=True))


def _pull_of_interior(sums: Sums, solved: _Solved) -> Array:
    """A group's interior residuals would count towards whichever arm it drew."""
    interior = sums.by_group("interior")[:, :, 0]
    units, totals = interior[..., 0], np.einsum("glf,lf->gl", interior, solved.residual)
    level_units = np.maximum(units.sum(axis=0), 1)
    centred = (totals - units * totals.sum(axis=0) / level_units).sum(axis=1)
    return np.asarray(_interior_scale(sums) * centred[:, None, None] * np.diag(1 / level_units)[:, : sums.arms])
