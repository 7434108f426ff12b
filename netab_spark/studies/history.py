"""The user's own outcomes from before the start, in memory, as a stand-in experiment."""

from __future__ import annotations

import datetime as dt
import logging
from dataclasses import dataclass, field

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.config.model import Config
from netab_spark.errors import ConfigError, InputError
from netab_spark.experiment import Experiment
from netab_spark.graph.collect import MAX_EDGE_ROWS, Collected, align, collect_graph
from netab_spark.graph.memory import Array, MemoryGraph
from netab_spark.graph.profile import Profile
from netab_spark.graph.sample import collect_sample, sampled_units
from netab_spark.inference.terms import column
from netab_spark.outcomes.cells import OutcomeTable
from netab_spark.outcomes.rows import OutcomeRows
from netab_spark.outcomes.totals import get_totals
from netab_spark.tables.frames import join_ids, to_arrow

log = logging.getLogger(__name__)

DEFAULT_DAYS = 14
MAX_CELLS = 200_000_000
SAMPLE_UNITS = 200_000


@dataclass(frozen=True)
class History:
    """A stand-in experiment on the days before the real one."""

    config: Config
    """That of the real one."""
    graph: MemoryGraph
    looks: list[dict[str, Array]]
    """For each day, every unit's `y<i>` so far, and its `pre<i>`."""
    covariates: dict[str, Array]
    sample_share: float = 1.0
    """The share of the population's units that `graph` has."""
    surroundings: dict[str, Array] = field(default_factory=dict)
    """Of a sample, which does not have all that they are made from."""

    @property
    def traits(self) -> dict[str, Array]:
        return self.covariates | self.surroundings


def read_history(experiment: Experiment, days: int | None, sample: float | None = None) -> History:
    """`sample` is the share of the clusters to use; by default all, if they fit in memory."""
    config, tables, store = experiment.config, experiment.tables, experiment.store
    last = config.start_date - dt.timedelta(1)
    outcomes = OutcomeTable(tables["outcomes"], list(config.series.items()), config.timezone, None, config.start_date)
    earliest, latest = outcomes.days.extent(outcomes.table, before=config.start_date)
    if earliest is None or latest is None:
        raise InputError(
            f"outcomes: there are no rows before start_date, {config.start_date}, to plan from. It takes the metrics' "
            "rows for at least one day before it, and best for as long as the experiment and its pre-period"
        )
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
    stand_in = config.model_copy(update={"start_date": last - dt.timedelta(days - 1), "end_date": last, "phases": []})
    rows = OutcomeRows.read(tables["outcomes"], stand_in, pre_days, stand_in.start_date)

    sample = sample or _share_that_fits(experiment.profile, days * len(rows.series))
    collected, chosen = _collect(experiment, sample)
    population = experiment.profile.frame.select("unit_id")
    totals = get_totals(rows, last, population, store)
    totals.check_alone(population)
    indexes = range(len(rows.series))
    by_day = join_ids(rows.values(last), chosen, "unit_id", "semi").groupBy(
        "unit_id", F.greatest(F.col("day") - pre_days, F.lit(-1)).alias("look")
    )
    table = to_arrow(by_day.agg(*(F.sum(f"v{index}").alias(f"y{index}") for index in indexes)))

    def day_sums(look: int) -> dict[str, Array]:
        return align(table.filter(np.asarray(table["look"]) == look).drop_columns("look"), collected.unit_ids)

    def finished(prefix: str, sums: dict[str, Array]) -> dict[str, Array]:
        return {f"{prefix}{i}": totals.value(prefix, i, column(f"y{i}")).evaluate(sums) for i in indexes}

    pre = finished("pre", day_sums(-1)) if pre_days else {}
    running, looks = {f"y{index}": np.zeros(collected.graph.size) for index in indexes}, []
    for look in range(days):
        running = {name: running[name] + values for name, values in day_sums(look).items()}
        looks.append(finished("y", running) | pre)
    covariates = experiment.covariates.frame.drop(*(f"segment_{index}" for index in range(len(config.segments))))
    traits = align(to_arrow(join_ids(covariates, chosen, "unit_id", "semi")), collected.unit_ids)
    share = collected.graph.size / experiment.profile.units
    if not sample:
        return History(config, collected.graph, looks, traits)
    around = join_ids(experiment.surroundings(totals).frame.drop("strength"), chosen, "unit_id", "semi")
    return History(_one_hop(config), collected.graph, looks, traits, share, align(to_arrow(around), collected.unit_ids))


def _share_that_fits(profile: Profile, cells_per_unit: int) -> float | None:
    """None if the whole graph does."""
    counts = profile.stored.facts["edges"]
    edge_rows = sum(counts.get(name, 0) for name in ("edges", "dangling", "repeated", "reversed"))
    if edge_rows <= MAX_EDGE_ROWS and profile.units * cells_per_unit <= MAX_CELLS:
        return None
    return min(min(SAMPLE_UNITS, MAX_CELLS / cells_per_unit) / profile.units, 1.0)


def _collect(experiment: Experiment, sample: float | None) -> tuple[Collected, DataFrame]:
    """The graph, and its units in Spark."""
    profile = experiment.profile
    if sample is None:
        return collect_graph(experiment.tables, "a power or A/A analysis", profile.ties), profile.frame.select(
            "unit_id"
        )
    units = sampled_units(profile, sample)
    collected = collect_sample(units)
    log.info("drawing on a sample: %s of the %s units", f"{collected.graph.size:,}", f"{profile.units:,}")
    return collected, units.select("unit_id")


def _one_hop(config: Config) -> Config:
    if config.network.hops > 1:
        log.warning("a sample shows amii_reg with `hops: 1`; with 2 it will be noisier than shown")
    return config.model_copy(update={"network": config.network.model_copy(update={"hops": 1})})
