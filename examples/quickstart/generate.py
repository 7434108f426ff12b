"""Writes this folder's tables: a made-up network, three days before an experiment, and two days of it."""

import datetime as dt
from pathlib import Path

import numpy as np
import pandas as pd

from netab_spark.clustering.leiden import leiden
from netab_spark.dates import days_between
from netab_spark.demo.world import social_edges
from netab_spark.graph.memory import MemoryGraph, symmetric

UNITS, START = 4000, dt.date(2026, 3, 1)
OWN, FRIENDS = 0.15, 0.25
"""The lifts from a unit's own treatment, and from that of all its friends. A launch adds 40%."""

rng = np.random.default_rng(0)
src, dst = social_edges(UNITS, rng)
adjacency = symmetric(src, dst, UNITS)
labels = leiden(adjacency, np.ones(UNITS), resolution=10, max_size=UNITS // 10, seed=0)
graph = MemoryGraph(adjacency, np.unique(labels, return_inverse=True)[1], np.zeros(UNITS))
is_treated = rng.random(graph.clusters) < 0.5
treated = is_treated[graph.cluster] * 1.0
usual = rng.gamma(4, 1 / 4, UNITS) * (1 + np.log1p(graph.degree))
lift = OWN * treated + FRIENDS * graph.neighbour_mean(treated)
days = [
    pd.DataFrame({"unit_id": range(UNITS), "date": day, "messages": rng.poisson(usual * (1 + lift * (day >= START)))})
    for day in days_between(START - dt.timedelta(3), START + dt.timedelta(1))
]
tables = {
    "edges": pd.DataFrame({"src": src, "dst": dst}).query("src != dst").drop_duplicates(),
    "clusters": pd.DataFrame({"unit_id": range(UNITS), "cluster_id": graph.cluster}),
    "assignments": pd.DataFrame(
        {"cluster_id": range(graph.clusters), "arm": np.where(is_treated, "treatment", "control")}
    ),
    "outcomes": pd.concat(days).query("messages > 0"),
}
for name, table in tables.items():
    table.to_csv(Path(__file__).with_name(f"{name}.csv"), index=False)
