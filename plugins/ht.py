"""Horvitz-Thompson: clean units weighted by 1 / p**c. Unbiased, with very heavy tails."""

from collections.abc import Mapping

from netab_spark.plugin import Estimate, Estimator, Request, Sums, Term, Unit

from ._clean import reached, weighted_sums

HEAVY_TAILS = "many units are almost never clean, so most draws fall far below the truth and cannot show it"


class HorvitzThompson(Estimator):
    units = "clean"
    rank = 5
    thread_safe = True

    def sums(self, unit: Unit) -> Mapping[str, Request]:
        return {**weighted_sums(unit, unit.weight), "variance": [Term.of(p) ** -unit.c - 1 for p in unit.chances]}

    def mean(self, sums: Sums) -> Estimate:
        # The mean weight is 1 on average, and this is a lower bound on its standard deviation.
        spread = sums.population("variance").max() ** 0.5 / sums.size
        weighted_y, _ = reached(sums)
        return Estimate(
            sums["weighted_y"] / sums.size,
            influence=(weighted_y - weighted_y.mean(axis=0)) / sums.size,
            no_interval=None if spread < 0.5 else HEAVY_TAILS,
        )
