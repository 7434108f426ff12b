"""Opens an experiment, and checks one."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any

from pyspark.sql import SparkSession

from netab_spark.cache.location import open_store
from netab_spark.cache.store import Written
from netab_spark.config.model import Config
from netab_spark.errors import ConfigError, suggest
from netab_spark.experiment import Experiment
from netab_spark.inference.registry import load_estimators
from netab_spark.io.frames import spark_errors
from netab_spark.io.in_memory import in_spark
from netab_spark.io.sources.find import Tables
from netab_spark.outcomes.fact_table import extent
from netab_spark.results.schema import Row
from netab_spark.scorecard.from_tables import score
from netab_spark.spark.isolation import own_session
from netab_spark.spark.session import get_session, is_connect
from netab_spark.validation.contracts import Health
from netab_spark.validation.judge import great_expectations


@contextmanager
def open_experiment(
    config: Config,
    spark: SparkSession | None = None,
    *,
    given: Mapping[str, Any] | None = None,
    writable: bool = False,
) -> Iterator[Experiment]:
    """Unless `writable`, stored profiles are used but nothing is written."""
    load_estimators(config.network.estimators)
    known = config.table_names
    if unknown := [name for name in given or () if name not in known]:
        raise ConfigError(f"tables: unknown table {unknown[0]!r}. {suggest(unknown[0], known)}")
    spark = spark or get_session(config, one_job=True, meanwhile=great_expectations)
    with own_session(spark, config.timezone) as session:
        frames = {name: in_spark(name, frame, session) for name, frame in (given or {}).items()}
        tables = Tables(session, config.tables, frames, by_unit=config.by_unit)
        with on_tables(config, tables, writable=writable) as experiment:
            yield experiment


@contextmanager
def on_tables(config: Config, tables: Tables, *, writable: bool, fresh: Written | None = None) -> Iterator[Experiment]:
    """`open_experiment`, for tables that are in netab's own session already."""
    with spark_errors():
        if is_connect(tables.spark):
            tables.find_all()
        with closing(open_store(config, tables.spark, writable=writable, fresh=fresh)) as store:
            yield Experiment(config, tables, store, config.timeline[0], publishing=writable)


def check(experiment: Experiment, date: dt.date | None) -> list[Row]:
    """Everything that scoring checks, by default through the last day that has outcomes."""
    config = experiment.config
    if date is None:
        latest = extent([rows.outcomes for rows in experiment.facts.values()])[1]
        if latest is None or latest < config.start_date:
            early = Health(
                "outcomes.rows", "warn", 0, f"There are no outcomes from {config.start_date} on, so none were checked."
            )
            opened = experiment.on(config.start_date) if config.saturations else experiment
            return [row.record for row in (*opened.health(), early)]
        date = min(latest, config.end_date or latest)
    return score(experiment, date).health
