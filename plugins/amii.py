"""Augmented MII: the predicted mean, corrected by the interior units' residuals.

Those residuals cannot show whether the model is right about the boundary. The regression of `amii_cal` sees the
boundary's outcomes, so the interval also allows for the distance from that estimate, and for its noise.
"""

from collections.abc import Mapping

from netab_spark.plugin import Estimate, Estimator, Request, Sums, Unavailable, Unit

from ._regression import Regression


class AugmentedMeanInInterior(Estimator):
    units = "interior"
    rank = 50
    adjusts_for_selection = True
    from_edge = True
    allows_unequal_chances = True
    thread_safe = True

    def sums(self, unit: Unit) -> Mapping[str, Request]:
        own: dict[str, Request] = {
            "f": unit.predictions,
            "residual": unit.design_weight * unit.interior * (unit.y - unit.prediction),
            "n": unit.design_weight * unit.interior,
        }
        try:
            self._regression, self._unchecked = Regression(unit, predicted=True), None
        except Unavailable as error:
            self._unchecked = f"the predictions cannot be checked on boundary units, as {error}"
            return own
        return {**own, **self._regression.sums()}

    def mean(self, sums: Sums) -> Estimate:
        means = sums.population("f") / sums.size + sums["residual"] / sums["n"]
        if self._unchecked:
            return Estimate(means, no_interval=self._unchecked)
        return Estimate(means, anchor=self._regression.estimate(sums))
