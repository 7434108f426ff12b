"""A platform's morning on the `daily` tables: many experiments, each with its own arms, and a backfill."""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from benchmarks.daily import bare_sums, daily_world, from_state
from benchmarks.data import World, day
from benchmarks.measure import ratios, scorecard

SIZES, LAST = (8, 32), 14


def run(folder: Path) -> Iterator[dict[str, Any]]:
    world = daily_world(folder)
    config, new = world.config("daily", world.experiment(LAST)), portfolio(world, 8, starts=(1,))

    def first_day() -> float:
        shutil.rmtree(world.folder / "warehouse", ignore_errors=True)
        return scorecard(new, day(1)).seconds

    def backfill() -> float:
        world.forget_experiments()
        return scorecard(config, day(LAST), day(1)).seconds

    cases = bare_sums(world) | {"the first day of 8, profile included": first_day}
    for size in SIZES:
        world.forget_experiments()
        members = portfolio(world, size, starts=(1, 3))
        cases[f"{size} experiments"] = from_state(world, members, then=LAST)
    yield from ratios(cases | {f"a backfill of {LAST} days": backfill}, repeats=3)


def portfolio(world: World, size: int, starts: tuple[int, ...]) -> Path:
    folder = world.folder / f"portfolio-{size}-{len(starts)}"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for number in range(size):
        shared = yaml.safe_load(world.config("member", world.experiment(0, draw=number)).read_text())
        own = {"experiment": f"e{number:02}", "start_date": day(starts[number % len(starts)]), "output": "../warehouse"}
        (folder / f"e{number:02}.yaml").write_text(yaml.safe_dump(shared | own))
    return folder
