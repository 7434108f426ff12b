"""The daily run against a bare sum: 1 million units, 14 days, 10 metrics, as whole processes."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from benchmarks.data import ESTIMATORS, START, World, day
from benchmarks.measure import baseline, ratios, scorecard
from netab_spark.config.load import find_configs, load_config
from netab_spark.config.windows import periods_of
from netab_spark.spark.session import jvm_options


def daily_world(folder: Path) -> World:
    return World(folder, 1_000_000, 10_000_000)


def bare_sums(world: World) -> dict[str, Callable[[], float]]:
    """Ratios are to the first, on a JVM as Spark starts it. The second shows how much is owed to netab's options."""

    def timed(*options: str) -> float:
        return baseline("sum", world.folder, day(14), SPARK_SUBMIT_OPTS=" ".join(options)).seconds

    return {"bare sum per unit": timed, "the same, with netab's JVM options": lambda: timed(*jvm_options())}


def days_behind(config: Path, then: int) -> list[int]:
    """Those whose totals this day reads. A daily job would have scored them, among all the others."""
    starts = {(load_config(each).start_date - START).days for each in find_configs([str(config)])}
    periods = ((start, days) for start in starts for days in periods_of(range(then - start), then - start).values())
    return sorted({start + end for start, days in periods for end in (days.start, days.stop) if end} - {then})


def from_state(world: World, config: Path, *, then: int) -> Callable[[], float]:
    """Times this day, each time from the store as it stood the day before."""
    warehouse, saved = world.folder / "warehouse", world.folder / f"before-{config.stem}-{then}"
    for number in days_behind(config, then):
        scorecard(config, day(number))
    shutil.rmtree(saved, ignore_errors=True)
    shutil.copytree(warehouse, saved)

    def timed() -> float:
        shutil.rmtree(warehouse)
        shutil.copytree(saved, warehouse)
        return scorecard(config, day(then)).seconds

    return timed


def forget_totals(world: World) -> None:
    for totals in world.folder.glob("warehouse/netab_store/experiments/*/totals*"):
        if totals.is_dir():
            shutil.rmtree(totals)
        else:
            totals.unlink()


def run(folder: Path) -> Iterator[dict[str, Any]]:
    world = daily_world(folder)
    tables = world.experiment(14)
    config = world.config("daily", tables)
    with_amii = world.config("amii", tables | {"predictions": world.predictions()}, [*ESTIMATORS, "amii"])
    wide = world.config("wide", tables | {"predictions": world.wide_predictions()}, [*ESTIMATORS, "amii"])
    world.forget_experiments()

    def restated() -> float:
        forget_totals(world)
        return scorecard(config, day(14)).seconds

    cases = bare_sums(world) | {
        "daily run": from_state(world, config, then=14),
        "daily run, all 14 days summed again": restated,
        "daily run with amii, wide": from_state(world, wide, then=14),
        "daily run with amii, long": from_state(world, with_amii, then=14),
        "tea-tasting, difference in means": lambda: baseline("tea-tasting", world.folder, day(14)).seconds,
    }
    yield from ratios(cases, repeats=3)
