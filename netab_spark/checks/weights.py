"""Whether a few units carry the inverse-probability weights."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from netab_spark.aggregate.aggregates import Aggregates
from netab_spark.aggregate.analysis import Analysis
from netab_spark.inference.terms import Products
from netab_spark.validation.contracts import Health


def sums(analysis: Analysis) -> list[Products]:
    weight = analysis.unit.relative_weight
    return [Products([weight, weight * weight], [1])]


def check(aggregates: Aggregates) -> Iterator[Health]:
    is_used = any(plan.estimator.units == "clean" for plan in aggregates.analysis.plans.values())
    if aggregates.analysis.drawn or (aggregates.config.by_unit and not is_used):
        return
    total, squares = aggregates.everyone.source()(*sums(aggregates.analysis)).sum(axis=(0, 3))[: len(aggregates.arms)].T
    kish = total**2 / np.maximum(squares, np.finfo(float).tiny)
    arm = int(kish.argmin())
    clean = aggregates.everyone.counts["clean"][arm].units
    poor = kish[arm] < max(30, clean / 10)
    detail = f"Once weighted, the {clean:,} clean units of {aggregates.arms[arm]} are worth {kish[arm]:,.0f}."
    advice = " A few units decide hajek and ht; prefer another estimator." if poor else ""
    yield Health("effective_sample_size", "warn" if poor else "pass", float(kish[arm]), detail + advice)
