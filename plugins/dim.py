"""Difference in means: every unit of the arm counts, and interference is ignored."""

from collections.abc import Mapping

from netab_spark.plugin import Array, Estimator, Request, Sums, Unit


class DifferenceInMeans(Estimator):
    units = "arm"
    rank = 10
    allows_unequal_chances = True
    thread_safe = True

    def sums(self, unit: Unit) -> Mapping[str, Request]:
        return {"y": unit.design_weight * unit.y, "n": unit.design_weight}

    def mean(self, sums: Sums) -> Array:
        return sums["y"] / sums["n"]
