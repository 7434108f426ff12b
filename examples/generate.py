"""Writes the examples' tables: a made-up network, three days before an experiment, and two days of it."""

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
DAYS = days_between(START - dt.timedelta(3), START + dt.timedelta(1))


def lift(treated: np.ndarray, day: dt.date) -> np.ndarray:
    return 1 + (OWN * treated + FRIENDS * graph.neighbour_mean(treated)) * (day >= START)


def messages(treated: np.ndarray) -> pd.DataFrame:
    days = [
        pd.DataFrame({"unit_id": range(UNITS), "date": day, "messages": rng.poisson(usual * lift(treated, day))})
        for day in DAYS
    ]
    return pd.concat(days).query("messages > 0")


def events(rate: float, grows: bool) -> pd.DataFrame:
    units = [np.repeat(range(UNITS), rng.poisson(rate * usual * lift(treated * grows, day))) for day in DAYS[-2:]]
    return pd.concat(pd.DataFrame({"unit_id": own, "date": day}) for own, day in zip(units, DAYS[-2:], strict=True))


tables = {
    "quickstart/edges": pd.DataFrame({"src": src, "dst": dst}).query("src != dst").drop_duplicates(),
    "quickstart/clusters": pd.DataFrame({"unit_id": range(UNITS), "cluster_id": graph.cluster}),
    "quickstart/assignments": pd.DataFrame(
        {"cluster_id": range(graph.clusters), "arm": np.where(is_treated, "treatment", "control")}
    ),
    "quickstart/outcomes": messages(treated),
}
orders, loads, own_arm = events(0.15, grows=True), events(0.3, grows=False), rng.integers(2, size=UNITS)
tables |= {
    "shop/orders": orders.rename(columns={"unit_id": "buyer"}).assign(
        shop=rng.choice(list("abcdefgh"), len(orders)), amount=rng.lognormal(3, 0.6, len(orders)).round(2)
    ),
    "shop/page_loads": loads.assign(load_ms=rng.lognormal(5.5, 0.3, len(loads)).round().astype(int)),
    "by_unit/assignments": pd.DataFrame(
        {"user_id": range(UNITS), "variant": np.where(own_arm, "treatment", "control")}
    ),
    "by_unit/outcomes": messages(own_arm),
}
for name, table in tables.items():
    table.to_csv(Path(__file__).parent / f"{name}.csv", index=False)
