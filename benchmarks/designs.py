"""What `netab design` recommends for each real data set, against the supplied clusters. Behind docs/accuracy.md."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import yaml

from benchmarks.measure import process
from benchmarks.parallel import Row, Task, in_parallel
from benchmarks.real import DATA, EFFECTS, FEWER_REPS, SHAPES, cells, real_config, real_history


def run(folder: Path) -> Iterator[Row]:
    tasks: list[Task] = []
    for name in DATA:
        with tempfile.TemporaryDirectory() as scratch:
            config, path, chosen = (
                real_config(folder, name, estimators=["amii_reg"]),
                Path(scratch, "c.yaml"),
                f"{scratch}/c.parquet",
            )
            path.write_text(yaml.safe_dump(config | {"tables": config["tables"] | {"clusters": chosen}}))
            cost = process("-m", "netab_spark", "design", path, "--write", "--days", DATA[name][2] or 1)
            history = real_history(folder, name, clusters=chosen, estimators=["amii_reg"])
        yield {"data": name, "seconds": round(cost.seconds), "clusters": history.graph.clusters}
        planted = {effect: EFFECTS[effect] for effect in ("none", "own")} | SHAPES
        tasks += [
            ({"data": name, "effect": effect}, partial(cells, history, each, 0.5, FEWER_REPS))
            for effect, each in planted.items()
        ]
    yield from in_parallel(tasks)
