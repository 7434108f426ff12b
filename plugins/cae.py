"""Cluster-adaptive estimator: the mean over clusters of their clean units' mean."""

from collections.abc import Mapping

from netab_spark.plugin import Estimate, Estimator, Request, Sums, Unit

from ._clean import weighted_mean, weighted_sums


class ClusterAdaptive(Estimator):
    units = "clean"
    rank = 30
    thread_safe = True

    def sums(self, unit: Unit) -> Mapping[str, Request]:
        return weighted_sums(unit, unit.clean / unit.clean_in_cluster)

    def mean(self, sums: Sums) -> Estimate:
        return weighted_mean(sums)
