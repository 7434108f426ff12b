"""Checks a timed run's results against a plain calculation in Arrow and pandas."""

from __future__ import annotations

import datetime as dt
import math
from functools import lru_cache
from pathlib import Path

import pandas as pd
import pyarrow.dataset as ds

from netab_spark.config.model import Config
from netab_spark.results.publish import results_of

NOISE = 6
"""The generated outcomes have no effect, so no estimate may be this many standard errors from 0."""


def verify(config: Config, date: dt.date) -> None:
    rows = results_of(config).read(date).rows
    for row in rows:
        # With many arms, there may be too many columns for the regression.
        if row["status"] != "ok" and "columns" not in row["reason"]:
            raise AssertionError(f"{row['metric']}, {row['estimator']}: {row['reason']}")
    if len(rows) < len(config.metrics) * len(config.network.estimators):
        raise AssertionError(f"{config.experiment} published only {len(rows)} rows for {date}")
    folder = Path(str(config.output and config.output.path).removeprefix("file://")).parent
    if not (folder / "outcomes").is_dir() or config.tables.facts:
        return
    name, metric = next(iter(config.metrics.items()))
    arms = Path(config.tables.assignments.place) if config.tables.assignments else folder
    totals = _totals(folder, config.start_date, date, "unit_id" if config.by_unit else "cluster_id")
    units = totals.merge(pd.read_parquet(arms if arms.parent == folder else folder / "assignments-2"))
    by_arm = units.groupby("arm")[["m0", "units"]].sum()
    for row in rows:
        if row["estimator"] == "dim" and row["metric"] == name and row["segment"] == "all":
            expected = by_arm.m0[row["arm"]] / by_arm.units[row["arm"]]
            if not math.isclose(row["arm_mean"], expected, rel_tol=1e-9):
                raise AssertionError(f"{config.experiment}: dim gives {row['arm_mean']} for {metric}, not {expected}")
        elif row["is_primary"] and row["std_error"] and abs(row["effect"]) > NOISE * row["std_error"]:
            raise AssertionError(f"{config.experiment}: {row['estimator']} finds an effect on {row['metric']}")


@lru_cache(maxsize=4)
def _totals(folder: Path, first: dt.date, last: dt.date, key: str) -> pd.DataFrame:
    """For each of what drew an arm, its `units`, and its total of the first metric."""
    window = (ds.field("date") >= str(first)) & (ds.field("date") <= str(last))
    rows = ds.dataset(folder / "outcomes", partitioning="hive").to_table(["unit_id", "m0"], filter=window).to_pandas()
    units = pd.read_parquet(folder / "clusters").join(rows.groupby("unit_id").m0.sum(), on="unit_id")
    return units.groupby(key, as_index=False).agg(m0=("m0", "sum"), units=("m0", "size"))
