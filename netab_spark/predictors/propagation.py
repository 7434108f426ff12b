"""Propagates the channels along the edges in Spark, so the graph never comes to the driver."""

from __future__ import annotations

from collections.abc import Sequence

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.cache.store import Store
from netab_spark.graph.edges import Ties
from netab_spark.io.frames import summarize
from netab_spark.io.sources.base import Source
from netab_spark.predictors.training_data import Architecture


def with_channels(units: DataFrame, levels: int, traits: Sequence[str]) -> DataFrame:
    """Adds `h0_<j>`: the constant, the level flags, and the SQL `traits`, standardized."""
    stats = summarize(
        units,
        **{f"mean{j}": F.expr(f"avg({sql})") for j, sql in enumerate(traits)},
        **{f"spread{j}": F.expr(f"if(min({sql}) < max({sql}), stddev_pop({sql}), 1D)") for j, sql in enumerate(traits)},
    )
    channels = ["1D", *(f"double(level = {level})" for level in range(1, levels))]
    channels += [f"({sql} - {stats[f'mean{j}']!r}D) / {stats[f'spread{j}']!r}D" for j, sql in enumerate(traits)]
    return units.withColumns({f"h0_{j}": F.expr(sql) for j, sql in enumerate(channels)})


def propagate(
    units: DataFrame, source: Source, ties: Ties, channels: int, architecture: Architecture, store: Store
) -> DataFrame:
    """Adds `h<k>_<j>` for each round k."""
    edges, aligned = ties.read(source, units)
    assert aligned is not None
    edges, units = store.cache(ties.neighbours(edges)), store.cache(aligned)
    send, receive = ("1 / sqrt(strength)", "-1 / sqrt(strength)") if architecture.chebyshev else ("1", "1 / strength")
    for hop in range(1, architecture.rounds + 1):
        names = [f"h{hop}_{j}" for j in range(channels)]
        sent = units.selectExpr(
            "unit_id AS dst", *(f"h{hop - 1}_{j} * {send} AS {name}" for j, name in enumerate(names))
        )
        received = (
            edges.join(sent, "dst", "inner")
            .groupBy(F.col("src").alias("unit_id"))
            .agg(*(F.expr(f"sum(weight * {name}) AS {name}") for name in names))
        )
        scaled = {name: F.expr(f"coalesce({name}, 0D) * {receive}") for name in names}
        units = store.cache(units.join(received, "unit_id", "left").withColumns(scaled))
    return units
