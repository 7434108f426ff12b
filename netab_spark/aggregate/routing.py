"""Sends chunks to the tasks that sum them."""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.shuffle.table_batches import BATCH, PARTITION_STRIDE
from netab_spark.spark.partitioning import in_tasks
from netab_spark.spark.session import is_connect
from netab_spark.units.row_order import MOST_GROUPS, partition_count

FEWEST_UNITS, MOST_UNITS = 25_000, 500_000
"""For a task."""
MOST_TABLES = 2**14


def numbered(tables: Iterable[DataFrame]) -> DataFrame:
    """The chunks of all, each with the place of its `table`."""
    each = (chunks.withColumn("table", F.lit(number)) for number, chunks in enumerate(tables))
    return reduce(lambda left, right: left.union(right), each)


def task_count(spark: Any, units: int) -> int:
    """Each task hands on a table of all groups, so there are no more tasks than the units or the cores call for."""
    cores = partition_count(units) if is_connect(spark) else spark.sparkContext.defaultParallelism
    tasks = min(max(-(-units // MOST_UNITS), min(cores, units // FEWEST_UNITS), 1), partition_count(units))
    # Or some tasks would have twice the partitions of others.
    return int(MOST_GROUPS if tasks > MOST_GROUPS // 4 else tasks)


def to_tasks(chunks: DataFrame, tasks: int) -> DataFrame:
    """Each gets whole partitions, in order. Spark sorts by a single number several times as fast as by three."""
    by_partition = in_tasks(chunks, f"block div {PARTITION_STRIDE // BATCH}", tasks)
    return by_partition.sortWithinPartitions(F.expr(f"(block * {MOST_TABLES} + table) * 2 + part"))
