"""Calibrated AMII: exported predictions enter the regression, so the experiment decides how far to trust them."""

from collections.abc import Mapping

from netab_spark.plugin import Estimate, Estimator, Request, Sums, Unit

from ._regression import Regression


class Calibrated(Estimator):
    units = "interior"
    rank = 55
    adjusts_for_selection = True
    from_edge = True
    allows_unequal_chances = True
    thread_safe = True

    def sums(self, unit: Unit) -> Mapping[str, Request]:
        self._regression = Regression(unit, predicted=True)
        return self._regression.sums()

    def mean(self, sums: Sums) -> Estimate:
        return self._regression.estimate(sums)
