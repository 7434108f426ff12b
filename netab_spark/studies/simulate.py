"""The paper's Monte Carlo study."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from netab_spark.aggregate.draw import Draw, Outcome, make_design
from netab_spark.config.model import Training
from netab_spark.extras import require_extra
from netab_spark.graph.memory import MemoryGraph
from netab_spark.inference.compare import Comparison, make_plan
from netab_spark.inference.estimator import Estimator
from netab_spark.inference.threads import one_blas_thread
from netab_spark.inference.unit import describe_unit
from netab_spark.progress import track
from netab_spark.studies.models import OutcomeModel


@one_blas_thread()
def simulate(
    graph: MemoryGraph,
    estimators: Mapping[str, Estimator],
    model: OutcomeModel,
    *,
    shares: Sequence[float],
    reps: int,
    hops: int = 1,
    seed: int = 0,
    training: Training | None = None,
) -> list[dict[str, Any]]:
    """Bias, spread and coverage. Draws where an arm has interior units in under two clusters are left out."""
    control_truth, arm_truth = model.truth()
    rows = []
    for p in shares:
        design = make_design(graph, {"control": 1 - p, "treatment": p}, hops=hops)
        unit = describe_unit(design, has_pre=False)
        plans = {name: make_plan(estimator, unit) for name, estimator in estimators.items()}
        predict = None
        if any(plan.needs_predictions for plan in plans.values()):
            require_extra("gnn", "an estimator that uses predictions")
            from netab_spark.predictors.fit import memory_predictor

            predict = memory_predictor(graph, training or Training())
        results: dict[str, list[Comparison]] = {name: [] for name in plans}
        for rep in track(range(reps), f"p = {p}"):
            rng = np.random.default_rng([seed, rep])
            draw = Draw.random(graph, design, rng)
            if min(count.groups for count in draw.counts["interior"]) < 2:
                continue
            y = model.sample((draw.level == 1) * 1.0, rng)
            sums = draw.metric(Outcome(y, predictions=predict(draw.level, y, rep) if predict else None))
            for name, plan in plans.items():
                results[name] += draw.compare(plan, sums)
        for name, comparisons in results.items():
            usable = [each for each in comparisons if each.effect is not None]
            for estimand, truth in (("arm_mean", arm_truth), ("gate", arm_truth - control_truth)):
                rows.append({"estimator": name, "p": p, "estimand": estimand, **_summary(usable, estimand, truth)})
    return rows


def _summary(comparisons: Sequence[Comparison], estimand: str, truth: float) -> dict[str, Any]:
    errors = np.array([each.effect if estimand == "gate" else each.arm_mean for each in comparisons], float) - truth
    covered = []
    for each in comparisons:
        if each.contrast is not None:
            contrast = each.contrast if estimand == "gate" else each.contrast.with_control(0, 0)
            covered.append(contrast.holds(truth))
    return {
        "bias": float(errors.mean()) if len(errors) else None,
        "std": float(errors.std()) if len(errors) else None,
        "mse": float((errors**2).mean()) if len(errors) else None,
        "coverage": float(np.mean(covered)) if covered else None,
        "reps": len(errors),
    }
