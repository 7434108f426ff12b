"""Statistics that hold exported predictions against the experiment."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping, Sequence

import numpy as np

from netab_spark.inference.estimator import Estimate, Estimator, Unavailable
from netab_spark.inference.probes import level_chances
from netab_spark.inference.sums import Sums
from netab_spark.inference.terms import ONE, Array, Products, Reach, Request, Term, is_nan
from netab_spark.inference.unit import Unit, arm_flags, surprise

FEWEST_UNITS = 100
"""With fewer interior units, a close fit shows nothing."""

MISSING = -math.inf
"""The kernel gives this to a cell with no value. One that is repeated is infinite, and a bad one is NaN."""


def faults(cells: Sequence[Term]) -> dict[str, Term]:
    """For each way in which a unit's cells can be wrong, 1 if any is."""
    largest = sys.float_info.max
    tests = {"missing": lambda x: (-x).exceeds(largest), "repeated": lambda x: x.exceeds(largest), "not finite": is_nan}
    return {name: sum(map(test, cells), Term.of(0)).exceeds(0) for name, test in tests.items()}


def _known_beforehand(unit: Unit) -> list[Term]:
    levels = [ONE, unit.baseline, *([] if unit.pre is None else [unit.pre]), *unit.covariates]
    return [ONE, unit.inside, unit.degree.log1p(), *(each / unit.scale for each in levels)]


def _solve(gram: Array, right: Array) -> Array:
    """Collinear columns share a slope, and a column of zeros gets none."""
    size = np.sqrt(np.diagonal(gram, axis1=-2, axis2=-1))[..., None] + np.finfo(float).tiny ** 0.25
    scaled = gram / size / size.swapaxes(-1, -2) + 1e-9 * np.eye(gram.shape[-1])
    return np.asarray(np.linalg.solve(scaled, right / size) / size)


class MissedEffect(Estimator):
    """The part of one arm's effect that the predictions miss, from a regression of their residuals on own arm and
    exposed share. With `slope`, how that part grows with the predicted effect: -1 if its pattern is not there."""

    def __init__(self, arm: int, *, slope: bool) -> None:
        self._arm, self._slope = arm, slope

    def sums(self, unit: Unit) -> Mapping[str, Request]:
        self._chances, flags, connected = unit.chances, arm_flags(unit), unit.degree.exceeds(0)
        effect = unit.predictions[self._arm] - unit.predictions[0]
        modifiers = [ONE, unit.baseline / unit.scale, effect / unit.scale]
        chances = unit.own_chances or map(Term.of, unit.chances)
        own = [flag - chance for flag, chance in zip(flags, chances, strict=True)]
        shares = [surprise(unit, arm) for arm in range(len(flags))]
        tested = [each * exposure[self._arm] for exposure in (own, shares) for each in modifiers]
        others = [exposure[arm] for exposure in (own, shares) for arm in range(1, len(own)) if arm != self._arm]
        prediction = unit.prediction + (1 - sum(flags)) * unit.predictions[0]
        controls = [*_known_beforehand(unit), unit.predictions[0] / unit.scale, modifiers[-1], *others]
        row = [*tested, *controls, (unit.y - prediction) / unit.scale]
        at_launch = [unit.scale * each * exposure for exposure in (ONE, connected) for each in modifiers]
        return {
            "gram": Products(row, row),
            "own": Products(modifiers, row),
            "reached": Reach(modifiers, row, by_share=True),
            "launch": Products([1, effect], at_launch),
            "effect": [effect, effect * effect],
        }

    def mean(self, sums: Sums) -> Estimate:
        gram = sums.replicates(sums.by_group("gram").sum(axis=1))
        coefficients = _solve(gram[:, :-1, :-1], gram[:, :-1, -1:])[..., 0]
        target = self._target(sums)
        means = np.zeros((len(gram), sums.arms))
        means[:, self._arm] = coefficients[:, : len(target)] @ target

        residual = np.append(-coefficients[0], 1)
        charged = np.hstack([sums.by_group(name).sum(axis=1) @ residual for name in ("own", "reached")])
        pull = np.zeros((len(charged), sums.levels, sums.arms))
        weights = _solve(gram[0, :-1, :-1], np.eye(len(residual) - 1, len(target)) @ target[:, None])
        pull[:, self._arm, self._arm] = charged @ weights[: len(target), 0]
        return Estimate(means, pull=pull, chances=level_chances(self._chances, sums.levels))

    def _target(self, sums: Sums) -> Array:
        """The statistic, as factors of the tested columns' coefficients."""
        alone, by_effect = sums.population("launch") / sums.size
        if not self._slope:
            return np.asarray(alone)
        mean, square = sums.population("effect") / sums.size
        if not square - mean**2 > 1e-6 * square:
            raise Unavailable("the predicted effect is the same for every unit")
        return np.asarray((by_effect - mean * alone) / (square - mean**2))


def fit_sums(unit: Unit) -> Mapping[str, Request]:
    y, residual = unit.interior * unit.y, unit.interior * (unit.y - unit.prediction)
    known = [unit.interior * each for each in _known_beforehand(unit)]
    row = [*known, *(unit.interior * each / unit.scale for each in (*unit.predictions, unit.y))]
    return {"moments": [unit.interior, y, y * y, residual, residual * residual], "gram": Products(row, row)}


def variance_explained(sums: Sums) -> float | None:
    """The share of the metric's variance among assigned interior units that the predictions remove."""
    units, *totals = sums["moments"][0].sum(axis=0)
    y, yy, residual, square = np.array(totals) / max(units, 1)
    return float(1 - (square - residual**2) / (yy - y**2)) if yy - y**2 > 1e-10 * yy else None


def surprise_explained(sums: Sums) -> float | None:
    """Of the variance among interior units that the arm and their traits leave, the share that the predictions
    remove at their best slopes."""
    grams = sums["gram"][0]
    if grams[:, 0, 0].sum() < FEWEST_UNITS:
        return None

    def left_by(columns: int) -> float:
        xy = grams[:, :columns, -1:]
        return float(grams[:, -1, -1].sum() - (xy * _solve(grams[:, :columns, :columns], xy)).sum())

    everything = grams.shape[-1] - 1
    before, after = left_by(everything - sums.arms), left_by(everything)
    return min(1 - after / before, 1.0) if before > 1e-7 * grams[:, -1, -1].sum() else None
