"""A platform's morning on the `daily` tables: many experiments, each with its own arms, and a backfill."""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from benchmarks.daily import daily_world
from benchmarks.data import World, day
from benchmarks.measure import baseline, scorecard

SIZES, STARTS, LAST = (8, 32), (1, 3), 14


def run(folder: Path) -> Iterator[dict[str, Any]]:
    world = daily_world(folder)
    config = world.config("daily", world.experiment(LAST))

    def against_floor(case: str, *arguments: Any) -> dict[str, Any]:
        floor = baseline("sum", world.folder, day(LAST)).seconds
        return {"case": case, "bare_seconds": round(floor, 1), **scorecard(*arguments).row(floor)}

    shutil.rmtree(world.folder / "warehouse", ignore_errors=True)
    yield against_floor("the first day of 8, profile included", portfolio(world, 8, starts=(1,)), day(1))
    for size in SIZES:
        world.forget_experiments()
        scorecard(portfolio(world, size), day(LAST - 1))
        yield against_floor(f"{size} experiments", portfolio(world, size), day(LAST))
    world.forget_experiments()
    yield against_floor(f"a backfill of {LAST} days", config, day(LAST), day(1))


def portfolio(world: World, size: int, starts: tuple[int, ...] = STARTS) -> Path:
    folder = world.folder / "portfolio"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for number in range(size):
        shared = yaml.safe_load(world.config("member", world.experiment(0, draw=number)).read_text())
        own = {"experiment": f"e{number:02}", "start_date": day(starts[number % len(starts)]), "output": "../warehouse"}
        (folder / f"e{number:02}.yaml").write_text(yaml.safe_dump(shared | own))
    return folder
