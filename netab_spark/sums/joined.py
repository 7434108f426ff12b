"""One row a unit: the profile, joined once to every table that some experiment reads."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.graph.exposure import Exposure
from netab_spark.graph.groups import MOST_GROUPS
from netab_spark.graph.side import Side
from netab_spark.inference.terms import column
from netab_spark.spark.session import is_connect
from netab_spark.tables.frames import join_ids, sampled
from netab_spark.tables.heap import hashed

MEMBER = column("member")
"""0 for an id that has outcomes, and is not in the population."""
LOT = column("lot")
"""A number from 0 to 1 that the id decides."""
FEWEST_UNITS, MOST_UNITS = 25_000, 500_000
"""For a task."""
_NUMBERS = {"home": "0", "degree": "0", "c": "1", "interior": "false", "inside": "0D", "strength": "1D"}


def joined(exposure: Exposure, sides: Iterable[Side], wanted: Collection[str], share: float = 1) -> DataFrame:
    """The kernel's columns and the `wanted` ones, as doubles, for this share of the units. In `order`, groups and
    clusters lie together."""
    rows, values = sampled(exposure.frame, share), []
    for side in sorted({side.name: side for side in sides}.values(), key=lambda side: side.brings_strangers):
        names = {own: name for own in side.frame.columns if (name := f"{side.name}_{own}") in wanted}
        if names:
            own = sampled(side.frame, share).selectExpr("unit_id", *(f"{own} AS {name}" for own, name in names.items()))
            how = "full" if side.brings_strangers else "left"
            rows = join_ids(hashed(rows, exposure.units, exposure.touches), own, "unit_id", how)
            values += [f"coalesce(double({name}), {side.missing}) AS {name}" for name in names.values()]
    # Strangers are spread over the groups, in a cluster each.
    number = f"coalesce(bigint(number), {2**31} + pmod(xxhash64(unit_id), {2**31}))"
    return rows.selectExpr(
        f"{number} % {MOST_GROUPS} * {2**32} + {number} AS `order`",
        "number IS NOT NULL AS member",
        "float(pmod(xxhash64(string(unit_id)), 65536) / 65536) AS lot",
        *(f"coalesce({name}, {otherwise}) AS {name}" for name, otherwise in _NUMBERS.items()),
        *("touched", "ties", *values),
    )


def by_group(rows: DataFrame, units: int) -> DataFrame:
    """Each task hands on a table of all groups, so there are no more tasks than the units or the cores call for."""
    spark: Any = rows.sparkSession
    cores = MOST_GROUPS if is_connect(spark) else spark.sparkContext.defaultParallelism
    tasks = max(-(-units // MOST_UNITS), min(cores, units // FEWEST_UNITS), 1)
    return rows.repartition(min(tasks, MOST_GROUPS), F.expr(f"`order` div {2**32}")).sortWithinPartitions("order")
