"""Checks a timed run's results against a plain calculation in NumPy and pandas."""

from __future__ import annotations

import datetime as dt
import math
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.dataset as ds

from benchmarks.data import METRICS
from netab_spark.config.model import Config
from netab_spark.dates import days_between
from netab_spark.results.publish import results_of
from netab_spark.results.schema import Row

NOISE = 6
"""The generated outcomes have no effect, so no estimate may be this many standard errors from 0."""


def verify(config: Config, date: dt.date) -> None:
    published = results_of(config).read(date).rows
    rows = [row for row in published if row["segment"] == "all"]
    _require_segments_to_add_up(published)
    for row in rows:
        # With many arms, there may be too many columns for the regression.
        if row["status"] != "ok" and "columns" not in row["reason"]:
            raise AssertionError(f"{row['metric']}, {row['estimator']}: {row['reason']}")
    if len(rows) < len(config.metrics) * len(config.network.estimators):
        raise AssertionError(f"{config.experiment} published only {len(rows)} rows for {date}")
    folder = Path(str(config.output and config.output.path).removeprefix("file://")).parent
    if not (folder / "outcomes").is_dir() or config.tables.facts:
        return
    expected = _means(config, folder, date)
    for row in rows:
        what = f"{config.experiment}, {date}: {row['estimator']}"
        for side in ("arm", "control"):
            plain = expected.get((row["estimator"], row["metric"], row[side]))
            if plain is not None and not math.isclose(row[f"{side}_mean"], plain, rel_tol=1e-9):
                raise AssertionError(f"{what} gives {row[f'{side}_mean']} for {row['metric']}, not {plain}")
        if row["is_primary"] and row["std_error"] and abs(row["effect"]) > NOISE * row["std_error"]:
            raise AssertionError(f"{what} finds an effect on {row['metric']}")


def _require_segments_to_add_up(rows: list[Row]) -> None:
    """Those of each column hold every unit once."""
    plain = pd.DataFrame(rows).query("estimator == 'dim'")
    plain = plain.assign(column=plain.segment.str.split("=").str[0], total=plain.arm_mean * plain.arm_units)
    totals = plain.pivot_table("total", ["metric", "arm"], "column", aggfunc="sum")
    if not np.allclose(totals, totals[["all"]], rtol=1e-9):
        raise AssertionError(f"the segments do not add up: {totals}")


def _means(config: Config, folder: Path, date: dt.date) -> dict[tuple[str, str, str], float]:
    """By estimator, metric and arm: `dim`, `mii`, and any `amii`."""
    given = Path(config.tables.assignments.place) if config.tables.assignments else folder
    arms = pd.read_parquet(given if given.parent == folder else folder / "assignments-2")
    units, totals = _units(folder).merge(arms, how="left"), _totals(folder, config.start_date, date)
    members = {arm: np.asarray(units.arm == arm) for arm in config.arms}
    means: dict[tuple[str, str, str], float] = {}
    for name, metric in config.metrics.items():
        # Every unit has one row a day, so a constant in an expression counts once for each day.
        column, _, added = (metric.column or str(metric.expression)).partition(" + ")
        y = totals[column].to_numpy() + int(added or 0) * config.day_number(date)
        for arm, has_it in members.items():
            interior = has_it & units.interior.to_numpy()
            means |= {("dim", name, arm): y[has_it].mean(), ("mii", name, arm): y[interior].mean()}
            if "amii" in config.network.estimators:
                predicted = _predictions(config, name, arm)
                means["amii", name, arm] = predicted.mean() + (y - predicted)[interior].mean()
    return means


@lru_cache(maxsize=1)
def _units(folder: Path) -> pd.DataFrame:
    """In the order of their ids, which run from 0."""
    units = pd.read_parquet(folder / "clusters").sort_values("unit_id", ignore_index=True)
    cluster, interior = units.cluster_id.to_numpy(), np.full(len(units), True)
    for batch in ds.dataset(folder / "edges").to_batches():
        src, dst = batch["src"].to_numpy(), batch["dst"].to_numpy()
        crosses = cluster[src] != cluster[dst]
        interior[src[crosses]] = interior[dst[crosses]] = False
    return units.assign(interior=interior)


@lru_cache(maxsize=2)
def _totals(folder: Path, first: dt.date, last: dt.date) -> pd.DataFrame:
    days = (pd.read_parquet(folder / f"outcomes/date={date}") for date in days_between(first, last))
    return sum(day.set_index("unit_id").sort_index()[METRICS] for day in days)


def _predictions(config: Config, metric: str, arm: str) -> np.ndarray:
    spec = config.tables.given["predictions"]
    name = spec.wide.format(metric=metric, arm=arm) if spec.wide else "prediction"
    wanted = None if spec.wide else (ds.field("metric") == metric) & (ds.field("arm") == arm)
    return np.asarray(ds.dataset(spec.place).to_table(["unit_id", name], filter=wanted).sort_by("unit_id")[name])
