"""Twelve arms against two, on 20,000 units."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.daily import from_state
from benchmarks.data import World
from benchmarks.measure import ratios


def run(folder: Path) -> Iterator[dict[str, Any]]:
    world, cases = World(folder, 20_000, 200_000, block=1000), {}
    world.forget_experiments()
    for count in (2, 8, 12):
        arms, name = ["control", *(f"treatment{n}" for n in range(1, count))], f"arms{count}"
        own: dict[str, Any] = {"arms": dict.fromkeys(arms, f"1/{count}"), "metrics": {"m0": {"column": "m0"}}}
        config = world.config(name, world.experiment(2, arms), experiment=name, **own)
        cases[f"{count} arms"] = from_state(world, config, then=2)
    yield from ratios(cases, repeats=2)
