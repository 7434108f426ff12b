"""A tiny experiment against a bare Spark process that counts the rows of its files."""

from __future__ import annotations

import math
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.measure import baseline, ratios, scorecard
from netab_spark.config.load import load_config
from netab_spark.results.publish import results_of
from netab_spark.spark.session import jvm_options


def run(folder: Path) -> Iterator[dict[str, Any]]:
    """NETAB_EXAMPLE may name another folder with a `config.yaml` and outcomes through 2 March 2026."""
    source = Path(os.environ.get("NETAB_EXAMPLE", Path(__file__).parents[1] / "examples/quickstart"))
    example = folder / "startup"
    example.mkdir(parents=True, exist_ok=True)
    for file in filter(Path.is_file, source.iterdir()):
        shutil.copyfile(file, example / file.name)

    def first() -> float:
        shutil.rmtree(example / "warehouse", ignore_errors=True)
        return scorecard(example / "config.yaml", "2026-03-02").seconds

    def bare(*options: str) -> float:
        return baseline("count", *sorted(example.glob("*.csv")), SPARK_SUBMIT_OPTS=" ".join(options)).seconds

    cases = {
        "bare count of the files": bare,
        "the same, with netab's JVM options": lambda: bare(*jvm_options(small=True)),
        "first run": first,
        "later run": lambda: scorecard(example / "config.yaml", "2026-03-02").seconds,
    }
    yield from ratios(cases, repeats=5)
    _verify(example)


def _verify(example: Path) -> None:
    """The first metric's `dim`, against pandas."""
    config = load_config(example / "config.yaml")
    name, metric = next(iter(config.metrics.items()))
    clusters, arms, outcomes = (
        pd.read_csv(example / f"{each}.csv") for each in ("clusters", "assignments", "outcomes")
    )
    totals = (
        outcomes[outcomes.date.between(str(config.start_date), "2026-03-02")].groupby("unit_id")[metric.column].sum()
    )
    units = clusters.merge(arms).join(totals, on="unit_id").fillna({metric.column: 0})
    row = next(row for row in results_of(config).read().rows if (row["metric"], row["estimator"]) == (name, "dim"))
    if not math.isclose(
        row["arm_mean"], expected := units[metric.column][units.arm == row["arm"]].mean(), rel_tol=1e-9
    ):
        raise AssertionError(f"dim gives {row['arm_mean']} for {name}, not {expected}")
