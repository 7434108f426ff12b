"""The Monte Carlo studies behind docs/accuracy.md."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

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
) -> Iterator[dict[str, Any]]:
    estimators, outcomes = load_estimators(names.split()), OutcomeModel(graph, model, r2)
    for row in simulate(graph, estimators, outcomes, shares=DEFAULT_SHARES, reps=reps, hops=r2 + 1, training=training):
        yield {"model": model, "r2": r2, "predictor": training and f"{training.model}/{training.units}", **row}


def run(folder: Path) -> Iterator[dict[str, Any]]:
    for name in GRAPHS:
        graph = real_graph(folder, name)
        for rows in (*without_networks(graph, name), *with_networks(graph, name)):
            yield from ({"graph": name, **row} for row in rows)


def without_networks(graph: MemoryGraph, name: str) -> Iterator[Iterator[dict[str, Any]]]:
    yield from (study(graph, "dim ht hajek cae mii amii_reg", "paper", r2, 1000) for r2 in (0, 1))
    if name == GRAPHS[0]:
        yield study(graph, "hajek cae mii amii_reg", "no-covariates", 0, 1000)
        yield from (study(graph, "mii amii_reg", model, 0, 1000) for model in MODELS if model not in PAPER_MODELS)


def with_networks(graph: MemoryGraph, name: str) -> Iterator[Iterator[dict[str, Any]]]:
    for r2 in (0, 1):
        yield study(graph, "gnn amii", "paper", r2, 120 if r2 or name != GRAPHS[0] else 400, Training())
    if name == GRAPHS[0]:
        for training in (
            Training(model="paper"),
            Training(model="paper", units="boundary"),
            Training(model="paper-relu"),
        ):
            yield study(graph, "gnn amii", "paper", 0, 102, training)
