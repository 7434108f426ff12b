"""Generated warehouse tables with uneven degrees and cluster sizes."""

from __future__ import annotations

import datetime as dt
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import yaml
from pyspark.sql import DataFrame, SparkSession

from netab_spark.fingerprint import digest
from netab_spark.spark.session import get_session

START = dt.date(2026, 3, 1)
METRICS = [f"m{index}" for index in range(10)]
ARMS = ("control", "treatment")
ESTIMATORS = ["dim", "hajek", "cae", "mii", "amii_reg"]


def day(number: int) -> str:
    return str(START + dt.timedelta(number - 1))


@dataclass(frozen=True)
class World:
    """Each block of ids holds ten clusters, whose sizes are as 1 : 3 : ... : 19."""

    root: Path
    units: int
    edges: int
    block: int = 5000
    far: float = 0.3
    """The share of a boundary unit's edges that lead anywhere in the graph."""

    @property
    def folder(self) -> Path:
        return self.root / f"{self.units}-{self.edges}-{self.block}"

    def forget_experiments(self) -> None:
        """Empty the warehouse, but for the graph's profile."""
        for name in ("results", "netab_store/experiments"):
            shutil.rmtree(self.folder / "warehouse" / name, ignore_errors=True)

    def _write(self, name: str, frame: DataFrame) -> str:
        if not (self.folder / name / "_SUCCESS").exists():
            frame.write.mode("overwrite").parquet(str(self.folder / name))
        return str(self.folder / name)

    def _ids(self, spark: SparkSession, count: int) -> DataFrame:
        return spark.range(count, numPartitions=max(count // 2_500_000, 2))

    def graph(self) -> dict[str, str]:
        """Sources follow a power law. Two units in three also have friends anywhere in the graph."""
        spark, block = get_session(), self.block
        rank = f"floor(10 * sqrt({{0}} % {block} / {block}))"
        anyone = f"floor(rand(3) * {self.units // 3}) * 3 + 1 + id % 2"
        nearby = f"src - src % {block} + floor((power(k, 2) + rand(4) * (2 * k + 1)) * {block / 100})"
        edges = (
            self._ids(spark, self.edges)
            .selectExpr("id", f"floor(power(rand(1), 1.7) * {self.units}) * 7919 % {self.units} AS src")
            .selectExpr("*", f"{rank.format('src')} AS k")
            .selectExpr("src", f"if(src % 3 > 0 AND rand(2) < {self.far}, {anyone}, {nearby}) AS dst")
        )
        clusters = self._ids(spark, self.units).selectExpr(
            "id AS unit_id", f"id div {block} * 10 + {rank.format('id')} AS cluster_id"
        )
        return {"edges": self._write("edges", edges), "clusters": self._write("clusters", clusters)}

    def experiment(self, days: int, arms: Sequence[str] = ARMS, draw: int = 0) -> dict[str, str]:
        spark = get_session()
        drawn = spark.range(self.units // self.block * 10).selectExpr(
            "id AS cluster_id", f"array{tuple(arms)}[int(rand({5 + 1000 * draw}) * {len(arms)})] AS arm"
        )
        for number in range(1, days + 1):
            values = (
                f"floor(-5 * ln(1 - rand({100 * number + 10 * index}))) AS {name}" for index, name in enumerate(METRICS)
            )
            self._write(
                f"outcomes/date={day(number)}", self._ids(spark, self.units).selectExpr("id AS unit_id", *values)
            )
        return self.graph() | {
            "assignments": self._write(f"assignments-{len(arms)}" + f"-{draw}" * bool(draw), drawn),
            "outcomes": str(self.folder / "outcomes"),
        }

    def by_unit(self, days: int) -> dict[str, str]:
        drawn = self._ids(get_session(), self.units).selectExpr(
            "id AS unit_id", f"array{ARMS}[int(rand(7) * 2)] AS arm"
        )
        tables = self.experiment(days) | {"assignments": self._write("assignments-by-unit", drawn)}
        return {name: place for name, place in tables.items() if name != "clusters"}

    def covariates(self, columns: Mapping[str, str]) -> str:
        rows = self._ids(get_session(), self.units)
        named = rows.selectExpr("id AS unit_id", *(f"{sql} AS {name}" for name, sql in columns.items()))
        return self._write(f"covariates-{digest(columns)[:8]}", named)

    def events(self, name: str, days: int, seed: int) -> str:
        """As many rows a day as there are units, at random."""
        for number in range(1, days + 1):
            random = [f"rand({seed + 1000 * number + 10 * column})" for column in range(4)]
            rows = self._ids(get_session(), self.units).selectExpr(
                f"floor({random[0]} * {self.units}) AS unit_id",
                f"round(100 * exp({random[1]} * 3), 1) AS a",
                f"floor({random[2]} * 4) AS b",
                f"floor({random[3]} * 20) AS c",
            )
            self._write(f"{name}/date={day(number)}", rows)
        return str(self.folder / name)

    def predictions(self, metrics: Sequence[str] = METRICS, arms: Sequence[str] = ARMS) -> str:
        rows = self._ids(get_session(), self.units).selectExpr(
            "id AS unit_id", f"explode(array{tuple(metrics)}) AS metric"
        )
        rows = rows.selectExpr("*", f"explode(array{tuple(arms)}) AS arm")
        name = f"predictions-{len(metrics)}x{len(arms)}"
        return self._write(name, rows.selectExpr("*", "60 + rand(6) AS prediction"))

    def wide_predictions(self) -> dict[str, str]:
        cells = (f"60 + rand({100 * n}) AS f_{name}_{arm}" for n, (name, arm) in enumerate(product(METRICS, ARMS)))
        rows = self._ids(get_session(), self.units).selectExpr("id AS unit_id", *cells)
        return {"path": self._write("predictions-wide", rows), "wide": "f_{metric}_{arm}"}

    def config(self, name: str, tables: Mapping[str, Any], estimators: list[str] = ESTIMATORS, **own: Any) -> Path:
        config: dict[str, Any] = {
            "experiment": "benchmark",
            "start_date": START,
            "control": "control",
            "arms": dict.fromkeys(ARMS, 0.5),
            "tables": tables,
            "metrics": {metric: {"column": metric} for metric in METRICS},
            "network": {"enabled": True, "estimators": estimators},
            "output": "warehouse",
        }
        (self.folder / f"{name}.yaml").write_text(yaml.safe_dump(config | own))
        return self.folder / f"{name}.yaml"
