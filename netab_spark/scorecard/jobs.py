"""The jobs around scoring: the daily run, a reanalysis and a check."""

from __future__ import annotations

import datetime as dt
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path

from pyspark.sql import DataFrame, SparkSession

from netab_spark.config.load import load_config
from netab_spark.config.model import Config
from netab_spark.errors import ConfigError, NetabError
from netab_spark.experiment import Experiment
from netab_spark.guest import adopt, own_session
from netab_spark.inference.registry import load_estimators
from netab_spark.scorecard.publish import Results, results_of
from netab_spark.scorecard.schema import Row, Scorecard
from netab_spark.scorecard.score import score
from netab_spark.session import get_session
from netab_spark.tables.contracts import Health
from netab_spark.tables.frames import spark_errors
from netab_spark.tables.great import great_expectations
from netab_spark.tables.reader import Tables
from netab_spark.tables.store import Store

log = logging.getLogger(__name__)


@contextmanager
def open_experiment(
    config: Config,
    spark: SparkSession | None = None,
    *,
    given: Mapping[str, DataFrame] | None = None,
    writable: bool = False,
) -> Iterator[Experiment]:
    """Unless `writable`, stored profiles are used but nothing is written."""
    load_estimators(config.network.estimators)
    spark = spark or get_session(config, one_job=True, meanwhile=great_expectations)
    home = config.output and not config.store and results_of(config, spark).home
    with own_session(spark, config.timezone) as session:
        store = Store(session, config.store or (f"{home}/netab_store" if home else None), writable=writable)
        try:
            with spark_errors():
                frames = {name: adopt(frame, session) for name, frame in (given or {}).items()}
                yield Experiment(config, Tables(session, config.tables, frames), store, publishing=writable)
        finally:
            store.close()


@dataclass
class Batch:
    published: list[Scorecard] = field(default_factory=list)
    errors: list[Exception] = field(default_factory=list)

    @contextmanager
    def attempt(self, what: object) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            prefix = "" if str(error).startswith(str(what)) else f"{what}: "
            log.error("%s%s", prefix, error, exc_info=not isinstance(error, NetabError))
            self.errors.append(error)


def run_daily(paths: Sequence[Path], dates: Sequence[dt.date]) -> Batch:
    """Score and publish. One experiment's failure does not stop the others."""
    batch = Batch()
    configs: list[tuple[Path, Config]] = []
    for path in paths:
        with batch.attempt(path):
            configs.append((path, load_config(path)))
    live = [(path, config) for path, config in configs if _due(config, dates, explain=True)]
    for path, config in live:
        with batch.attempt(path):
            twins = [
                str(other)
                for other, each in live
                if (each.experiment, each.output) == (config.experiment, config.output)
            ]
            if len(twins) > 1:
                raise ConfigError(f"experiment: {' and '.join(twins)} would both publish as {config.experiment!r}")
            load_estimators(config.network.estimators)
            spark = get_session(*(each for _, each in live), one_job=True, meanwhile=great_expectations)
            publish_days(config, _due(config, dates), results_of(config, spark), spark, batch)
    return batch


def publish_days(config: Config, dates: Sequence[dt.date], results: Results, spark: SparkSession, batch: Batch) -> None:
    for date in dates:
        # Each day looks at the tables afresh, and frees what it cached.
        with batch.attempt(f"{config.experiment}, {date}"), open_experiment(config, spark, writable=True) as experiment:
            if config.network.train.enabled:
                with batch.attempt(f"{config.experiment}, {date}, training"):
                    from netab_spark.predictors.job import train

                    train(experiment, date)
                    experiment.tables = Tables(experiment.tables.spark, config.tables)
            scorecard = score(experiment, date)
            results.publish(scorecard)
            batch.published.append(scorecard)
            log.info("%s: published %s", config.experiment, date)


def _due(config: Config, dates: Sequence[dt.date], *, explain: bool = False) -> list[dt.date]:
    due = [date for date in dates if config.network.enabled and config.start_date <= date <= (config.end_date or date)]
    if explain and not due:
        window = (
            f"it starts on {config.start_date}" if dates[-1] < config.start_date else f"it ended on {config.end_date}"
        )
        log.info(
            "%s: passed over, because %s",
            config.experiment,
            window if config.network.enabled else "network.enabled is false",
        )
    return due


def check(experiment: Experiment, date: dt.date | None) -> list[Row]:
    """Everything that scoring checks, by default through the last day that has outcomes."""
    config = experiment.config
    if date is None:
        _, latest = experiment.outcomes.days.extent(experiment.outcomes.table)
        if latest is None or latest < config.start_date:
            early = Health(
                "outcomes.rows", "warn", 0, f"There are no outcomes from {config.start_date} on, so none were checked."
            )
            return [asdict(row) for row in (*experiment.profile.health(), *experiment.exposure.health(), early)]
        date = min(latest, config.end_date or latest)
    return score(experiment, date).health
