"""Statistics for the health checks. They are written as estimators, to share the pass and the jackknife."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from netab_spark.inference.estimator import Estimate, Estimator
from netab_spark.inference.sums import Sums
from netab_spark.inference.terms import Array, Products, Reach, Request, Term
from netab_spark.inference.unit import Unit, arm_flags


def level_chances(chances: Sequence[float], levels: int) -> Array:
    return np.append(chances, max(1 - sum(chances), 0))[:levels]


class MeanOf(Estimator):
    """Each arm's mean of something that the treatment cannot have changed."""

    def __init__(self, term: Term) -> None:
        self._term = term

    def sums(self, unit: Unit) -> Mapping[str, Request]:
        x, weight = self._term, unit.design_weight
        return {
            "weighted": weight * x,
            "n": weight,
            "x": x,
            "square": x * x,
            "interior": [unit.interior, unit.interior * x],
        }

    def mean(self, sums: Sums) -> Array:
        return sums["weighted"] / sums["n"]

    @staticmethod
    def interior_gap(sums: Sums) -> float | None:
        """The interior's mean less the population's, in standard deviations."""
        mean, square = sums.population("x") / sums.size, sums.population("square") / sums.size
        units, total = sums.population("interior")
        if units == 0 or not square - mean**2 > 1e-10 * square:
            return None
        return float((total / units - mean) / np.sqrt(square - mean**2))


class MeanAmong(Estimator):
    """Each arm's mean of a term, among the units that have a flag."""

    FEWEST_UNITS = 5

    def __init__(self, term: Term, flag: Term) -> None:
        self._term, self._flag = term, flag

    def sums(self, unit: Unit) -> Mapping[str, Request]:
        x, flag = self._term, self._flag * unit.design_weight
        return {"x": flag * x, "n": flag, "square": flag * x * x}

    def mean(self, sums: Sums) -> Array:
        return sums["x"] / sums["n"]

    def surely_differs(self, sums: Sums, arm: int) -> bool:
        """Whether all of this arm's units have one value, and all of the control's another."""
        total, units, squares = (sums[name][0, [arm, 0]] for name in ("x", "n", "square"))
        if units.min() < self.FEWEST_UNITS:
            return False
        return bool(np.allclose(total**2 / units, squares, rtol=1e-9) and not np.isclose(*(total / units)))


class Spillover(Estimator):
    """The slope of the metric on the arms of a unit's neighbours in other clusters; 0 for the control.

    Those arms are drawn independently of the unit's own. Taken relative to its expected value, their share
    is unrelated to everything about the unit, so the slope is 0 unless there is interference. The metric is
    taken in units of its noise, or a few hubs would hide what happens to everyone else.
    """

    def sums(self, unit: Unit) -> Mapping[str, Request]:
        arms, own, self._chances = range(len(unit.chances)), arm_flags(unit), unit.chances
        outside = [unit.shares[0][arm] - unit.inside * own[arm] for arm in arms]
        assigned = sum(outside[1:], outside[0])
        surprise = [outside[arm] - assigned * (unit.chances[arm] / sum(unit.chances)) for arm in arms[1:]]
        if unit.own_chances:
            expected = [unit.expected_shares[0][arm] - unit.inside * unit.own_chances[arm] for arm in arms]
            surprise = [outside[arm] - expected[arm] for arm in arms[1:]]
        row = [*surprise, *own[1:], *unit.own_chances[1:], unit.inside, unit.degree.log1p(), Term.of(1)]
        with_y = [*row, unit.y / unit.scale]
        return {
            "gram": Products(row, with_y),
            "reached": Reach([1], with_y, by_share=True),
            "reached_inside": Products([unit.inside], with_y),
        }

    def mean(self, sums: Sums) -> Estimate:
        gram, slopes = sums.replicates(sums.by_group("gram").sum(axis=1)), sums.arms - 1
        xx, xy = gram[..., :-1], gram[..., -1:]
        jitter = 1e-12 * sums.size * np.eye(xx.shape[-1])
        inverse = np.linalg.inv(xx + jitter)
        coefficients = (inverse @ xy)[..., 0]
        identified = xx[0].diagonal()[:slopes] > 1e-9
        means = np.pad(np.where(identified, coefficients[:, :slopes], np.nan), ((0, 0), (1, 0)))

        # A cluster that draws an arm raises that arm's regressor for its members' friends in other clusters.
        # The residuals are those of no interference: a fitted slope would soak up the noise that it is tested against.
        others = np.linalg.solve(xx[0, slopes:, slopes:] + jitter[slopes:, slopes:], xy[0, slopes:, 0])
        outside = (sums.by_group("reached") - sums.by_group("reached_inside")).sum(axis=1)[:, 0]
        residuals = outside[:, slopes:] @ np.append(-others, 1)
        pull = np.zeros((len(residuals), sums.levels, sums.arms))
        pull[:, 1 : sums.arms, 1:] = residuals[:, None, None] * inverse[0, :slopes, :slopes]
        return Estimate(means, pull=pull, chances=level_chances(self._chances, sums.levels))
