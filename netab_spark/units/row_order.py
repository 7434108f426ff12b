"""The order in which the kernel meets the units: by the jackknife's group, and within that by cluster.

Cluster k, in the text order of ids, is in group k mod the number of groups. A partition is a run of whole groups.
It goes to one task, and its row indexes are numbered without gaps.
"""

from __future__ import annotations

from pyspark.sql import DataFrame

from netab_spark.shuffle.table_batches import PARTITION_STRIDE

FEWEST_IN_PARTITION = 4096
MOST_GROUPS = 512


def group_count(clusters: int, segments: int = 1) -> int:
    """One group per cluster, up to a bound that keeps the driver's memory flat."""
    return min(clusters, MOST_GROUPS if segments <= 10 else MOST_GROUPS // 4)


def partition_count(units: int) -> int:
    return min(max(units // FEWEST_IN_PARTITION, 1), MOST_GROUPS)


def with_row_index(numbered: DataFrame, units: int) -> DataFrame:
    """Each `unit_id`, the `number` of its cluster, and its `row_index`."""
    group = f"number % {MOST_GROUPS}"
    partition = f"({group} * {partition_count(units)} div {MOST_GROUPS})"
    rank = f"row_number() OVER (PARTITION BY {partition} ORDER BY {group}, number, unit_id)"
    return numbered.selectExpr("unit_id", "number", f"{partition} * {PARTITION_STRIDE} + {rank} - 1 AS row_index")
