"""Verdicts on real graphs with real outcomes: no effect, and two planted ones. Behind docs/accuracy.md."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from netab_spark.config.load import load_config
from netab_spark.health.checks.balance import balance, traits_of
from netab_spark.health.checks.interference import interference
from netab_spark.health.checks.spread import concentration
from netab_spark.inference.compare import make_plan
from netab_spark.inference.probes import Spillover
from netab_spark.inference.unit import describe_unit
from netab_spark.scorecard.jobs import open_experiment
from netab_spark.studies.draw import Draw, Outcome, make_design
from netab_spark.studies.history import History, read_history
from netab_spark.studies.planning import redraw
from netab_spark.studies.planted import Planted

REPS, SHARES, RARE = 500, (0.5, 0.1), 0.002
EFFECTS = {"none": Planted(), "own": Planted(0.2, 0.3, "own"), "mean": Planted(0.2, 0.3, "mean")}
# For each data set: its metrics, the day after its last, and the days of its pre-period.
DATA = {
    "digg": (("sent", "received"), "2008-11-13", 7),
    "github": (("ml",), "2019-06-02", 0),
    "twitch": (("views", "partner", "mature"), "2018-05-02", 0),
}


def real_history(folder: Path, name: str, sample: float | None = None, **network: Any) -> History:
    metrics, start, pre_days = DATA[name]
    files = {table: folder / name / f"{table}.csv.gz" for table in ("edges", "clusters", "outcomes", "covariates")}
    config = {
        "experiment": name,
        "start_date": start,
        "control": "control",
        "arms": {"control": 0.5, "treatment": 0.5},
        "tables": {table: str(file) for table, file in files.items() if file.exists()},
        "metrics": {metric: {"column": metric} for metric in metrics},
        "network": {"estimators": ["dim", "dim_reg", "hajek", "cae", "mii", "amii_reg"], "pre_days": pre_days}
        | network,
    }
    with open_experiment(load_config(config)) as experiment:
        return read_history(experiment, pre_days or 1, sample)


def run(folder: Path) -> Iterator[dict[str, Any]]:
    for name in DATA:
        for row in study(real_history(folder, name)):
            yield {"data": name, **row}


def study(history: History) -> Iterator[dict[str, Any]]:
    means = {metric: history.looks[-1][f"y{index}"].mean() for index, metric in enumerate(history.config.metrics)}
    for effect, planted in EFFECTS.items():
        for (metric, estimator, p), cell in redraw(
            history, SHARES, REPS, 0, daily=False, planted=planted
        ).cells.items():
            arm_means = cell.control_means + cell.errors[:, -1] + cell.truth
            negative = int((np.minimum(cell.control_means, arm_means) < -1e-9 * means[metric]).sum())
            key = {"effect": effect, "metric": metric, "estimator": estimator, "p": p}
            yield key | cell.accuracy() | {"mean": means[metric], "negative_means": negative}
    for p in SHARES:
        yield from _check_rates(history, p)
    yield from _rare_event(history)


def _check_rates(history: History, p: float) -> Iterator[dict[str, Any]]:
    """With no effect. `balance` is given each metric as if it had been measured before the start."""
    design = make_design(history.graph, {"control": 1 - p, "treatment": p}, covariates=len(history.covariates))
    look = history.looks[-1]
    probe = make_plan(Spillover(), describe_unit(design, has_pre="pre0" in look))
    with_pre = describe_unit(design, has_pre=True)
    for index, metric in enumerate(history.config.metrics):
        y, seen = look[f"y{index}"], Counter[str]()
        for rep in range(REPS):
            draw = Draw.random(history.graph, design, np.random.default_rng([0, rep]), history.covariates)
            source = draw.source(Outcome(y, pre=look.get(f"pre{index}")))
            traits = traits_of(with_pre, list(history.covariates), {metric: draw.source(Outcome(y, pre=y))})
            rows = [
                *interference(metric, probe, source, draw.counts, design.arms),
                concentration(metric, source, draw.counts, design.arms),
                balance(traits, draw.counts, design.arms),
            ]
            seen.update(f"{row.check} {row.status}" for row in rows)
        names = ("interference warn", "balance fail", "concentration warn")
        yield {"metric": metric, "p": p, **{name: seen[name] / REPS for name in names}}


def _rare_event(history: History) -> Iterator[dict[str, Any]]:
    event = (np.random.default_rng(0).random(history.graph.size) < RARE) * 1.0
    config = history.config.model_copy(update={"metrics": {"rare": next(iter(history.config.metrics.values()))}})
    yield from redraw(
        replace(history, config=config, looks=[{"y0": event}]), [0.1], REPS, 0, daily=False
    ).false_alarms()
