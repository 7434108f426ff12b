"""Hájek: Horvitz-Thompson with weights that are normalized to add up to 1."""

from collections.abc import Mapping

from netab_spark.plugin import Estimate, Estimator, Request, Sums, Unit

from ._clean import weighted_mean, weighted_sums


class Hajek(Estimator):
    units = "clean"
    rank = 20
    thread_safe = True

    def sums(self, unit: Unit) -> Mapping[str, Request]:
        return weighted_sums(unit, unit.relative_weight)

    def mean(self, sums: Sums) -> Estimate:
        return weighted_mean(sums)
