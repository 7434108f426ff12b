"""Distributions of units' totals and of rows' values, to within 0.1%, for limits and quantiles."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.inference.quantiles import Distribution


def distributions(values: DataFrame) -> dict[int, Distribution]:
    """Of `value`, for each `key`. Counts in narrow bins give the same answer on any partitioning, which an
    approximate sketch does not."""
    bins = (
        values.where("NOT isnan(value * 0D)")
        .groupBy("key", F.signum("value"), F.expr("floor(ln(abs(value)) * 1000)"))
        .agg(F.max("value").alias("top"), F.count("*").alias("size"))
    )
    found = defaultdict(list)
    for row in bins.collect():
        found[row.key].append((row.top, row["size"]))
    return {key: Distribution(*np.array(sorted(own)).T) for key, own in found.items()}
