"""The first run on outcomes with a filter: the same rows as Parquet and as CSV, and ten times as many."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from benchmarks.data import METRICS, World, day
from benchmarks.measure import ratios, scorecard
from netab_spark.spark.session import get_session

DAYS = 2


def run(folder: Path) -> Iterator[dict[str, Any]]:
    world = World(folder, 20_000, 200_000)
    cases = {
        f"{parts * DAYS * world.units:,} rows of {form}": first_run(world, form, parts)
        for form, parts in (("parquet", 5), ("csv", 5), ("csv", 50))
    }
    yield from ratios(cases, repeats=2)


def first_run(world: World, form: str, parts: int) -> Callable[[], float]:
    """Each row of the world's outcomes is split into several, with the same total."""
    tables, path = world.experiment(DAYS), world.folder / f"{form}-{parts}"
    split = (f"({name} + n) div {parts} AS {name}" for name in METRICS)
    rows = get_session().read.parquet(tables["outcomes"]).selectExpr("*", f"explode(sequence(0, {parts - 1})) AS n")
    rows.selectExpr("unit_id", "date", *split).repartition(2).write.save(str(path), form, "overwrite", header=True)
    config = world.config(path.name, tables | {"outcomes": {"path": str(path), "where": f"{METRICS[0]} >= 0"}})

    def timed() -> float:
        shutil.rmtree(world.folder / "warehouse", ignore_errors=True)
        return scorecard(config, day(DAYS)).seconds

    return timed
