"""Where a metric's mean can be. A regression does not know this by itself."""

import math

from netab_spark.plugin import Request, Sums, Unit


def bound_sums(unit: Unit) -> dict[str, Request]:
    return {"negative_and_above_one": [(-unit.y).exceeds(0), unit.y.exceeds(1)]}


def bounds(sums: Sums) -> tuple[float, float]:
    negative, above_one = sums.population("negative_and_above_one")
    return (-math.inf, math.inf) if negative else (0.0, math.inf if above_one else 1.0)
