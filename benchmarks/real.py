"""Verdicts on real graphs with real outcomes: no effect, and planted ones. Behind docs/accuracy.md."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.parallel import Row, Task, in_parallel
from netab_spark.aggregate.draw import Draw, Outcome, make_design
from netab_spark.checks.balance import balance, traits_of
from netab_spark.checks.interference import interference
from netab_spark.checks.spread import concentration
from netab_spark.config.load import load_config
from netab_spark.inference.compare import make_plan
from netab_spark.inference.probes import Spillover
from netab_spark.inference.unit import describe_unit
from netab_spark.scorecard.jobs import open_experiment
from netab_spark.studies.history import History, read_history
from netab_spark.studies.planning import redraw
from netab_spark.studies.planted import Planted

REPS, FEWER_REPS, SHARES, RARE = 500, 200, (0.5, 0.1), 0.002
EFFECTS = {"none": Planted(), "own": Planted(0.2, 0.3, "own"), "mean": Planted(0.2, 0.3, "mean")}
# For each data set: its metrics, the day after its last, and the days of its pre-period.
DATA = {
    "digg": (("sent", "received"), "2008-11-13", 7),
    "github": (("ml",), "2019-06-02", 0),
    "pages": (("government",), "2017-11-02", 0),
    "twitch": (("views", "partner", "mature"), "2018-05-02", 0),
    "wiki": (("traffic",), "2018-12-02", 0),
    "irvine": (("sent", "received"), "2004-05-31", 14),
}


def real_config(folder: Path, name: str, **network: Any) -> dict[str, Any]:
    metrics, start, pre_days = DATA[name]
    files = {table: folder / name / f"{table}.csv.gz" for table in ("edges", "clusters", "outcomes", "covariates")}
    return {
        "experiment": name,
        "start_date": start,
        "control": "control",
        "arms": {"control": 0.5, "treatment": 0.5},
        "tables": {table: str(file) for table, file in files.items() if file.exists()},
        "metrics": {metric: {"column": metric} for metric in metrics},
        "network": {
            "estimators": ["dim", "dim_reg", "hajek", "cae", "mii", "amii_reg", "exposure_reg"],
            "pre_days": pre_days,
        }
        | network,
    }


def real_history(folder: Path, name: str, sample: float | None = None, clusters: str = "", **network: Any) -> History:
    config = real_config(folder, name, **network)
    config["tables"] |= {"clusters": clusters} if clusters else {}
    with open_experiment(load_config(config)) as experiment:
        return read_history(experiment, DATA[name][2] or 1, sample, daily=False)


def run(folder: Path) -> Iterator[Row]:
    tasks: list[Task] = []
    for name in DATA:
        history, data = real_history(folder, name), {"data": name}
        tasks += [
            (data | {"effect": effect}, partial(cells, history, EFFECTS[effect], p, REPS))
            for effect, p in product(EFFECTS, SHARES)
        ]
        tasks += [(data, partial(_check_rates, history, p)) for p in SHARES]
        tasks.append((data, partial(_rare_event, only(history, "dim", "mii", "amii_reg"))))
    return in_parallel(tasks)


def only(history: History, *estimators: str) -> History:
    network = history.config.network.model_copy(update={"estimators": list(estimators)})
    return replace(history, config=history.config.model_copy(update={"network": network}))


def cells(history: History, planted: Planted, p: float, reps: int) -> list[Row]:
    means = {metric: history.looks[-1][f"y{index}"].mean() for index, metric in enumerate(history.config.metrics)}
    rows = []
    for (metric, estimator, _), cell in redraw(history, [p], reps, 0, daily=False, planted=planted).cells.items():
        arm_means = cell.control_means + cell.errors[:, -1] + cell.truth
        negative = int((np.minimum(cell.control_means, arm_means) < -1e-9 * means[metric]).sum())
        key = {"metric": metric, "estimator": estimator, "p": p}
        rows.append(key | cell.accuracy() | {"mean": means[metric], "negative_means": negative})
    return rows


def _check_rates(history: History, p: float) -> list[Row]:
    """With no effect. `balance` is given each metric as if it had been measured before the start."""
    design = make_design(history.graph, {"control": 1 - p, "treatment": p}, covariates=len(history.covariates))
    look = history.looks[-1]
    probe = make_plan(Spillover(), describe_unit(design, has_pre="pre0" in look))
    with_pre = describe_unit(design, has_pre=True)
    found = []
    for index, metric in enumerate(history.config.metrics):
        y, seen = look[f"y{index}"], Counter[str]()
        for rep in range(FEWER_REPS):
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
        found.append({"metric": metric, "p": p, **{name: seen[name] / FEWER_REPS for name in names}})
    return found


def _rare_event(history: History) -> list[Row]:
    event = (np.random.default_rng(0).random(history.graph.size) < RARE) * 1.0
    config = history.config.model_copy(update={"metrics": {"rare": next(iter(history.config.metrics.values()))}})
    return redraw(
        replace(history, config=config, looks=[{"y0": event}]), [0.1], FEWER_REPS, 0, daily=False
    ).false_alarms()
