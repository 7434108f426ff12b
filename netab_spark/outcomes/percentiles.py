"""Distributions of units' totals and of rows' values, to within 0.1%, for limits and quantiles.

Counts in narrow bins give the same answer on any partitioning, which an approximate sketch does not.
"""

from __future__ import annotations

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.inference.terms import Array
from netab_spark.inference.threshold_grid import Distribution
from netab_spark.io.frames import to_arrow

BINS = 1000
"""For each factor of e."""
Distributions = dict[tuple[int, int], Distribution]
"""By key and level."""


def distributions(values: DataFrame) -> Distributions:
    """Of `value`, for each `key` and `level`."""
    bins = (
        values.where("NOT isnan(value * 0D)")
        .groupBy("key", "level", F.signum("value").alias("sign"), F.expr(f"floor(ln(abs(value)) * {BINS}) AS bin"))
        .agg(F.min("value").alias("least"), F.max("value").alias("top"), F.count("*").alias("size"))
    )
    return _of_bins(
        to_arrow(bins.selectExpr("key", "level", "sign", "coalesce(bin, 0) AS bin", "least", "top", "size"))
    )


def distributions_in_memory(key: Array, level: Array, value: Array) -> Distributions:
    keys = {"key": key, "level": level, "sign": np.sign(value) + 0.0}
    keys["bin"] = np.floor(np.log(np.where(value == 0, 1, abs(value))) * BINS)
    measures = ("min", "max", "count")
    bins = pa.table(keys | {"value": value}).group_by(list(keys)).aggregate([("value", each) for each in measures])
    return _of_bins(bins.select([*keys, *(f"value_{each}" for each in measures)]))


def _of_bins(bins: pa.Table) -> Distributions:
    """A key's levels share their bins' ends, so that no threshold cuts through a bin."""
    if not len(bins):
        return {}
    key, level, sign, number, least, top, size = map(np.asarray, bins.columns)
    shared = np.unique(np.column_stack([key, sign, sign * number]) + 0.0, axis=0, return_inverse=True)[1].ravel()
    bottoms, tops = np.full(shared.max() + 1, np.inf), np.full(shared.max() + 1, -np.inf)
    np.minimum.at(bottoms, shared, least)
    np.maximum.at(tops, shared, top)
    order = np.lexsort((shared, level, key))
    runs = np.split(order, 1 + np.flatnonzero(np.diff(key[order]) | np.diff(level[order])))
    return {
        (int(key[run[0]]), int(level[run[0]])): Distribution(tops[shared[run]], size[run], bottoms[shared[run]])
        for run in runs
    }
