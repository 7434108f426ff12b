"""A platform's morning on the `daily` tables: many experiments with two windows between them, and a backfill."""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from benchmarks.daily import daily_world, forget_totals
from benchmarks.data import World, day
from benchmarks.measure import Cost, baseline, process, scorecard
from netab_spark.config.load import load_config

SIZES, STARTS, LAST = (8, 32), (1, 3), 14


def run(folder: Path) -> Iterator[dict[str, Any]]:
    world = daily_world(folder)
    config = world.config("daily", world.experiment(LAST))
    floor = baseline("sum", world.folder, day(LAST))
    yield {"case": "bare sum per unit", **floor.row(floor.seconds)}
    for size in SIZES:
        yield {"case": f"{size} experiments", **morning(world, size).row(floor.seconds)}
    world.forget_experiments()
    scorecard(config, day(1))
    forget_totals(world)
    backfill = process("-m", "netab_spark", "scorecard", config, "--from", day(1), "--to", day(LAST))
    yield {"case": f"a backfill of {LAST} days", **backfill.row(floor.seconds)}


def morning(world: World, size: int) -> Cost:
    """The first experiment with each window is scored on the eve, and the others get a copy of what it stored."""
    shared = yaml.safe_load(world.config("daily", world.experiment(LAST)).read_text())
    folder, stored = world.folder / "portfolio", world.folder / "warehouse/netab_store/experiments"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()

    def add(number: int) -> str:
        own = {"experiment": f"e{number:02}", "start_date": day(STARTS[number % len(STARTS)]), "output": "../warehouse"}
        (folder / f"e{number:02}.yaml").write_text(yaml.safe_dump(shared | own))
        return load_config(folder / f"e{number:02}.yaml").key

    firsts = [add(number) for number in range(len(STARTS))]
    for totals in stored.glob("*/shared-totals*"):
        shutil.rmtree(totals)
    scorecard(folder, day(LAST - 1))
    for number in range(len(STARTS), size):
        original, skipped = stored / firsts[number % len(STARTS)], shutil.ignore_patterns("shared-totals*")
        shutil.copytree(original, stored / add(number), ignore=skipped, dirs_exist_ok=True)
    return scorecard(folder, day(LAST))
