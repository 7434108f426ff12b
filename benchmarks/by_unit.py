"""`exposure_reg` and its checks on the real outcomes, with each unit drawing its own arm. Behind docs/accuracy.md."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.parallel import Row, Task, in_parallel
from benchmarks.real import DATA, EFFECTS, FEWER_REPS, REPS, SHAPES, SHARES, real_history
from netab_spark.health.checks.by_unit import bend, bend_plans, shared_arms
from netab_spark.inference.compare import make_plan
from netab_spark.inference.intervals import Contrast
from netab_spark.inference.registry import load_estimators
from netab_spark.inference.unit import describe_unit
from netab_spark.studies.draw import Draw, Outcome, make_design
from netab_spark.studies.history import History
from netab_spark.studies.planted import Planted


def run(folder: Path) -> Iterator[Row]:
    tasks: list[Task] = []
    for name in DATA:
        clustered = real_history(folder, name)
        history = replace(clustered, graph=replace(clustered.graph, cluster=np.arange(clustered.graph.size)))
        cases = [(EFFECTS, p, REPS) for p in SHARES] + [(SHAPES, 0.5, FEWER_REPS)]
        tasks += [({"data": name}, partial(cells, history, effects, p, reps)) for effects, p, reps in cases]
    return in_parallel(tasks)


def cells(history: History, effects: Mapping[str, Planted], p: float, reps: int) -> list[Row]:
    """All the effects are planted in each draw."""
    graph, look = history.graph, history.looks[-1]
    design = make_design(graph, {"control": 1 - p, "treatment": p}, covariates=len(history.covariates))
    unit = describe_unit(design, has_pre="pre0" in look)
    plan, bends = make_plan(load_estimators(["exposure_reg"])["exposure_reg"], unit), bend_plans(unit)
    at_launch = {effect: planted.lift(graph, np.ones(graph.clusters)) for effect, planted in effects.items()}
    trials = defaultdict[tuple[str, str], list[list[float]]](list)
    for rep in range(reps):
        draw = Draw.random(graph, design, np.random.default_rng([0, rep]), history.covariates)
        lifts = {effect: planted.lift(graph, draw.cluster_level * 1.0) for effect, planted in effects.items()}
        for (effect, planted), (index, name) in product(effects.items(), enumerate(history.config.metrics)):
            y = look[f"y{index}"]
            sums = draw.metric(Outcome(y + planted.added(y, lifts[effect]), pre=look.get(f"pre{index}")))
            (found,), truth = draw.compare(plan, sums), planted.added(y, at_launch[effect]).mean()
            checks = [*bend(name, bends, sums.parts[0], draw.counts, design.arms), *shared_arms(unit, sums.parts[0])]
            raised = {row.check for row in checks if row.status != "pass"}
            trials[effect, name].append(
                [
                    ((found.effect or 0) - truth) / y.mean(),
                    _covers(found.contrast, truth),
                    _covers(found.spillover, planted.added(y, at_launch[effect] - planted.direct).mean()),
                    "bend" in raised,
                    "shared_arms" in raised,
                ]
            )
    return [
        {"effect": effect, "metric": name, "p": p, **_summary(*np.array(own).T)}
        for (effect, name), own in trials.items()
    ]


def _covers(contrast: Contrast | None, truth: float) -> float:
    return float(abs(contrast.effect - truth) <= contrast.margin(0.05)) if contrast else np.nan


def _summary(errors: np.ndarray, *rates: np.ndarray) -> Row:
    """Bias and error are shares of the mean."""
    names = ("coverage", "spillover_coverage", "bend_warns", "shared_arms_fails")
    found = {"bias": errors.mean(), "rmse": np.sqrt((errors**2).mean()), "interval_rate": np.isfinite(rates[0]).mean()}
    return found | {name: np.nanmean(each) for name, each in zip(names, rates, strict=True)}
