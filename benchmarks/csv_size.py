"""The first run on CSV outcomes with a filter, at one size and at ten times that."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from benchmarks.data import METRICS, World, day
from benchmarks.measure import ratios, scorecard
from netab_spark.session import get_session

DAYS = 2


def run(folder: Path) -> Iterator[dict[str, Any]]:
    world = World(folder, 20_000, 200_000)
    tables = world.experiment(DAYS)

    def case(rows_each: int) -> Callable[[], float]:
        path = world.folder / f"csv-{rows_each}"
        rows = get_session().read.parquet(tables["outcomes"]).selectExpr("*", f"explode(sequence(1, {rows_each})) AS n")
        rows.repartition(2).write.csv(str(path), header=True, mode="overwrite")
        config = world.config(path.name, tables | {"outcomes": {"path": str(path), "where": f"{METRICS[0]} >= 0"}})

        def timed() -> float:
            shutil.rmtree(world.folder / "warehouse", ignore_errors=True)
            return scorecard(config, day(DAYS)).seconds

        return timed

    yield from ratios({f"{rows_each * DAYS * world.units:,} rows": case(rows_each) for rows_each in (5, 50)}, repeats=1)
