"""`amii` and `amii_cal` on real outcomes, with trained and with outside predictions. Behind docs/accuracy.md."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.parallel import Row, Task, in_parallel
from benchmarks.real import DATA, EFFECTS, SHARES, only, real_history
from netab_spark.graph.memory import Array
from netab_spark.predictors.training_data import standardized_traits
from netab_spark.studies.history import History
from netab_spark.studies.planning import redraw
from netab_spark.studies.planted import Planted
from netab_spark.studies.training import Predictor, trained

REPS, FOLDS = 100, 5
ESTIMATORS = ["amii", "amii_cal", "amii_reg"]
WRONG = {"noise": None, "half": 0.5, "wrong sign": -1.0}
"""What the true effect is multiplied by."""


@dataclass(frozen=True)
class Bent(Planted):
    """The effect `mean`, times each unit's `factor`."""

    factor: Array = field(default_factory=lambda: np.ones(1))

    def added(self, y: Array, lift: Array) -> Array:
        return np.asarray(lift * y.mean() * self.factor)


def outside(history: History, planted: Planted, factor: float | None) -> Predictor:
    """A level from a regression that is cross-fitted by cluster, and a multiple of the planted effect on that level.

    With no factor, the effect is noise: half a random function of the unit's traits, and half its own.
    """
    graph, look = history.graph, history.looks[-1]
    at_launch = planted.lift(graph, np.ones(graph.clusters))

    def predict(index: int, level: Array, y: Array, rep: int) -> Array:
        rng, untreated = np.random.default_rng([1, rep]), look[f"y{index}"]
        pre = [look[f"pre{index}"]] if f"pre{index}" in look else []
        traits = np.column_stack(standardized_traits(graph, [*history.covariates.values(), *pre]))
        exposure = np.column_stack([level, graph.neighbour_mean(level)])
        control = _control_level(traits, exposure, y, rng.integers(FOLDS, size=graph.clusters)[graph.cluster])
        if factor is None:
            shared = traits @ rng.normal(size=traits.shape[1]) / traits.shape[1] ** 0.5
            effect = 0.25 * untreated.mean() * (shared + rng.normal(size=graph.size))
        else:
            effect = factor * planted.added(control, at_launch)
        return np.column_stack([control, control + effect])

    return predict


def _control_level(traits: Array, exposure: Array, y: Array, fold: Array) -> Array:
    untreated = np.column_stack([np.ones(len(y)), traits])
    x, fitted = np.column_stack([untreated, exposure]), np.zeros(len(y))
    for own in (fold == each for each in range(FOLDS)):
        slopes = np.linalg.solve(x[~own].T @ x[~own] + np.eye(x.shape[1]), x[~own].T @ y[~own])
        fitted[own] = untreated[own] @ slopes[: untreated.shape[1]]
    return fitted


def run(folder: Path) -> Iterator[Row]:
    histories = {name: real_history(folder, name, estimators=ESTIMATORS) for name in DATA}
    return in_parallel([task for name, history in histories.items() for task in tasks_of(name, history)])


def tasks_of(data: str, history: History) -> Iterator[Task]:
    """Every task has the same draws, so `amii_reg` is scored once for each effect."""

    def task(effect: str, predictions: str, planted: Planted, *believed: Any) -> Task:
        scored = only(history, "amii", "amii_cal") if predictions in WRONG else history
        return {"data": data, "effect": effect, "predictions": predictions}, partial(cells, scored, planted, *believed)

    yield from (task(effect, "trained", planted) for effect, planted in EFFECTS.items())
    for (effect, planted), (name, factor) in product(EFFECTS.items(), WRONG.items()):
        # No multiple of no effect is wrong, so there the model believes in the effect `own`.
        yield task(effect, name, planted, EFFECTS["own"] if effect == "none" else planted, factor)
    yield from (task(name, "right", planted, planted, 1.0) for name, planted in bent_effects(history).items())


def bent_effects(history: History) -> dict[str, Planted]:
    """The effect goes with the square of the first covariate, or of the pre-experiment value's log, or of log `c`."""
    look = history.looks[-1]
    fallback = np.log1p(look["pre0"]) if "pre0" in look else np.log(history.graph.c)
    trait = history.covariates.get("x_0", fallback)
    square = ((trait - trait.mean()) / trait.std()) ** 2
    return {"bent": Bent(0.2, 0.3, factor=square), "bent, large": Bent(0.8, 1.2, factor=square)}


def cells(
    history: History, planted: Planted, believed: Planted | None = None, factor: float | None = None
) -> list[Row]:
    """With outside predictions of a `believed` effect, at 50/50; or else with the trained network, at 90/10 too."""
    means = {metric: history.looks[-1][f"y{index}"].mean() for index, metric in enumerate(history.config.metrics)}
    predictor, shares = (outside(history, believed, factor), SHARES[:1]) if believed else (trained(history), SHARES)
    drawn = redraw(history, shares, REPS, 0, daily=False, planted=planted, predictor=predictor)
    return [
        {"metric": metric, "estimator": estimator, "p": p, "mean": means[metric]} | cell.accuracy()
        for (metric, estimator, p), cell in drawn.cells.items()
    ]
