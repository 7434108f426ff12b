"""Sends rows to the very task that is named. Spark's hash alone would leave a third of the tasks empty."""

from __future__ import annotations

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

SPARK_SEED = 42


def in_tasks(rows: DataFrame, number: str, tasks: int) -> DataFrame:
    """A row goes to the task whose place is the SQL `number`, modulo the tasks."""
    keys = ", ".join(map(str, keys_of_tasks(tasks)))
    return rows.repartition(tasks, F.expr(f"array({keys})[int(pmod({number}, {tasks}))]"))


def keys_of_tasks(tasks: int) -> list[int]:
    """For each task, an integer that Spark's hash sends to it."""
    _, firsts = np.unique(_murmur3(np.arange(32 * tasks, dtype=np.uint32)) % tasks, return_index=True)
    return list(firsts.tolist())


def _murmur3(keys: np.ndarray) -> np.ndarray:
    """Spark's `hash` of 32-bit integers: Austin Appleby's MurmurHash3."""

    def rotated(values: np.ndarray, bits: int) -> np.ndarray:
        return np.asarray(values << bits | values >> 32 - bits)

    mixed = rotated(keys * np.uint32(0xCC9E2D51), 15) * np.uint32(0x1B873593)
    state = (rotated(mixed ^ SPARK_SEED, 13) * 5 + np.uint32(0xE6546B64)) ^ 4
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        state = (state ^ state >> shift) * np.uint32(factor)
    return np.asarray(state.view(np.int32))
