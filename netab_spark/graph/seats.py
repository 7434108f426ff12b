"""The order in which the kernel meets the units: by group, and within that by cluster.

A *lane* is a run of whole groups. It goes to one task, and its seats are numbered without gaps.
"""

from __future__ import annotations

from pyspark.sql import DataFrame

from netab_spark.graph.groups import MOST_GROUPS
from netab_spark.kernel.parcels import LANE

FEWEST_IN_LANE = 4096


def lane_count(units: int) -> int:
    return min(max(units // FEWEST_IN_LANE, 1), MOST_GROUPS)


def with_seats(numbered: DataFrame, units: int) -> DataFrame:
    """Each `unit_id`, the `number` of its cluster, and its `seat`."""
    group = f"number % {MOST_GROUPS}"
    lane = f"({group} * {lane_count(units)} div {MOST_GROUPS})"
    rank = f"row_number() OVER (PARTITION BY {lane} ORDER BY {group}, number, unit_id)"
    return numbered.selectExpr("unit_id", "number", f"{lane} * {LANE} + {rank} - 1 AS seat")
