"""The default interval under each shape of spillover, by cluster and by unit. Behind docs/accuracy.md."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.parallel import Row, Task, in_parallel
from benchmarks.real import DATA, SHARES, real_history
from netab_spark.aggregate.draw import Draw, Outcome, make_design
from netab_spark.graph.memory import Array, MemoryGraph, symmetric
from netab_spark.inference.compare import Comparison, make_plan
from netab_spark.inference.registry import load_estimators
from netab_spark.inference.unit import describe_unit
from netab_spark.studies.planted import Planted

REPS, LARGE_REPS, LARGE_UNITS = 300, 10, 1_000_000
ESTIMATORS = {"cluster": "amii_reg", "unit": "exposure_reg"}
EFFECTS = {
    "none": Planted(),
    "line": Planted(0.2, 0.3),
    "threshold": Planted(0.2, 0.3, shape="threshold"),
    "saturating": Planted(0.2, 0.3, shape="saturating"),
    "two-hops": Planted(0.2, 0.3, shape="two-hops"),
    "contagion": Planted(0.2, 0.3, shape="contagion"),
    "zero-sum": Planted(0.3, 0.3, shape="zero-sum"),
}
UNEVEN = {
    "untreated-only": Planted(0, 0.3, shape="untreated-only"),
    "head-start": Planted(0.3, 0.3, shape="head-start"),
    "direct": Planted(0.3),
}
"""With even arms, a line misses none of these."""
SMALL = {f"5% {name}": Planted(0.025, 0.025, shape=EFFECTS[name].shape) for name in ("line", "threshold", "contagion")}


class World(NamedTuple):
    graph: MemoryGraph
    metrics: Mapping[str, Outcome]
    covariates: Mapping[str, Array]


def run(folder: Path) -> Iterator[Row]:
    tasks: list[Task] = []
    for name in DATA:
        tasks += designs(name, real_world(folder, name), EFFECTS, SHARES, REPS)
    return in_parallel(tasks + designs("generated", generated(LARGE_UNITS), EFFECTS | SMALL, [0.5], LARGE_REPS))


def real_world(folder: Path, name: str) -> World:
    history = real_history(folder, name)
    look, names = history.looks[-1], enumerate(history.config.metrics)
    metrics = {metric: Outcome(look[f"y{index}"], pre=look.get(f"pre{index}")) for index, metric in names}
    return World(history.graph, metrics, history.covariates)


def designs(name: str, world: World, effects: Mapping[str, Planted], shares: Sequence[float], reps: int) -> list[Task]:
    return [
        (
            {"data": name, "by": by, "p": p},
            partial(cells, world, {**effects, **(UNEVEN if p != 0.5 else {})}, by, p, reps),
        )
        for by, p in product(ESTIMATORS, shares)
    ]


def generated(units: int) -> World:
    """Villages of 50, uneven degrees with a mean of about 8, and a metric with a noise of 30% around its level."""
    rng, village, everyone = np.random.default_rng(0), 50, np.arange(units)
    activity, travels = rng.lognormal(0, 0.8, units), everyone % 4 > 0
    src = rng.choice(units, 4 * units, p=activity / activity.sum())
    anywhere = rng.choice(units, len(src), p=activity * travels / (activity @ travels))
    nearby = src - src % village + rng.integers(village, size=len(src))
    dst = np.where(travels[src] & (rng.random(len(src)) < 0.35), anywhere, nearby)
    graph = MemoryGraph(symmetric(src, dst, units), everyone // village, np.zeros(units))
    y = np.sqrt(1 + graph.degree) * rng.gamma(1 / 0.3**2, 0.3**2, units)
    return World(graph, {"y": Outcome(y)}, {})


def cells(world: World, effects: Mapping[str, Planted], by: str, p: float, reps: int) -> list[Row]:
    """All the effects are planted in each draw. They share the baseline that is fitted under the line."""
    graph = world.graph if by == "cluster" else replace(world.graph, cluster=np.arange(world.graph.size))
    design = make_design(graph, {"control": 1 - p, "treatment": p}, covariates=len(world.covariates))
    unit = describe_unit(design, has_pre=any(each.pre is not None for each in world.metrics.values()))
    plan = make_plan(load_estimators([ESTIMATORS[by]])[ESTIMATORS[by]], unit)
    trials = defaultdict[tuple[str, str], list[Sequence[float]]](list)
    for rep in range(reps):
        draw = Draw.random(graph, design, np.random.default_rng([0, rep]), world.covariates)
        lifts = {effect: planted.lift(graph, draw.cluster_level * 1.0) for effect, planted in effects.items()}
        for metric, outcome in world.metrics.items():
            ys = {effect: outcome.y * (1 + lift) for effect, lift in lifts.items()}
            for effect, sums in zip(ys, draw.later(replace(outcome, y=ys["line"]), list(ys.values())), strict=True):
                trials[metric, effect].append(figures(*draw.compare(plan, sums)))
    at_launch = {effect: planted.lift(graph, np.ones(graph.clusters)) for effect, planted in effects.items()}
    rows = []
    for (metric, effect), own in trials.items():
        y = world.metrics[metric].y
        found = summary(float(at_launch[effect] @ y / y.sum()), *np.transpose(own) / y.mean())
        rows.append({"metric": metric, "effect": effect} | found)
    return rows


def figures(found: Comparison) -> Sequence[float]:
    ends = found.contrast.interval(0.05) if found.contrast else (np.nan, np.nan)
    return [np.nan if found.effect is None else found.effect, *ends]


def summary(truth: float, effects: Array, lows: Array, highs: Array) -> Row:
    """Sizes are shares of the metric's mean. Rates are among the draws that have an interval."""
    kept = np.isfinite(lows)
    lows, highs, errors = lows[kept], highs[kept], effects - truth
    return {
        "bias": float(np.nanmean(errors)),
        "rmse": float(np.sqrt(np.nanmean(errors**2))),
        "margin": float(np.median(highs - lows) / 2),
        "coverage": float(np.mean((lows <= truth) & (truth <= highs))),
        "gain_rate": float(np.mean(lows > 0)),
        "interval_rate": float(kept.mean()),
    }
