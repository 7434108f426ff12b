"""Whether a join fits in the executors' memory."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from pyspark.errors import PySparkException
from pyspark.sql import DataFrame

from netab_spark.spark.session import is_connect

BROADCAST_BYTES = 64 * 2**20
RESERVED_BYTES = 300 * 2**20
"""What Spark keeps of each heap for itself."""
JOIN_SHARE = 0.5
"""Of a task's memory. The rest is for the sums that the join feeds."""
_SETTINGS = ("master", "driver.memory", "executor.memory", "executor.cores", "memory.fraction")


def can_broadcast(rows: int, id_bytes: int, columns: int = 2) -> bool:
    return id_bytes + rows * 8 * (columns + 2) <= BROADCAST_BYTES


def for_join(frame: DataFrame, rows: int, id_bytes: int) -> DataFrame:
    """With the quickest way to look up its ids that is known to fit."""
    return frame.hint("broadcast") if can_broadcast(rows, id_bytes, len(frame.columns)) else hashed(frame, rows)


def hashed(frame: DataFrame, rows: int) -> DataFrame:
    """Ask for a hash join, which saves two sorts but cannot spill, if a partition's rows are known to fit."""
    spark = frame.sparkSession
    size = rows * max(8 * len(frame.columns), 256)
    partitions = str(spark.conf.get("spark.sql.shuffle.partitions"))
    fits = partitions.isdigit() and size / int(partitions) <= JOIN_SHARE * task_bytes(_settings(spark))
    return frame.hint("shuffle_hash") if fits else frame


def task_bytes(settings: Mapping[str, str]) -> float:
    """The memory that a task can count on while all cores are busy; 0 if the settings do not tell."""
    master = settings.get("master", "")
    if local := re.fullmatch(r"local(?:\[(\d+|\*)(?:,\s*\d+)?\])?", master):
        heap, cores = settings.get("driver.memory", "1g"), (local[1] or "1").replace("*", settings.get("cpus", ""))
    else:
        # Elsewhere, an executor by default takes all the cores that its machine has.
        default_cores = "1" if master.startswith(("yarn", "k8s")) else ""
        heap, cores = settings.get("executor.memory", "1g"), settings.get("executor.cores", default_cores)
    size = re.fullmatch(r"(\d+)([kmgt]?)b?", heap.strip().lower())
    if not size or not cores.isdigit():
        return 0
    heap_bytes = int(size[1]) * 1024 ** " kmgt".index(size[2] or "m")
    return max(heap_bytes - RESERVED_BYTES, 0) * float(settings.get("memory.fraction", 0.6)) / int(cores)


def _settings(spark: Any) -> dict[str, str]:
    found = {} if is_connect(spark) else {"cpus": str(spark._jvm.Runtime.getRuntime().availableProcessors())}
    # Serverless Spark shows none of them.
    with suppress(PySparkException):
        found |= {name: value for name in _SETTINGS if (value := spark.conf.get(f"spark.{name}", None))}
    return found
