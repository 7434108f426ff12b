"""The Monte Carlo studies behind docs/accuracy.md."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.parallel import Row, in_parallel
from netab_spark.cli.studying import DEFAULT_SHARES, read_graph
from netab_spark.config.model import Training
from netab_spark.graph.memory import MemoryGraph
from netab_spark.inference.registry import load_estimators
from netab_spark.studies.models import MODELS, OutcomeModel
from netab_spark.studies.simulate import simulate

GRAPHS = ("stanford3", "usf51")
PAPER_MODELS = ("paper", "one-covariate", "no-covariates")


def real_graph(folder: Path, name: str) -> MemoryGraph:
    return read_graph(str(folder / f"{name}-edges.csv.gz"), str(folder / f"{name}-clusters.csv"))


def study(
    graph: MemoryGraph, names: str, model: str, r2: int, reps: int, training: Training | None = None
) -> list[Row]:
    estimators, outcomes = load_estimators(names.split()), OutcomeModel(graph, model, r2)
    rows = simulate(graph, estimators, outcomes, shares=DEFAULT_SHARES, reps=reps, hops=r2 + 1, training=training)
    return [
        {"model": model, "r2": r2, "predictor": training and f"{training.model}/{training.units}", **row}
        for row in rows
    ]


def run(folder: Path) -> Iterator[Row]:
    graphs = {name: real_graph(folder, name) for name in GRAPHS}
    return in_parallel(
        [({"graph": name}, partial(study, graphs[name], *each)) for name in GRAPHS for each in studies(name)]
    )


def studies(graph: str) -> Iterator[tuple[Any, ...]]:
    yield from (("dim ht hajek cae mii amii_reg", "paper", r2, 1000) for r2 in (0, 1))
    yield from (
        ("gnn amii amii_cal", "paper", r2, 120 if r2 or graph != GRAPHS[0] else 400, Training()) for r2 in (0, 1)
    )
    if graph == GRAPHS[0]:
        yield "hajek cae mii", "no-covariates", 0, 1000
        yield from (("mii amii_reg", model, 0, 300) for model in MODELS if model not in PAPER_MODELS)
        for training in (
            Training(model="paper"),
            Training(model="paper", units="boundary"),
            Training(model="paper-relu"),
        ):
            yield "gnn amii", "paper", 0, 102, training
