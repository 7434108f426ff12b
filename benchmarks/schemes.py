"""Pairs, blocks with their own chances and two saturations, on real outcomes. Behind docs/accuracy.md."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.parallel import Row, Task, in_parallel
from benchmarks.shapes import EFFECTS, World, figures, real_world, summary
from netab_spark.aggregate.aggregates import Aggregates, Segment, SegmentSums
from netab_spark.aggregate.analysis import Analysis
from netab_spark.aggregate.draw import Draw, make_design
from netab_spark.checks import run_checks
from netab_spark.config.load import load_config
from netab_spark.graph.memory import Array, MemoryGraph
from netab_spark.randomization.in_memory import Randomizer
from netab_spark.units.row_order import MOST_GROUPS

REPS, SHAPES = 300, ("none", "line", "threshold", "contagion")


def arms(treated: float) -> dict[str, float]:
    return {"control": round(1 - treated, 9), "treatment": treated}


SCHEMES: dict[str, dict[str, Any]] = {
    "independent": {"arms": arms(0.5)},
    "pairs": {"arms": arms(0.5), "blocks": {}},
    "20% and 80%": {"arms": arms(0.2), "blocks": {"arms": {"1": arms(0.8)}}},
    "20% and 80%, by unit": {"arms": arms(0.2), "blocks": {"arms": {"1": arms(0.8)}}, "randomized_by": "unit"},
    "saturations": {
        "saturations": {name: {"chance": 0.5, "arms": arms(p)} for name, p in (("low", 0.2), ("high", 0.8))}
    },
    "by unit": {"arms": arms(0.5), "randomized_by": "unit"},
}


def run(folder: Path) -> Iterator[Row]:
    worlds = {name: real_world(folder, name) for name in ("digg", "github", "irvine")}
    tasks: list[Task] = [
        ({"data": name, "scheme": scheme}, partial(cells, worlds[name], scheme, REPS))
        for name, scheme in product(worlds, SCHEMES)
    ]
    return in_parallel(tasks)


def _blocks(graph: MemoryGraph, scheme: str) -> Array:
    """Each cluster's. Pairs are matched by size, and the regions differ in their mean degree."""
    sizes = np.bincount(graph.cluster)
    if scheme == "pairs":
        return np.minimum(np.argsort(np.argsort(-sizes, kind="stable")) // 2, graph.clusters // 2 - 1)
    degrees = np.bincount(graph.cluster, graph.degree) / sizes
    order = np.argsort(degrees, kind="stable")
    is_upper = (sizes[order].cumsum() > graph.size / 2)[np.argsort(order)]
    return np.asarray(is_upper * ("%" in scheme), np.int64)


def cells(world: World, name: str, reps: int) -> list[Row]:
    """The checks are run on the draw with a line planted in it."""
    has_pre = any(each.pre is not None for each in world.metrics.values())
    head = {"control": "control", "metrics": {metric: {"column": metric} for metric in world.metrics}}
    config = load_config(head | SCHEMES[name] | {"network": {"pre_days": int(has_pre)}}, needs_dates=False)
    scheme, block, graph = config.timeline[0].scheme, _blocks(world.graph, name), world.graph
    names = list(map(str, range(block.max() + 1)))
    randomizer = Randomizer(
        scheme, block[graph.cluster] if config.by_unit else block, names, graph.cluster if scheme.is_two_stage else None
    )
    graph = replace(graph, cluster=np.arange(graph.size)) if config.units_draw else graph
    drawn = randomizer.draw(np.random.default_rng(0), MOST_GROUPS).drawn
    design = make_design(graph, scheme, covariates=len(world.covariates), drawn=drawn)
    analysis = Analysis.of(config, config.start_date, design, list(world.covariates), drawn)
    trials, failed = defaultdict(list), Counter[str]()
    for rep in range(reps):
        assignment = randomizer.draw(np.random.default_rng([0, rep]), MOST_GROUPS)
        draw, lines = Draw(graph, design, assignment, world.covariates), []
        lifts = {effect: EFFECTS[effect].lift(graph, draw.cluster_level * 1.0) for effect in SHAPES}
        for metric, outcome in world.metrics.items():
            ys = {effect: outcome.y * (1 + lift) for effect, lift in lifts.items()}
            sums = dict(zip(ys, draw.later(replace(outcome, y=ys["line"]), list(ys.values())), strict=True))
            for effect, own in sums.items():
                trials[metric, analysis.primary, effect].append(
                    figures(*draw.compare(analysis.plans[analysis.primary], own))
                )
            trials[metric, "dim", "none"].append(figures(*draw.compare(analysis.plans["dim"], sums["none"])))
            lines.append(sums["line"].parts[0])
        as_drawn = replace(analysis, drawn=assignment.drawn)
        everyone = SegmentSums(lines.__getitem__, 2, strata=draw.strata)
        checked = run_checks(
            Aggregates(
                analysis=as_drawn, everyone=everyone, segments={"all": Segment.of("all", as_drawn, everyone, {})}
            )
        )
        failed.update({row.check for row in checked if row.status == "fail"})
    rows: list[Row] = [{"failed_checks": {check: count / reps for check, count in failed.items()}}]
    for (metric, estimator, effect), found in trials.items():
        y = world.metrics[metric].y
        truth = float(EFFECTS[effect].lift(graph, np.ones(graph.clusters)) @ y / y.sum())
        rows.append(
            {"metric": metric, "estimator": estimator, "effect": effect}
            | summary(truth, *np.transpose(found) / y.mean())
        )
    return rows
