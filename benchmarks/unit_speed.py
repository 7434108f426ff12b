"""The daily run of a test by unit against that of a cluster experiment, on the `daily` tables."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.daily import daily_world, from_state
from benchmarks.measure import ratios


def run(folder: Path) -> Iterator[dict[str, Any]]:
    world = daily_world(folder)
    by_cluster = world.config("daily", world.experiment(14))
    by_unit = world.config(
        "units", world.by_unit(14), experiment="units", randomized_by="unit", network={"enabled": True}
    )
    world.forget_experiments()
    cases = {"by cluster": by_cluster, "by unit": by_unit}
    yield from ratios({name: from_state(world, each, then=14) for name, each in cases.items()}, repeats=2)
