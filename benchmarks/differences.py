"""How often segments are said to differ on digg: with no effect, and with one in a segment. Behind docs/accuracy.md."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import netab_spark
from benchmarks.clocks import HALVES, Days, read_days
from benchmarks.parallel import Row, in_parallel
from netab_spark.results.findings import SEGMENTS_DIFFER

REPS = {0.0: 200, 0.6: 40}
"""By the lift on one platform."""


def run(folder: Path) -> Iterator[Row]:
    days = read_days(folder / "digg")
    return in_parallel([({"lift": lift, "draws": reps}, partial(flags, days, lift)) for lift, reps in REPS.items()])


def flags(world: Days, lift: float) -> list[Row]:
    """One column is random, one follows the degree, and one the clusters. It is a single look."""
    graph = world.graph
    units = pd.DataFrame({"unit_id": range(graph.size), "cluster_id": graph.cluster})
    units["platform"] = np.random.default_rng(0).choice(["android", "ios", "web"], graph.size, p=[0.5, 0.35, 0.15])
    units["friends"] = np.select([graph.degree <= 1, graph.degree <= 5], ["one", "few"], "many")
    units["region"] = np.array(["north", "south", "east", "west"])[graph.cluster % 4]
    edges = pd.DataFrame(np.transpose(graph.adjacency.nonzero()), columns=["src", "dst"])
    config = {
        "control": "control",
        "arms": HALVES,
        "metrics": {name: {"column": name} for name in world.metrics},
        "segments": ["platform", "friends", "region"],
        "network": {"estimators": ["amii_reg"], "pre_days": 7},
    }
    flagged = 0
    for rep in range(REPS[lift]):
        treated = np.random.default_rng([0, rep]).integers(2, size=graph.clusters)[graph.cluster]
        units["arm"] = np.array(list(HALVES))[treated]
        for name, (by_day, pre) in world.metrics.items():
            units[name] = by_day.sum(axis=1) * (1 + lift * treated * (units.platform == "ios"))
            units[f"pre_{name}"] = pre
        health = netab_spark.analyze(config, units=units, edges=edges).health
        flagged += (health.query(f"check == '{SEGMENTS_DIFFER}'").status == "warn").any()
    return [{"flagged": float(flagged / REPS[lift])}]
