"""A ramp, a trigger, and weighted and directed spillover, planted in Digg's outcomes. Behind docs/changes.md."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.real import EFFECTS, real_history
from netab_spark.aggregate.draw import Draw, Outcome, make_design
from netab_spark.checks.trigger_balance import trigger_balance
from netab_spark.graph.memory import Array, MemoryGraph
from netab_spark.inference.compare import Comparison, make_plan
from netab_spark.inference.registry import load_estimators
from netab_spark.inference.unit import describe_unit
from netab_spark.studies.planted import Planted

REPS, CHECK_REPS, REACHED, STEP_DAY = 200, 1000, 0.2, 4
Scored = tuple[Comparison, float, float]
"""An estimate, what it should have been, and the control mean of everyone, which errors are measured against."""


@dataclass(frozen=True)
class Trial:
    """One metric and one form of effect. Each method scores a draw with a feature, and then without it."""

    graph: MemoryGraph
    looks: list[Array]
    pre: Array
    planted: Planted

    def _outcome(self, y: Array, graph: MemoryGraph, level: Array, reached: Array | int = 1) -> Array:
        return y + reached * self.planted.added(y, self.planted.lift(graph, level * 1.0))

    def _truth(self, y: Array, graph: MemoryGraph, reached: Array | int = 1) -> float:
        return float((self._outcome(y, graph, np.ones(graph.clusters), reached) - y).mean())

    def _score(
        self, graph: MemoryGraph, level: Array, y: Array, early: Array, segment: Array | None = None
    ) -> Comparison:
        design = make_design(graph, {"control": 0.5, "treatment": 0.5})
        everyone = Draw(graph, design, level)
        draw = everyone if segment is None else everyone.within(segment)
        plan = make_plan(load_estimators(["amii_reg"])["amii_reg"], describe_unit(design, has_pre=True))
        return draw.compare(plan, draw.metric(Outcome(y, early, self.pre)))[0]

    def ramp(self, luck: Array) -> tuple[Scored, Scored]:
        """Without phases, the last arms stand for the whole week."""
        before, whole = self.looks[STEP_DAY - 2], self.looks[-1]
        after, level = whole - before, (luck < 0.5) * 1
        first, second = self._outcome(before, self.graph, luck < 0.1), self._outcome(after, self.graph, level)
        step_day = self._outcome(self.looks[STEP_DAY - 1] - before, self.graph, level)
        in_phase = self._score(self.graph, level, second, step_day)
        as_one = self._score(self.graph, level, first + second, first + second)
        return (in_phase, self._truth(after, self.graph), after.mean()), (
            as_one,
            self._truth(whole, self.graph),
            whole.mean(),
        )

    def trigger(self, luck: Array) -> tuple[Scored, Scored]:
        """The segment's errors are against a larger mean, so that they are those of its diluted effect."""
        y, level = self.looks[-1], (luck < 0.5) * 1
        reached = np.random.default_rng(0).random(len(y)) < REACHED
        seen, truth = self._outcome(y, self.graph, level, reached), self._truth(y, self.graph, reached)
        in_segment = (
            self._score(self.graph, level, seen, seen, reached),
            truth / reached.mean(),
            y.mean() / reached.mean(),
        )
        return in_segment, (self._score(self.graph, level, seen, seen), truth, y.mean())

    def ties(self, real: MemoryGraph, luck: Array) -> tuple[Scored, Scored]:
        y, level = self.looks[-1], (luck < 0.5) * 1
        seen, truth = self._outcome(y, real, level), self._truth(y, real)
        known, ignored = ((self._score(graph, level, seen, seen), truth, y.mean()) for graph in (real, self.graph))
        return known, ignored


def run(folder: Path) -> Iterator[dict[str, Any]]:
    history = real_history(folder, "digg")
    weighted = real_history(folder, "digg", edge_weight="weight").graph
    directed = real_history(folder, "digg", influence="src_on_dst").graph
    for (index, metric), form in product(enumerate(history.config.metrics), ("own", "mean")):
        looks = [look[f"y{index}"] for look in history.looks]
        trial = Trial(history.graph, looks, history.looks[0][f"pre{index}"], EFFECTS[form])
        features: dict[str, Callable[[Array], tuple[Scored, Scored]]] = {
            "ramp": trial.ramp,
            "trigger": trial.trigger,
            "weight": partial(trial.ties, weighted),
            "direction": partial(trial.ties, directed),
        }
        for feature, score in features.items():
            draws = [score(np.random.default_rng([0, rep]).random(history.graph.clusters)) for rep in range(REPS)]
            sides = {side: _accuracy([each[n] for each in draws]) for n, side in enumerate(("with", "without"))}
            yield {"feature": feature, "metric": metric, "effect": form, **sides}
    yield from _trigger_balance(history.graph, history.looks[-1]["y0"])


def _accuracy(draws: list[Scored]) -> dict[str, float]:
    errors = [(each.effect - truth) / mean for each, truth, mean in draws if each.effect is not None]
    covered = [each.contrast.holds(truth) for each, truth, _ in draws if each.contrast]
    found = {"bias": np.mean(errors), "rmse": np.sqrt(np.mean(np.square(errors))), "coverage": np.mean(covered)}
    return {name: round(100 * float(value), 1) for name, value in found.items()} | {"intervals": len(covered)}


def _trigger_balance(graph: MemoryGraph, activity: Array) -> Iterator[dict[str, Any]]:
    """Units trigger at random, or by being the most active. The treatment doubles the share that do."""
    chance = np.random.default_rng(0).random(graph.size)
    ranks = {"random": chance, "most active": np.argsort(np.argsort(-activity + chance / 2)) / graph.size}
    for (who, rank), p, factor in product(ranks.items(), (0.5, 0.1), (1, 2)):
        design = make_design(graph, {"control": 1 - p, "treatment": p})
        unit, statuses = describe_unit(design, has_pre=False), []
        for rep in range(CHECK_REPS if factor == 1 else REPS):
            level = (np.random.default_rng([0, rep]).random(graph.clusters) >= 1 - p) * 1
            triggered = (rank < REACHED * factor ** level[graph.cluster]) * 1.0
            draw = Draw(graph, design, level, {"triggered": triggered})
            statuses.append(trigger_balance(unit, draw.source(Outcome(triggered)), draw.counts, design.arms).status)
        yield {"triggering": who, "p": p, "factor": factor, "fails": statuses.count("fail") / len(statuses)}
