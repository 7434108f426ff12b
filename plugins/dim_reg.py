"""Difference in means after CUPED's adjustment for what was known before the start. Interference is ignored."""

from collections.abc import Mapping

import numpy as np

from netab_spark.plugin import Estimate, Estimator, Products, Request, Sums, Term, Unit

from ._bounds import bound_sums, bounded


class AdjustedDifferenceInMeans(Estimator):
    units = "arm"
    rank = 15
    from_edge = True
    allows_unequal_chances = True
    thread_safe = True

    def sums(self, unit: Unit) -> Mapping[str, Request]:
        row = [Term.of(1), *unit.covariates, *([] if unit.pre is None else [unit.pre]), unit.y]
        return {
            "gram": Products([unit.design_weight * term for term in row], row),
            "known": row[:-1],
            **bound_sums(unit),
        }

    def mean(self, sums: Sums) -> Estimate:
        gram = sums["gram"]
        totals = gram[..., 0, 1:]
        means = totals / gram[..., 0, :1]
        within_arms = np.nan_to_num(gram[..., 1:, 1:] - totals[..., None] * means[..., None, :]).sum(axis=1)
        xx, xy = within_arms[:, :-1, :-1], within_arms[:, :-1, -1:]
        # A column that never varies within an arm gets no slope.
        jitter = 1e-12 * gram[0].sum(axis=0).diagonal()[1:-1] + np.finfo(float).tiny
        slopes = np.linalg.solve(xx + np.diag(jitter), xy)
        imbalance = means[..., :-1] - sums.population("known")[1:] / sums.size
        return bounded(Estimate(means[..., -1] - (imbalance @ slopes)[..., 0]), sums)
