"""The daily job: scores and publishes many experiments. One that fails does not stop the others."""

from __future__ import annotations

import datetime as dt
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

from pyspark.sql import SparkSession

from netab_spark.cache.leases import Leases
from netab_spark.cache.store import Written
from netab_spark.config.load import load_config
from netab_spark.config.model import Config
from netab_spark.errors import ConfigError, NetabError
from netab_spark.experiment import Experiment
from netab_spark.inference.registry import load_estimators
from netab_spark.inference.threads import one_blas_thread
from netab_spark.io.frames import spark_errors
from netab_spark.io.sources.find import Known, Tables
from netab_spark.results.publish import Results, results_of
from netab_spark.results.schema import Scorecard
from netab_spark.scorecard import sharing
from netab_spark.scorecard.from_tables import aggregate, finish, read_inputs
from netab_spark.scorecard.jobs import on_tables
from netab_spark.scorecard.record import Stopwatch
from netab_spark.spark.isolation import own_session
from netab_spark.spark.memory import explained, why_jvm_ended
from netab_spark.spark.session import get_session
from netab_spark.validation.judge import great_expectations

log = logging.getLogger(__name__)


@dataclass
class DailyRun:
    published: list[Scorecard] = field(default_factory=list)
    errors: list[Exception] = field(default_factory=list)
    fresh: Written | None = None
    """If the store is ignored: what this batch has put there itself."""
    last_date: dt.date = dt.date.min
    configs: Sequence[Config] = ()

    def layer_mates(self, own: Config) -> list[Config]:
        others = (each for each in self.configs if each is not own and each.layer)
        return [each for each in others if own.layer and each.layer and each.layer.name == own.layer.name]

    @contextmanager
    def attempt(self, what: object) -> Iterator[None]:
        try:
            yield
        except Exception as raised:
            if why_jvm_ended(raised):
                raise
            error = explained(raised)
            prefix = "" if str(error).startswith(str(what)) else f"{what}: "
            log.error("%s%s", prefix, error, exc_info=not isinstance(error, NetabError))
            # A traceback would keep the failed run's sums alive.
            self.errors.append(error.with_traceback(None))


@one_blas_thread()
def run_daily(paths: Sequence[Path], dates: Sequence[dt.date], *, fresh: bool = False) -> DailyRun:
    batch = DailyRun(fresh=set() if fresh else None)
    configs = _configs_to_score(paths, dates, batch)
    spark = None
    if configs:
        with batch.attempt("Spark"):
            spark = get_session(*configs.values(), one_job=True, meanwhile=great_expectations)
    if spark is None:
        return batch
    ready = []
    for path, config in configs.items():
        with batch.attempt(path):
            ready.append((config, results_of(config, spark)))
    publish_days(ready, dates, spark, batch)
    order = [config.experiment for config in configs.values()]
    batch.published.sort(key=lambda card: order.index(card.runs[0]["experiment"]))
    return batch


def _configs_to_score(paths: Sequence[Path], dates: Sequence[dt.date], batch: DailyRun) -> dict[Path, Config]:
    """Those that are due, and have no fault that shows without Spark."""
    configs: dict[Path, Config] = {}
    for path in paths:
        with batch.attempt(path):
            configs[path] = load_config(path)
    live = {path: config for path, config in configs.items() if _is_live(config, dates)}
    sound = {}
    for path, config in live.items():
        with batch.attempt(path):
            twins = [str(other) for other, each in live.items() if each.published_as == config.published_as]
            if len(twins) > 1:
                raise ConfigError(f"experiment: {' and '.join(twins)} would both publish as {config.experiment!r}")
            load_estimators(config.network.estimators)
            sound[path] = config
    return sound


def publish_days(
    experiments: Sequence[tuple[Config, Results]], dates: Sequence[dt.date], spark: SparkSession, batch: DailyRun
) -> None:
    batch.last_date, batch.configs = dates[-1], [config for config, _ in experiments]
    for zone in dict.fromkeys(config.timezone for config, _ in experiments):
        # Spark compiles its code anew for each session, so one session serves all the days.
        with own_session(spark, zone) as session:
            here = [each for each in experiments if each[0].timezone == zone]
            for span in sharing.spans([config for config, _ in here], dates):
                _publish_span([each for each in here if each[0].is_due(span[0])], span, session, batch)


def _publish_span(
    experiments: Sequence[tuple[Config, Results]], dates: Sequence[dt.date], session: SparkSession, batch: DailyRun
) -> None:
    results = {config.published_as: target for config, target in experiments}
    for group in sharing.groups([config for config, _ in experiments], dates[0]):
        growing: list[Config] = []
        # Each group looks at the tables afresh, and frees what it cached.
        with ExitStack() as cleanup:
            known: Known = {}
            opened = []
            for config in group:
                with batch.attempt(f"{config.experiment}, {dates[0]}"):
                    tables = Tables(session, config.tables, known=known, by_unit=config.by_unit)
                    own = cleanup.enter_context(on_tables(config, tables, writable=True, fresh=batch.fresh))
                    last = replace(own, layer_mates=batch.layer_mates(config)).on(dates[-1])
                    if len(dates) > 1 and (last.entries or (last.through and last.through > dates[0])):
                        growing.append(config)
                    else:
                        opened.append(last)
            opened = sharing.share_sums(opened, dates)
            # Those that train take turns, since they may write to the same table.
            trained = [each for each in opened if each.config.network.train.enabled]
            for members in ([each for each in opened if not each.config.network.train.enabled], *zip(trained)):
                _publish_together(members, dates, results, batch)
        # Where units enter, each date has a population of its own.
        for date in dates if growing else ():
            _publish_span([(config, results[config.published_as]) for config in growing], [date], session, batch)


def _publish_together(
    experiments: Sequence[Experiment], dates: Sequence[dt.date], results: Mapping[Any, Results], batch: DailyRun
) -> None:
    watch, members = Stopwatch(), []
    for experiment, date in product(experiments, dates):
        _train(experiment, date, batch)
        with batch.attempt(f"{experiment.config.experiment}, {date}"):
            last = min(batch.last_date, experiment.config.end_date or dt.date.max)
            members.append(replace(read_inputs(experiment, date), is_backfilled=date < last))
    watch.lap("inputs")
    scored = {}
    for inputs, found in aggregate(members):
        config = inputs.experiment.config
        with batch.attempt(f"{config.experiment}, {inputs.analysis.date}"), spark_errors():
            scorecard = finish(inputs, found, watch)
            results[config.published_as].publish(scorecard)
            batch.published.append(replace(scorecard, designs=[]))
            scored[config.key] = inputs
            log.info(
                "%s: published %s: %s", config.experiment, inputs.analysis.date, scorecard.decisions[0]["decision"]
            )
    # Only now has every pass said which stored tables it still wants.
    for key, inputs in scored.items():
        with batch.attempt(f"{inputs.experiment.config.experiment}, {inputs.analysis.date}"), spark_errors():
            Leases(inputs.experiment.store, f"experiments/{key}").expire(inputs.analysis.date)


def _train(experiment: Experiment, date: dt.date, batch: DailyRun) -> None:
    if experiment.config.network.train.enabled and date >= experiment.phase.first_scored:
        with batch.attempt(f"{experiment.config.experiment}, {date}, training"):
            from netab_spark.predictors.train import train

            train(experiment, date)
            experiment.tables.forget("predictions")


def _is_live(config: Config, dates: Sequence[dt.date]) -> bool:
    if any(config.is_due(date) for date in dates):
        return True
    if not config.network.enabled:
        reason = "network.enabled is false"
    else:
        reason = (
            f"it starts on {config.start_date}" if dates[-1] < config.start_date else f"it ended on {config.end_date}"
        )
    log.info("%s: passed over, because %s", config.experiment, reason)
    return False
