"""The built-in regression's mean fit at launch, for designs that have no interior to correct it."""

from collections.abc import Mapping

from netab_spark.plugin import Estimate, Estimator, Request, Sums, Unit

from ._regression import Regression


class ExposureRegression(Estimator):
    units = "arm"
    rank = 45
    adjusts_for_selection = True
    from_edge = True
    allows_unequal_chances = True
    thread_safe = True

    def sums(self, unit: Unit) -> Mapping[str, Request]:
        self._regression = Regression(unit, interior=False)
        return self._regression.sums()

    def mean(self, sums: Sums) -> Estimate:
        return self._regression.estimate(sums)
