"""The regression behind `amii_reg`, `amii_cal` and `exposure_reg`.

An arm's mean is the population's mean fit at launch, plus the interior's mean residual. Both the fit and that mean
weight each unit by its heed, and that mean also by its design weight.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from netab_spark.plugin import Array, Estimate, Products, Reach, Request, Sums, Term, Ungrouped, Unit

from ._bounds import bound_sums, bounded
from ._features import Features
from ._readings import Means, reading_sums, readings
from ._solution import Solution


class _Residual(NamedTuple):
    """Each arm's mean residual among interior units."""

    factors: Array
    """Shaped (replicate, arm, column)."""
    pull: Array
    weights: Array
    """Of one unit, in each arm."""


class Regression:
    def __init__(self, unit: Unit, *, predicted: bool = False, interior: bool = True) -> None:
        """With `predicted`, the exported predictions are regressors too. Without `interior`, the fit stands alone."""
        self._unit, self._features, self._uses_interior = unit, Features(unit, predicted=predicted), interior

    def sums(self) -> dict[str, Request]:
        unit, features, root = self._unit, self._features, self._unit.heed**0.5
        row = [root * term for term in (*features.observed(), unit.y / unit.scale)]
        of_interior: dict[str, Request] = {
            "interior": Products([root * unit.interior * weight for weight in _design_weights(unit)], row),
            "interior_scale": unit.heed * unit.interior * unit.scale,
            "interior_heed": Products([root * unit.interior], [root]),
        }
        return {
            "gram": Products(row, row),
            "has_level": unit.baseline.exceeds(0),
            "reached": Reach([root * term for term in features.modifiers()], row, by_share=True),
            **{f"launch_{arm}": Ungrouped([unit.scale], features.launched(arm)) for arm in range(len(unit.chances))},
            **(of_interior if self._uses_interior else {}),
            **bound_sums(unit),
            **reading_sums(unit, row),
        }

    def estimate(self, sums: Sums) -> Estimate:
        solution, control = Solution(self._features, sums), [0] * sums.arms
        launched, alone = _mean_fits(sums, solution)
        residual = _interior_residual(sums, solution) if self._uses_interior else _no_residual(sums, solution)
        estimate = bounded(solution.evaluate(launched + residual.factors, residual.pull), sums)
        # A lone unit's friends are in the control, so the control's residual is the one that bears on it.
        if_alone = solution.evaluate(alone + residual.factors[:, control], residual.pull[..., control])
        means = Means(launched, alone, residual.factors[0], residual.weights)
        of_arms = tuple(readings(self._unit, sums, solution, means, arm) for arm in range(1, sums.arms))
        return replace(estimate, alone=replace(if_alone, bounds=estimate.bounds), readings=of_arms)


def _mean_fits(sums: Sums, solution: Solution) -> tuple[Array, Array]:
    """The factors of the population's mean fit, shaped (arm, column): if all had the arm, and if each alone had it."""
    launched = np.stack([sums.population(f"launch_{arm}")[0] for arm in range(sums.arms)]) / sums.size
    expand = solution.expand[: sums.arms, :-1]
    return np.einsum("af,afc->ac", launched, expand), np.einsum("f,afc->ac", launched[0], expand)


def _design_weights(unit: Unit) -> list[Term]:
    """The unit's `design_weight` if it had each arm; or one for all arms, where no block has its own chances."""
    return [mean / own for mean, own in zip(unit.chances, unit.own_chances, strict=False)] or [Term.of(1)]


def _interior_residual(sums: Sums, solution: Solution) -> _Residual:
    # The regression is in units of noise. This turns a residual back into the metric's.
    scale = sums.population("interior_scale") / sums.population("interior_heed")[0, 0]
    by_group, arms = sums.by_group("interior"), np.arange(sums.arms)
    if_drawn = np.broadcast_to(by_group, (*by_group.shape[:2], sums.arms, by_group.shape[-1]))
    by_arm, expand = sums.replicates(if_drawn[:, arms, arms]), solution.expand[: sums.arms]
    factors = np.einsum("raf,afc->rac", -scale * by_arm / by_arm[..., :1], expand, optimize=True)

    # A group's residuals would count towards whichever arm it drew, with that arm's weight.
    units, totals = if_drawn[..., 0], np.einsum("glaf,lf->gla", if_drawn, solution.residual)
    level_units = np.where(units.any(axis=0), units.sum(axis=0), 1)
    centred = (totals - units * totals.sum(axis=0) / level_units).sum(axis=1)
    pull = scale * centred[:, None] * np.eye(sums.levels, sums.arms) / level_units
    return _Residual(factors, pull, scale / by_arm[0, :, 0])


def _no_residual(sums: Sums, solution: Solution) -> _Residual:
    replicates, columns = len(solution.fit.coefficients), solution.expand.shape[-1]
    pull = np.zeros((replicates - 1, sums.levels, sums.arms))
    return _Residual(np.zeros((replicates, sums.arms, columns)), pull, np.zeros(sums.arms))
