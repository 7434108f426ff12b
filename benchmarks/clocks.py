"""Units that enter over days, and effects that change, on real outcomes by day. Behind docs/accuracy.md."""

from __future__ import annotations

import datetime as dt
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.parallel import Row, Task, in_parallel
from benchmarks.real import DATA
from benchmarks.shapes import ESTIMATORS, figures, summary
from netab_spark.aggregate.cohorts import ENTRY
from netab_spark.aggregate.draw import Draw, Outcome, make_design
from netab_spark.config.metrics import Metric
from netab_spark.config.windows import FIRST_THIRD, LAST_THIRD, periods_of
from netab_spark.graph.memory import Array, MemoryGraph, symmetric
from netab_spark.inference import trend
from netab_spark.inference.compare import make_plans
from netab_spark.inference.registry import load_estimators
from netab_spark.inference.terms import Term
from netab_spark.inference.unit import describe_unit
from netab_spark.inference.verdicts import Claim, verdict
from netab_spark.kernel.entry import CountedDays
from netab_spark.studies.planted import Planted

REPS, HALVES = 300, {"control": 0.5, "treatment": 0.5}
EFFECTS = {"none": Planted(), "line": Planted(0.2, 0.3), "zero-sum": Planted(0.3, -0.3)}


class Days(NamedTuple):
    graph: MemoryGraph
    metrics: Mapping[str, tuple[Array, Array]]
    """Each is shaped (unit, day), and has its total from before the start."""


def run(folder: Path) -> Iterator[Row]:
    tasks: list[Task] = []
    for name in ("digg", "irvine"):
        days = read_days(folder / name)
        tasks += [({"data": name, "entry": how}, partial(entering, days, how, REPS)) for how in ("even", "first row")]
        tasks += [({"data": name, "by": by}, partial(changing, days, by, REPS)) for by in ESTIMATORS]
    return in_parallel(tasks)


def read_days(folder: Path) -> Days:
    """As many days as the pre-period has."""
    metrics, after, days = DATA[folder.name]
    clusters, edges, rows = (pd.read_csv(folder / f"{name}.csv.gz") for name in ("clusters", "edges", "outcomes"))
    ids, cluster = pd.Index(clusters.unit_id), np.unique(clusters.cluster_id.astype(str), return_inverse=True)[1]
    graph = MemoryGraph(
        symmetric(ids.get_indexer(edges.src), ids.get_indexer(edges.dst), len(ids)), cluster, 0 * cluster
    )
    dates = [str(dt.date.fromisoformat(after) - dt.timedelta(back)) for back in range(2 * days, 0, -1)]
    tables = {
        name: rows.pivot_table(name, "unit_id", "date", "sum").reindex(index=ids, columns=dates) for name in metrics
    }
    arrays = {name: table.fillna(0).to_numpy() for name, table in tables.items()}
    return Days(graph, {name: (each[:, days:], each[:, :days].sum(axis=1)) for name, each in arrays.items()})


def entering(world: Days, how: str, reps: int) -> list[Row]:
    """Units enter on a random day; or on their first with a row, so that the others never do. A launch treats all."""
    is_active = np.sum([by_day for by_day, _ in world.metrics.values()], axis=0) > 0
    days, whole = is_active.shape[1], world.graph
    first = np.where(is_active.any(axis=1), is_active.argmax(axis=1), days)
    entry = np.random.default_rng(0).integers(days, size=whole.size) if how == "even" else first
    members = np.flatnonzero(entry < days)
    entry, ties = entry[members], whole.adjacency[members][:, members]
    graph = MemoryGraph(ties, np.arange(len(members)), whole.degree[members] - ties.sum(axis=1))
    design = replace(make_design(graph, HALVES, covariates=1), has_unassigned=True, has_outsiders=True)
    plan = make_plans(load_estimators(["exposure_reg"]), design, describe_unit(design, has_pre=True))["exposure_reg"]
    is_there = entry[:, None] <= np.arange(days)
    counted = CountedDays(ENTRY, Term.of(days - 1), tuple(is_there.mean(axis=0)))
    traits = {**graph.traits, "entry": entry, "x_0": np.log(is_there.mean(axis=1)), "near_x_0": 0.0 * entry}
    trials = defaultdict(list)
    for rep, (metric, (by_day, pre)) in product(range(reps), world.metrics.items()):
        level = np.random.default_rng([0, rep]).integers(2, size=graph.size)
        draw = Draw(graph, design, level, traits, days=counted)
        lifts = {
            name: np.column_stack([each.lift(graph, level * on) for on in is_there.T]) for name, each in EFFECTS.items()
        }
        ys = [(by_day[members] * is_there * (1 + lift)).sum(axis=1) for lift in lifts.values()]
        for effect, sums in zip(EFFECTS, draw.later(Outcome(ys[1], pre=pre[members]), ys), strict=True):
            trials[metric, effect].append(figures(*draw.compare(plan, sums)))
    rows = []
    for (metric, effect), own in trials.items():
        y = (world.metrics[metric][0][members] * is_there).sum(axis=1)
        truth = float(EFFECTS[effect].lift(graph, np.ones(graph.size)) @ y)
        truth += EFFECTS[effect].spillover * float(graph.dangling / graph.strength @ y)
        rows.append({"metric": metric, "effect": effect} | summary(truth / y.sum(), *np.transpose(own) / y.mean()))
    return rows


def changing(world: Days, by: str, reps: int) -> list[Row]:
    """A lift of 50% that is steady, or falls evenly to nothing on the last day. It is one look, at one metric."""
    graph = world.graph if by == "cluster" else replace(world.graph, cluster=np.arange(world.graph.size))
    design = make_design(graph, HALVES)
    plans = make_plans(load_estimators([ESTIMATORS[by], "dim"]), design, describe_unit(design, has_pre=True)).values()
    seen = defaultdict(list)
    for rep, (metric, (by_day, pre)) in product(range(reps), world.metrics.items()):
        draw, days = Draw.random(graph, design, np.random.default_rng([0, rep])), by_day.shape[1]
        lift, periods = EFFECTS["line"].lift(graph, draw.cluster_level * 1.0), periods_of(range(days), days)
        for effect, course in {"steady": np.ones(days), "fading": np.linspace(1, 0, days)}.items():
            y = by_day * (1 + np.outer(lift, course))
            ys = [y[:, each].sum(axis=1) for each in (range(days), periods[FIRST_THIRD], periods[LAST_THIRD])]
            whole, first, last = draw.later(Outcome(ys[0], pre=pre), ys)
            periods_seen = [
                trend.Periods(*(draw.compare(plan, each)[0].contrast for each in (first, last, whole)))
                for plan in plans
            ]
            change = trend.change(periods_seen)
            is_changing = bool(change and change.p_value < trend.ALPHA)
            contrasts = periods_seen[0].whole, periods_seen[0].last
            gain, late_gain = (verdict(Claim(Metric(column="y"), each), 0.05) == "better" for each in contrasts)
            seen[metric, effect].append((is_changing, gain, gain and (late_gain or not is_changing)))
    names = ("called_changing", "gain_over_all_days", "launched")
    return [
        {"metric": metric, "effect": effect, **dict(zip(names, np.mean(own, axis=0).tolist(), strict=True))}
        for (metric, effect), own in seen.items()
    ]
