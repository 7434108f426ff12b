"""Mean in the interior: only units whose neighbours all share their cluster."""

from collections.abc import Mapping

from netab_spark.plugin import Array, Estimator, Request, Sums, Unit


class MeanInInterior(Estimator):
    units = "interior"
    rank = 40
    thread_safe = True

    def sums(self, unit: Unit) -> Mapping[str, Request]:
        return {"y": unit.interior * unit.y, "n": unit.interior}

    def mean(self, sums: Sums) -> Array:
        return sums["y"] / sums["n"]
