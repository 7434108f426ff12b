"""`amii` and `amii_cal` on real outcomes, with trained and with outside predictions. Behind docs/accuracy.md."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.real import DATA, EFFECTS, SHARES, real_history
from netab_spark.graph.memory import Array
from netab_spark.predictors.inputs import standardized_traits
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


def run(folder: Path) -> Iterator[dict[str, Any]]:
    for name in DATA:
        for row in study(real_history(folder, name, estimators=ESTIMATORS)):
            yield {"data": name, **row}


def study(history: History) -> Iterator[dict[str, Any]]:
    network = trained(history)
    for effect, planted in EFFECTS.items():
        yield from cells(history, planted, network, effect=effect, predictions="trained")
    for (effect, planted), (name, factor) in product(EFFECTS.items(), WRONG.items()):
        # No multiple of no effect is wrong, so there the model believes in the effect `own`.
        predictor = outside(history, EFFECTS["own"] if effect == "none" else planted, factor)
        yield from cells(history, planted, predictor, effect=effect, predictions=name)
    for name, planted in bent_effects(history).items():
        yield from cells(history, planted, outside(history, planted, 1.0), effect=name, predictions="right")


def bent_effects(history: History) -> dict[str, Planted]:
    """The effect goes with the square of the first covariate, or of the pre-experiment value's log, or of log `c`."""
    look = history.looks[-1]
    fallback = np.log1p(look["pre0"]) if "pre0" in look else np.log(history.graph.c)
    trait = history.covariates.get("x_0", fallback)
    square = ((trait - trait.mean()) / trait.std()) ** 2
    return {"bent": Bent(0.2, 0.3, factor=square), "bent, large": Bent(0.8, 1.2, factor=square)}


def cells(history: History, planted: Planted, predictor: Predictor, **about: str) -> Iterator[dict[str, Any]]:
    means = {metric: history.looks[-1][f"y{index}"].mean() for index, metric in enumerate(history.config.metrics)}
    drawn = redraw(history, SHARES, REPS, 0, daily=False, planted=planted, predictor=predictor)
    for (metric, estimator, p), cell in drawn.cells.items():
        yield about | {"metric": metric, "estimator": estimator, "p": p, "mean": means[metric]} | cell.accuracy()
