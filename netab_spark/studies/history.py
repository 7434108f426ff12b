"""The user's own outcomes from before the start, in memory, as a stand-in experiment."""

from __future__ import annotations

import datetime as dt
import logging
from dataclasses import dataclass

import numpy as np
from pyspark.sql import functions as F

from netab_spark.config.model import Config
from netab_spark.errors import ConfigError, InputError
from netab_spark.experiment import Experiment
from netab_spark.graph.collect import align, collect_graph
from netab_spark.graph.covariates import read_covariates
from netab_spark.graph.memory import Array, MemoryGraph
from netab_spark.outcomes.rows import OutcomeRows
from netab_spark.outcomes.totals import finish, get_totals
from netab_spark.tables.frames import to_arrow

log = logging.getLogger(__name__)

DEFAULT_DAYS = 14
MAX_CELLS = 200_000_000


@dataclass(frozen=True)
class History:
    """A stand-in experiment on the days before the real one."""

    config: Config
    graph: MemoryGraph
    looks: list[dict[str, Array]]
    """For each day, every unit's `y<i>` so far, and its `pre<i>`."""
    covariates: dict[str, Array]


def read_history(experiment: Experiment, days: int | None) -> History:
    config, tables, store = experiment.config, experiment.tables, experiment.store
    last = config.start_date - dt.timedelta(1)
    outcomes = OutcomeRows(tables["outcomes"], config, pre_days=0, whole=True)
    earliest, latest = outcomes.days.extent(outcomes.table, before=config.start_date)
    if earliest is None or latest is None:
        raise InputError(f"outcomes: there are no rows before start_date, {config.start_date}, to plan from")
    last = min(last, latest)
    available = (last - earliest).days + 1
    days = days or min(available, config.planned_days or DEFAULT_DAYS, DEFAULT_DAYS)
    if days > available:
        raise ConfigError(f"--days: the outcomes have only {available} days before start_date")
    pre_days = min(config.network.pre_days, available - days)
    if pre_days < config.network.pre_days:
        log.warning(
            "only %d days are left for the pre-experiment value, so amii_reg will do better than shown", pre_days
        )
    log.info("using the %d days through %s", days, last)
    stand_in = config.model_copy(update={"start_date": last - dt.timedelta(days - 1), "end_date": last})
    rows = OutcomeRows(tables["outcomes"], stand_in, pre_days=pre_days)

    collected = collect_graph(tables, "a power or A/A analysis")
    if collected.graph.size * days * len(rows.series) > MAX_CELLS:
        raise ConfigError(f"--days: units times days times metrics may be at most {MAX_CELLS:,}")
    population = experiment.profile.frame.select("unit_id")
    totals = get_totals(rows, last, population, store)
    totals.check_alone(population)
    indexes = range(len(rows.series))
    by_day = rows.values(rows.first, last).groupBy(
        "unit_id", F.greatest(F.col("day") - pre_days, F.lit(-1)).alias("look")
    )
    table = to_arrow(by_day.agg(*(F.sum(f"v{index}").alias(f"y{index}") for index in indexes)))

    def day_sums(look: int) -> dict[str, Array]:
        return align(table.filter(np.asarray(table["look"]) == look).drop_columns("look"), collected.unit_ids)

    def finished(prefix: str, sums: dict[str, Array]) -> dict[str, Array]:
        caps = totals.pre_caps if prefix == "pre" else totals.caps
        return {f"{prefix}{i}": finish(rows, caps, i, f"y{i}").evaluate(sums) for i in indexes}

    pre = finished("pre", day_sums(-1)) if pre_days else {}
    running, looks = {f"y{index}": np.zeros(collected.graph.size) for index in indexes}, []
    for look in range(days):
        running = {name: running[name] + values for name, values in day_sums(look).items()}
        looks.append(finished("y", running) | pre)
    covariates = read_covariates(config, tables, population, store).frame.drop("segments")
    return History(stand_in, collected.graph, looks, align(to_arrow(covariates), collected.unit_ids))
