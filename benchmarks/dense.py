"""The daily run on a graph with 100 neighbours a unit, in many clusters, against that on the sparse graph."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.daily import daily_world, from_state
from benchmarks.data import World
from benchmarks.measure import ratios
from netab_spark.config.load import load_config
from netab_spark.scorecard.jobs import open_experiment


def run(folder: Path) -> Iterator[dict[str, Any]]:
    worlds = {"sparse": daily_world(folder), "dense": World(folder, 1_000_000, 55_000_000, far=0.5)}
    cases = {}
    for name, world in worlds.items():
        config = world.config("dense", world.experiment(3))
        world.forget_experiments()
        cases[name] = from_state(world, config, then=3)
        with open_experiment(load_config(config)) as experiment:
            means = experiment.profile.frame.selectExpr("avg(degree) AS neighbours", "avg(c) AS clusters")
            yield {"case": f"a unit of the {name} graph", **means.collect()[0].asDict()}
    yield from ratios(cases, repeats=2)
