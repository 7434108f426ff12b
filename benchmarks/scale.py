"""Ten times the data, up to 10 million units and 100 million edges in clusters of about 100; and shuffle sizes."""

from __future__ import annotations

import datetime as dt
import shutil
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from benchmarks.data import World, day
from benchmarks.measure import Cost, process, scorecard, shuffled_bytes
from netab_spark.config.load import load_config
from netab_spark.graph.collect import MAX_EDGE_ROWS
from netab_spark.scorecard.from_tables import score
from netab_spark.scorecard.jobs import open_experiment
from netab_spark.spark.packages import spark_jars

REPS = 100
DRIVER_APART = {
    "PYSPARK_SUBMIT_ARGS": (
        "--master local-cluster[1,2,3072] --conf spark.executor.memory=3g --driver-memory 512m pyspark-shell"
    ),
    "SPARK_HOME": str(spark_jars().parent),
    "SPARK_SCALA_VERSION": "2.13",
}
"""The executor gets a JVM of its own, whose memory is then not counted."""


def run(folder: Path) -> Iterator[dict[str, Any]]:
    floors: dict[str, float] = {}
    for units in (1_000_000, 10_000_000):
        world = World(folder, units, 10 * units, block=1000)
        for case, cost in chain(scoring(world), planning(world) if world.edges > MAX_EDGE_ROWS else ()):
            yield {"case": case, "units": units, **cost.row(floors.setdefault(case, cost.seconds))}
    yield from _shuffles(World(folder, 2_000_000, 10_000_000))


def scoring(world: World) -> Iterator[tuple[str, Cost]]:
    config = world.config("scale", world.experiment(3))
    shutil.rmtree(world.folder / "warehouse", ignore_errors=True)
    yield "first run: profile, surroundings and 2 days", scorecard(config, day(2))
    yield "daily run", scorecard(config, day(3))
    yield "the same day again, the driver alone", scorecard(config, day(3), **DRIVER_APART)


def planning(world: World) -> Iterator[tuple[str, Cost]]:
    """On one metric, with the stored profile."""
    config = world.config("planning", world.experiment(3), start_date=day(4), metrics={"m0": {"column": "m0"}})
    for command in ("power", "aa"):
        yield command, process("-m", "netab_spark", command, config, "--p", 0.5, "--reps", REPS)


def _shuffles(world: World) -> Iterator[dict[str, Any]]:
    """At this size the clusters are no longer broadcast, as at any larger one."""
    config = load_config(world.config("shuffles", world.experiment(2)))
    shutil.rmtree(world.folder / "warehouse", ignore_errors=True)
    first, second = (dt.date.fromisoformat(day(number)) for number in (1, 2))
    with open_experiment(config, writable=True) as experiment:
        yield {
            "case": "profile",
            "shuffle_bytes_per_edge": round(shuffled_bytes(lambda: experiment.profile) / world.edges, 1),
        }
        yield {
            "case": "the rest of the first run",
            "shuffle_bytes_per_edge": round(shuffled_bytes(lambda: score(experiment, first)) / world.edges, 1),
        }
        yield {
            "case": "daily run",
            "shuffle_bytes_per_unit": round(shuffled_bytes(lambda: score(experiment, second)) / world.units, 1),
        }
