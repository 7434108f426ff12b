"""The order in which the kernel meets the units: by the jackknife's group, and within that by cluster.

Cluster k, in the text order of ids, is in group k mod the number of groups. A partition is a run of whole groups.
It goes to one task.
"""

from __future__ import annotations

from pyspark.sql import DataFrame

from netab_spark.shuffle.table_batches import PARTITION_STRIDE, TOUCHES_IN_ROW

FEWEST_IN_PARTITION = 4096
MOST_GROUPS = 512


def group_count(clusters: int, segments: int = 1) -> int:
    """One group per cluster, up to a bound that keeps the driver's memory flat."""
    return min(clusters, most_groups(segments))


def most_groups(segments: int = 1) -> int:
    return MOST_GROUPS if segments <= 10 else MOST_GROUPS // 4


def partition_count(units: int) -> int:
    return min(max(units // FEWEST_IN_PARTITION, 1), MOST_GROUPS)


def with_row_index(numbered: DataFrame, units: int) -> DataFrame:
    """Each `unit_id`, the `number` of its cluster, and its `row_index`. It needs each unit's `c`."""
    group = f"number % {MOST_GROUPS}"
    partition = f"({group} * {partition_count(units)} div {MOST_GROUPS})"
    taken = f"(1 + c div {TOUCHES_IN_ROW})"
    window = f"PARTITION BY {partition} ORDER BY {group}, number, unit_id ROWS UNBOUNDED PRECEDING"
    row_index = f"{partition} * {PARTITION_STRIDE} + sum({taken}) OVER ({window}) - {taken}"
    return numbered.selectExpr("unit_id", "number", f"{row_index} AS row_index")
