"""netab for notebooks and host platforms: DataFrames in, DataFrames out."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from netab_spark.config.load import ConfigLike, load_config
from netab_spark.config.tables import TableSpecs
from netab_spark.dates import parse_date
from netab_spark.errors import ConfigError, suggest
from netab_spark.graph.edges import INFLUENCES, Ties
from netab_spark.graph.profile import get_profile
from netab_spark.results import schema
from netab_spark.results.publish import results_of
from netab_spark.scorecard.jobs import open_experiment
from netab_spark.scorecard.score import score as score_experiment
from netab_spark.spark.session import get_session
from netab_spark.tables.frames import from_arrow, spark_errors
from netab_spark.tables.sources.find import Tables
from netab_spark.tables.store.store import Store


@dataclass(frozen=True)
class Result:
    scorecard: DataFrame
    health: DataFrame
    runs: DataFrame
    decisions: DataFrame | None = None


def score(
    config: ConfigLike,
    date: dt.date | str,
    *,
    tables: Mapping[str, DataFrame] | None = None,
    spark: SparkSession | None = None,
    publish: bool = False,
) -> Result:
    """Score an experiment through a date. `tables` stand in for the config's tables of the same names."""
    settings, day = load_config(config), _as_date(date)
    settings.day_number(day)
    spark = spark or (next(iter(tables.values())).sparkSession if tables else get_session(settings))
    results = results_of(settings, spark) if publish else None
    with open_experiment(settings, spark, given=tables, writable=publish) as experiment:
        card = score_experiment(experiment, day)
    if results:
        results.publish(card)
    return _result(spark, card)


def read_results(config: ConfigLike, date: dt.date | str | None = None, *, spark: SparkSession | None = None) -> Result:
    """What is published for an experiment: one date, or all."""
    settings = load_config(config)
    spark = spark or get_session(settings)
    return _result(spark, results_of(settings, spark).read(None if date is None else _as_date(date)))


def unit_profile(
    edges: DataFrame, clusters: DataFrame, *, edge_weight: str | None = None, influence: str = "both"
) -> DataFrame:
    """`unit_id`, `cluster_id`, `degree`, `touches`, `c`, `interior` and `inside` for every unit."""
    if influence not in INFLUENCES:
        raise ConfigError(f"influence: {influence!r} is not valid. {suggest(influence, INFLUENCES)}")
    store, tables = Store(), Tables(edges.sparkSession, TableSpecs(), {"edges": edges, "clusters": clusters})
    try:
        with spark_errors():
            return get_profile(tables, store, Ties(edge_weight, influence)).frame
    finally:
        store.close()


def _as_date(date: dt.date | str) -> dt.date:
    try:
        return date.date() if isinstance(date, dt.datetime) else parse_date(str(date))
    except ValueError as error:
        raise ConfigError(f"date: {error}") from None


def _result(spark: SparkSession, card: schema.Scorecard) -> Result:
    parts = zip((card.rows, card.health, card.runs, card.decisions), schema.RECORDS.values(), strict=True)
    return Result(*(from_arrow(spark, pa.Table.from_pylist(rows, columns)) for rows, columns in parts))
