"""Mean in the interior: only units whose neighbours all share their cluster."""

from collections.abc import Mapping

from netab_spark.plugin import Array, Estimator, Request, Sums, Unit


class MeanInInterior(Estimator):
    units = "interior"
    rank = 40
    allows_unequal_chances = True
    thread_safe = True

    def sums(self, unit: Unit) -> Mapping[str, Request]:
        weight = unit.design_weight * unit.interior
        return {"y": weight * unit.y, "n": weight}

    def mean(self, sums: Sums) -> Array:
        return sums["y"] / sums["n"]
