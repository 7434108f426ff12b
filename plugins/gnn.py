"""The population mean of the exported predictions."""

from collections.abc import Mapping

from netab_spark.plugin import Array, Estimator, Request, Sums, Unit


class PredictedMean(Estimator):
    units = "population"
    no_interval = "this is a model's output, and the data cannot show the model's error; see amii"
    adjusts_for_selection = True
    allows_unequal_chances = True
    thread_safe = True

    def sums(self, unit: Unit) -> Mapping[str, Request]:
        return {"f": unit.predictions}

    def mean(self, sums: Sums) -> Array:
        return sums.population("f") / sums.size
