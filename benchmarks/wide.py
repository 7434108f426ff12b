"""The widest configs that the limits allow, with a 2 GB heap and Spark's default limit on a result."""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.data import METRICS, World, day
from benchmarks.measure import scorecard

SMALL_DRIVER = {
    "SPARK_DRIVER_MEMORY": "2g",
    "PYSPARK_SUBMIT_ARGS": "--conf spark.driver.maxResultSize=1g pyspark-shell",
}
CASES: list[dict[str, Any]] = [
    {"units": 112_000, "metrics": 3, "columns": 1, "values": 100, "by_unit": True},
    {"units": 12_000, "metrics": 2, "columns": 19, "values": 100},
    {"units": 12_000, "metrics": 50, "columns": 1, "values": 9, "covariates": 5},
]


def run(folder: Path) -> Iterator[dict[str, Any]]:
    return (case | scored(folder, **case) for case in CASES)


def scored(
    folder: Path, units: int, metrics: int, columns: int, values: int, covariates: int = 0, by_unit: bool = False
) -> dict[str, float]:
    """`columns` of segments, each with so many `values`. There is one day before the start."""
    world = World(folder, units, 10 * units, block=200)
    segments = {f"s{n}": f"concat('v', floor(rand({10 * n + 10}) * {values}))" for n in range(columns)}
    numbers = {f"x{n}": f"randn({1000 + 10 * n})" for n in range(covariates)}
    tables = world.by_unit(2) if by_unit else world.experiment(2)
    config = world.config(
        "wide",
        tables | {"covariates": world.covariates(segments | numbers)},
        start_date=day(2),
        randomized_by="unit" if by_unit else "cluster",
        metrics={f"m{n}": {"expression": f"{METRICS[n % 10]} + {n // 10}"} for n in range(metrics)},
        segments=list(segments),
        network={"enabled": True, "pre_days": 1, "covariates": list(numbers)},
    )
    shutil.rmtree(world.folder / "warehouse", ignore_errors=True)
    cost = scorecard(config, day(2), **SMALL_DRIVER)
    return {"seconds": round(cost.seconds), "python_mb": round(cost.python_mb)}
