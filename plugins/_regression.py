"""The regression behind `amii_reg`, `amii_cal` and `exposure_reg`, solved from per-cluster sums.

An arm's mean is the population's mean fit at launch, plus the interior's mean residual. Both the fit and that mean
weight each unit by its heed.
"""

from dataclasses import dataclass, replace

import numpy as np

from netab_spark.plugin import Array, Estimate, Products, Reach, Request, Sums, Unit

from ._bounds import bound_sums, bounded
from ._features import Exposure, Features
from ._ridge import Fit, earns_its_place, fit_ridge, penalized_inverse, with_y


@dataclass(frozen=True)
class _Solved:
    expand: Array
    """For each own level, the matrix from [features, y] to the regression's [columns, y]."""
    gram: Array
    """Of [columns, y], over all units."""
    to_plain: Array
    """The matrix that turns X'y into the coefficients of the plain columns that look one hop."""
    fit: Fit
    residual: Array
    """For each own level, the vector that turns [features, y] into a residual."""
    own: Array
    """Each group's total of the residuals times each carrier."""
    reached: Array
    """The same over the units that its draws reach."""


class Regression:
    def __init__(self, unit: Unit, *, predicted: bool = False, interior: bool = True) -> None:
        """With `predicted`, the exported predictions are regressors too. Without `interior`, the fit stands alone."""
        self._unit, self._features, self._uses_interior = unit, Features(unit, predicted=predicted), interior

    def sums(self) -> dict[str, Request]:
        unit, features, root = self._unit, self._features, self._unit.heed**0.5
        row = [root * term for term in (*features.observed(), unit.y / unit.scale)]
        of_interior: dict[str, Request] = {
            "interior": Products([root * unit.interior], row),
            "interior_scale": unit.heed * unit.interior * unit.scale,
        }
        return {
            "gram": Products(row, row),
            "has_level": unit.baseline.exceeds(0),
            "reached": Reach([root * term for term in features.carriers()], row, by_share=True),
            **{f"launch_{arm}": Products([unit.scale], features.launched(arm)) for arm in range(len(unit.chances))},
            **(of_interior if self._uses_interior else {}),
            **bound_sums(unit),
        }

    def estimate(self, sums: Sums) -> Estimate:
        solved, control = self._solve(sums), [0] * sums.arms
        at_launch, alone = _mean_fits(sums, solved)
        residual, pull = _interior_residual(sums, solved) if self._uses_interior else _no_residual(sums, solved)
        # A lone unit's friends are in the control, so the control's residual is the one that bears on it.
        if_alone = self._evaluate(solved, alone + residual[:, control], pull[..., control])
        estimate = bounded(self._evaluate(solved, at_launch + residual, pull), sums)
        return replace(estimate, alone=replace(if_alone, bounds=estimate.bounds))

    def _evaluate(self, solved: _Solved, target: Array, pull: Array) -> Estimate:
        """Each mean is linear in [coefficients, -1]. `target` holds its factors, shaped (replicate, arm, column)."""
        means = np.einsum("rac,rc->ra", target, with_y(solved.fit.coefficients))
        slopes = target[0, :, :-1].T
        return Estimate(means, alternatives=solved.fit.doubt @ slopes, pull=pull + self._pull_of_fit(solved, slopes))

    def _solve(self, sums: Sums) -> _Solved:
        features, gram = self._features, sums.by_group("gram")
        expand = features.expansion(gram.sum(axis=(0, 1)))
        grams = np.vstack(list(expand)).T @ (gram @ expand).reshape(len(gram), -1, expand.shape[-1])
        has_level = sums.population("has_level") == sums.size
        penalties = features.penalties()
        kept = ~self._idle_predictions(grams, penalties[0])
        if not kept.all():
            and_y = np.append(kept, True)
            expand, grams, penalties = expand[..., and_y], grams[:, and_y][..., and_y], penalties[:, kept]
        fit, total = fit_ridge(grams, penalties, features.plain()[kept] if has_level else None), grams.sum(axis=0)
        to_plain = penalized_inverse(total, penalties[0], features.plain(hops=1)[kept])
        residual = -expand @ with_y(fit.coefficients[0])
        own = np.einsum("glkf,lf->gk", features.pick_carriers() @ gram, residual)
        reached = np.einsum("glkf,lf->gk", sums.by_group("reached"), residual)
        return _Solved(expand, total, to_plain, fit, residual, own, reached)

    def _idle_predictions(self, grams: Array, lightest: Array) -> Array:
        """The columns of predictions that add nothing to the traits. They would do harm: a cross-fitted model is low
        where its held-out clusters are high, so what is left of it soaks up noise that the interval must see."""
        levels, carriers = self._features.of_predictions()
        plain, idle = self._features.plain(), levels | carriers
        if not idle.any():
            return idle
        if earns_its_place(grams, lightest, plain & ~idle, plain & ~carriers):
            idle = carriers
        return np.zeros_like(idle) if earns_its_place(grams, lightest, plain & ~idle, plain) else idle

    def _pull_of_fit(self, solved: _Solved, slopes: Array) -> Array:
        """Charges each residual to every cluster whose draw moves its weight (Adão, Kolesár and Morales, 2019)."""
        pick, weights = self._features.pick_carriers, _unit_weights(solved, slopes)
        pull = np.einsum("gk,lka->gla", solved.own, pick() @ weights)
        for level in range(1, self._features.levels):
            pull[:, level] += solved.reached @ pick(Exposure(level)) @ weights[0]
        return np.asarray(pull)


def _unit_weights(solved: _Solved, slopes: Array) -> Array:
    """Through the fit, each mean is a weighted sum of the units' y. Regressing those weights on the plain columns
    shows how they move with a unit's own arm and its exposed share. Shaped (own level, feature, arm)."""
    exact = solved.fit.inverse @ slopes
    return np.asarray(solved.expand[..., :-1] @ solved.to_plain @ solved.gram[:-1, :-1] @ exact)


def _mean_fits(sums: Sums, solved: _Solved) -> tuple[Array, Array]:
    """The factors of the population's mean fit, shaped (arm, column): if all had the arm, and if each alone had it."""
    launched = np.stack([sums.population(f"launch_{arm}")[0] for arm in range(sums.arms)]) / sums.size
    expand = solved.expand[: sums.arms, :-1]
    return np.einsum("af,afc->ac", launched, expand), np.einsum("f,afc->ac", launched[0], expand)


def _interior_residual(sums: Sums, solved: _Solved) -> tuple[Array, Array]:
    """The factors of each arm's mean residual among interior units, and the groups' pull on it."""
    # The regression is in units of noise. This turns a residual back into the metric's.
    scale = sums.population("interior_scale") / sums.population("interior")[0, 0]
    by_arm = sums["interior"][:, :, 0]
    factors = np.einsum("raf,afc->rac", -scale * by_arm / by_arm[..., :1], solved.expand[: sums.arms], optimize=True)

    # A group's residuals would count towards whichever arm it drew.
    by_group = sums.by_group("interior")[:, :, 0]
    units, totals = by_group[..., 0], np.einsum("glf,lf->gl", by_group, solved.residual)
    level_units = np.where(units.any(axis=0), units.sum(axis=0), 1)
    centred = (totals - units * totals.sum(axis=0) / level_units).sum(axis=1)
    return factors, scale * centred[:, None, None] * np.diag(1 / level_units)[:, : sums.arms]


def _no_residual(sums: Sums, solved: _Solved) -> tuple[Array, Array]:
    replicates = len(solved.fit.coefficients)
    return np.zeros((replicates, sums.arms, 1)), np.zeros((replicates - 1, sums.levels, sums.arms))
