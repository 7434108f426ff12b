"""How the daily run with `amii` grows with metrics times arms, on 250,000 units."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.daily import from_state
from benchmarks.data import ESTIMATORS, METRICS, World
from benchmarks.measure import ratios

SHAPES = ((10, 2), (20, 2), (40, 2), (40, 4))


def run(folder: Path) -> Iterator[dict[str, Any]]:
    world, cases = World(folder, 250_000, 2_500_000), {}
    world.forget_experiments()
    for metric_count, arm_count in SHAPES:
        metrics = {f"m{n}": {"expression": f"{METRICS[n % len(METRICS)]} + {n}"} for n in range(metric_count)}
        arms = ["control", *(f"treatment{n}" for n in range(1, arm_count))]
        tables = world.experiment(2, arms) | {"predictions": world.predictions(list(metrics), arms)}
        name, chances = f"{metric_count}x{arm_count}", dict.fromkeys(arms, 1 / arm_count)
        config = world.config(name, tables, [*ESTIMATORS, "amii"], experiment=name, metrics=metrics, arms=chances)
        cases[f"{metric_count} metrics, {arm_count} arms"] = from_state(world, config, then=2)
    yield from ratios(cases, repeats=1)
