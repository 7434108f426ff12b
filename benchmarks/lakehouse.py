"""The daily run on Parquet, Delta and Iceberg, on day 2 and on day 28. The last two are timed without their edges."""

from __future__ import annotations

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from benchmarks.daily import daily_world
from benchmarks.data import World, day
from benchmarks.measure import process, ratios, scorecard

FORMATS, DAYS = ("parquet", "delta", "iceberg"), (2, 28)
PREPARE = """
import shutil, sys
from netab_spark import score
from netab_spark.config.load import load_config
from netab_spark.spark.session import get_session

config, parquet, form, *days = sys.argv[1:]
settings = load_config(config)
spark = get_session(settings)
for name, spec in settings.tables.given.items():
    if form != "parquet":
        writer = spark.read.parquet(f"{parquet}/{name}").write.format(form).mode("overwrite")
        writer = writer.partitionBy("date") if name == "outcomes" else writer
        writer.saveAsTable(spec.table) if spec.table else writer.save(spec.path)
for day in days:
    score(config, day, publish=True)
    shutil.copytree(f"{parquet}/warehouse", f"{parquet}/after-{form}-{day}", dirs_exist_ok=True)
"""


def run(folder: Path) -> Iterator[dict[str, Any]]:
    world = daily_world(folder)
    configs = {form: prepare(world, form) for form in FORMATS}
    cases = {f"{form}, day {number}": _timed(world, configs[form], form, number) for number in DAYS for form in FORMATS}
    yield from ratios(cases, repeats=2)


def prepare(world: World, form: str) -> Path:
    """The tables in a format, and the store as it stands on the eve of each timed day. Returns the config."""
    paths = world.experiment(max(DAYS))
    tables: dict[str, dict[str, Any]] = {
        "parquet": paths,
        "delta": {name: {"path": f"delta/{name}", "format": "delta"} for name in paths},
        "iceberg": {name: {"table": f"lake.db.{name}"} for name in paths},
    }
    config = world.config(form, tables[form])
    if not (world.folder / f"after-{form}-{day(max(DAYS) - 1)}").exists():
        world.forget_experiments()
        with _set_up_for(form, world):
            process("-c", PREPARE, config, world.folder, form, *(day(number - 1) for number in DAYS))
    return config


def _timed(world: World, config: Path, form: str, number: int) -> Callable[[], float]:
    def timed() -> float:
        shutil.rmtree(world.folder / "warehouse", ignore_errors=True)
        shutil.copytree(world.folder / f"after-{form}-{day(number - 1)}", world.folder / "warehouse")
        with _set_up_for(form, world), _without_edges(world):
            return scorecard(config, day(number)).seconds

    return timed


@contextmanager
def _set_up_for(form: str, world: World) -> Iterator[None]:
    catalog = {"": "org.apache.iceberg.spark.SparkCatalog", ".type": "hadoop", ".warehouse": world.folder / "iceberg"}
    lines = [f"spark.sql.catalog.lake{key} {value}" for key, value in catalog.items() if form == "iceberg"]
    (world.folder / "spark-defaults.conf").write_text("\n".join([*lines, "spark.sql.catalogImplementation in-memory"]))
    os.environ["SPARK_CONF_DIR"] = str(world.folder)
    try:
        yield
    finally:
        del os.environ["SPARK_CONF_DIR"]


@contextmanager
def _without_edges(world: World) -> Iterator[None]:
    files = [*world.folder.glob("delta/edges/*.parquet"), *world.folder.glob("iceberg/db/edges/data/*.parquet")]
    for file in files:
        file.rename(file.with_suffix(".away"))
    try:
        yield
    finally:
        for file in files:
            file.with_suffix(".away").rename(file)
