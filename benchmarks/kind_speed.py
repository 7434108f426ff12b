"""The daily run with ten metrics from three tables: sums, mixed kinds, and the two whose states are lists."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from benchmarks.daily import daily_world, days_behind
from benchmarks.data import World, day
from benchmarks.measure import scorecard
from netab_spark.config.load import load_config
from netab_spark.results.publish import results_of

SUMS = {f"m{n}": {"column": f"m{n}"} for n in range(4)}
SUMS |= {f"{table}_{name}": {"table": table, "column": name} for table in ("orders", "loads") for name in "abc"}
MIXED = SUMS | yaml.safe_load("""
m1: {column: m1, type: active_days}
m2: {column: m2, type: conversion, at_least: 9}
m3: {column: m3, days: {from: 1, to: 14}}
orders_a: {table: orders, column: a, type: max}
orders_b: {table: orders, type: count, where: b > 0}
orders_c: {table: orders, column: c, cap: 40}
loads_a: {table: loads, column: a, type: max}
loads_b: {table: loads, column: b, type: active_days}
""")
SCORECARDS = {
    "sums": SUMS,
    "mixed": MIXED,
    "distinct": SUMS | {"orders_c": {"table": "orders", "column": "c", "type": "distinct"}},
    "quantile": SUMS | {"orders_a": {"table": "orders", "column": "a", "quantile": 0.95}},
}
DAYS = (2, 28)


def run(folder: Path) -> Iterator[dict[str, Any]]:
    world, floor = daily_world(folder), None
    facts = {name: world.events(name, max(DAYS), seed) for seed, name in enumerate(("orders", "loads"))}
    for (name, metrics), number in product(SCORECARDS.items(), DAYS):
        world.forget_experiments()
        config = world.config(name, {**world.experiment(max(DAYS)), "facts": facts}, metrics=metrics)
        for earlier in days_behind(config, number):
            scorecard(config, day(earlier))
        cost = scorecard(config, day(number))
        _verify(world, name, config, number)
        floor = floor or cost.seconds
        yield {"case": name, "day": number, **cost.row(floor)}


def _verify(world: World, name: str, config: Path, number: int) -> None:
    """One metric of the scorecard's own kind, against pandas."""
    orders = pd.concat(pd.read_parquet(world.folder / f"orders/date={day(n + 1)}") for n in range(number))
    units = pd.read_parquet(world.folder / "clusters").merge(pd.read_parquet(world.folder / "assignments-2"))
    treated = units.unit_id[units.arm == "treatment"]
    rows = orders[orders.unit_id.isin(treated)]
    metric, column, how = {"mixed": ("orders_a", "a", "max"), "distinct": ("orders_c", "c", "nunique")}.get(
        name, ("orders_a", "a", "sum")
    )
    expected = rows.groupby("unit_id")[column].agg(how).sum() / len(treated)
    expected, tolerance = (np.quantile(rows.a, 0.95), 2e-3) if name == "quantile" else (expected, 1e-9)
    published = results_of(load_config(config)).read(dt.date.fromisoformat(day(number))).rows
    (found,) = (row["arm_mean"] for row in published if (row["metric"], row["estimator"]) == (metric, "dim"))
    if not math.isclose(found, expected, rel_tol=tolerance):
        raise AssertionError(f"{name}: dim gives {found} for {metric}, not {expected}")
