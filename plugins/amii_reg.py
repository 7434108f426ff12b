"""AMII with a built-in regression in place of exported predictions."""

from collections.abc import Mapping

from netab_spark.plugin import Estimate, Estimator, Request, Sums, Unit

from ._regression import Regression


class RegressionAugmented(Estimator):
    units = "interior"
    rank = 60
    adjusts_for_selection = True
    from_edge = True
    allows_unequal_chances = True
    thread_safe = True

    def sums(self, unit: Unit) -> Mapping[str, Request]:
        self._regression = Regression(unit)
        return self._regression.sums()

    def mean(self, sums: Sums) -> Estimate:
        return self._regression.estimate(sums)
