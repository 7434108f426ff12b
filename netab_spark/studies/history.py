"""The user's own outcomes from before the start, in memory, as a stand-in experiment."""

from __future__ import annotations

import datetime as dt
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame

from netab_spark.config.model import Config
from netab_spark.config.schemes import Scheme
from netab_spark.dates import days_between
from netab_spark.errors import ConfigError, InputError
from netab_spark.experiment import Experiment
from netab_spark.graph.cluster_sample import collect_sample, sampled_units
from netab_spark.graph.collect import MAX_EDGE_ROWS, Collected, align, collect_graph, positions
from netab_spark.graph.memory import Array, MemoryGraph
from netab_spark.graph.profile import Profile
from netab_spark.io.frames import join_ids, to_arrow
from netab_spark.outcomes.fact_rows import Clocks, OutcomeRows, series_of
from netab_spark.outcomes.fact_table import OutcomeTable, extent
from netab_spark.outcomes.facts import Facts
from netab_spark.outcomes.running import sum_afresh
from netab_spark.outcomes.totals import Totals
from netab_spark.randomization.in_memory import Randomizer
from netab_spark.units.labels import read_blocks, tables_of_blocks
from netab_spark.units.triggers import triggers_of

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
    """For each day, every unit's `y<i>` so far, and its `pre<i>`. A quantile also has all its `values<i>` and their
    `units<i>`, under the place of its first series."""
    covariates: dict[str, Array]
    sample_share: float = 1.0
    """The share of the population's units that `graph` has."""
    surroundings: dict[str, Array] = field(default_factory=dict)
    """Of a sample, which does not have all that they are made from."""
    backtested: tuple[str, ...] = ()
    """The metrics in which units have taken other units' outcomes, since the edges gave away their own."""
    rematch: Callable[[np.random.Generator], list[dict[str, Array]]] | None = None
    """Of a backtest: the looks under another matching of the units."""
    scheme: Scheme | None = None
    """By default, that of the config's last phase."""
    blocks: tuple[Array, list[str]] | None = None
    """Each cluster's place among their names. Without them, the scheme's blocks are left out."""

    @property
    def drawn_by(self) -> Scheme:
        scheme = self.scheme or self.config.timeline[-1].scheme
        return scheme if self.blocks else scheme.without_blocks()

    @cached_property
    def graph_of_arms(self) -> MemoryGraph:
        """Under saturations, each unit is a cluster of its own there."""
        if not self.drawn_by.is_two_stage:
            return self.graph
        if type(self.graph) is not MemoryGraph:
            raise ConfigError(
                "saturations: a sample of clusters does not show each friend's arm; plan on a smaller graph"
            )
        return replace(self.graph, cluster=np.arange(self.graph.size))

    def rematched(self, rng: np.random.Generator) -> History:
        return replace(self, looks=self.rematch(rng)[: len(self.looks)]) if self.rematch else self

    def randomizer(self, treatment: float, control: float) -> Randomizer:
        scheme = self.drawn_by.with_two_arms(treatment, control)
        block, names = self.blocks or (np.zeros(self.graph.clusters, np.int64), [""])
        return Randomizer(scheme, block, names, self.graph.cluster if scheme.is_two_stage else None)

    def scored_by(self, estimator: str) -> History:
        network = self.config.network.model_copy(update={"estimators": [estimator], "primary": None})
        return replace(self, config=self.config.model_copy(update={"network": network}))

    @property
    def traits(self) -> dict[str, Array]:
        return self.covariates | self.surroundings


class Period(NamedTuple):
    """The days of a stand-in experiment, and of its pre-period."""

    last: dt.date
    days: int
    pre_days: int


class Past:
    """The days before the start, from which stand-in experiments are read. They share one graph.

    `sample` is the share of the clusters to use; by default all, if they fit in memory. Unless `daily`, only the
    looks that the last one and the middle one need are filled.
    """

    def __init__(
        self,
        experiment: Experiment,
        days: int | None,
        sample: float | None = None,
        *,
        daily: bool = True,
        with_blocks: bool = True,
    ) -> None:
        self.config, self.daily, self._experiment = experiment.config, daily, experiment
        last, self.available = _days_available(experiment)
        days = days or _usual_days(self.config, self.available)
        if days > self.available:
            raise ConfigError(f"--days: the outcomes have only {self.available} days before start_date")
        self.latest = Period(last, days, min(self.config.network.pre_days, self.available - days))
        """As like the real experiment as the days allow."""
        looks = len(self._looked_at(days, daily=daily))
        self._sample = sample or _share_that_fits(experiment.profile, looks * len(self.config.series))
        self._collected, self._chosen = _collect(experiment, self._sample)
        segments = (f"segment_{index}" for index in range(len(self.config.segments)))
        self._covariates = self._fetch(experiment.covariates.frame.drop(*segments))
        self._blocks = _read_blocks(experiment, self._collected) if with_blocks and self.config.blocks else None
        self._read: dict[tuple[Period, bool], History] = {}

    def read(self, period: Period, *, daily: bool) -> History:
        if (period, daily) not in self._read:
            self._read[period, daily] = self._history(period, daily=daily)
        return self._read[period, daily]

    def announce(self, period: Period) -> None:
        """Say which days the figures are for, and how they fall short of the real experiment's."""
        if period.pre_days < self.config.network.pre_days:
            log.warning("only %d days are left for the pre-experiment value; more would cut noise", period.pre_days)
        if any(part.days and part.days.first > period.days for part in self.config.series.values()):
            log.warning("the `days` of some metric begin after these %d, so it is 0 throughout", period.days)
        log.info("using the %d days through %s", period.days, period.last)

    def _looked_at(self, days: int, *, daily: bool) -> Sequence[int]:
        return (
            range(1, days + 1)
            if daily
            else sorted({each for last in (days, days // 2 or 1) for each in (self.config.fitting_day(last), last)})
        )

    def _history(self, period: Period, *, daily: bool) -> History:
        experiment, config, graph = self._experiment, self.config, self._collected.graph
        dates = days_between(period.last - dt.timedelta(period.days - 1), period.last)
        network = config.network.model_copy(update={"pre_days": period.pre_days})
        window = {"start_date": dates[0], "end_date": period.last, "phases": []}
        stand_in = config.model_copy(update=window | {"network": network})
        totals = _totals(experiment, stand_in, [dates[day - 1] for day in self._looked_at(period.days, daily=daily)])
        totals[-1].check_alone()
        pre = self._fetch(totals[-1].frame("pre")) if period.pre_days else {}
        filled = {own.date: self._look(own) | pre for own in totals}
        looks = [filled.get(date, {}) for date in dates]
        if not self._sample:
            return History(config, graph, looks, self._covariates, blocks=self._blocks)
        around = self._fetch(experiment.surroundings(totals[-1]).frame.drop("strength"))
        return History(
            _one_hop(config),
            graph,
            looks,
            self._covariates,
            graph.size / experiment.profile.units,
            around,
            blocks=self._blocks,
        )

    def _look(self, totals: Totals) -> dict[str, Array]:
        found = self._fetch(totals.frame("y"))
        for metric in (name for name, each in self.config.metrics.items() if each.quantile):
            rows = to_arrow(join_ids(totals.thresholds.values("y", metric), self._chosen, "unit_id", "semi"))
            first = self.config.parts[metric][0]
            found[f"units{first}"] = positions(rows["unit_id"], self._collected.unit_ids)
            found[f"values{first}"] = np.asarray(rows["value"])
        return found

    def _fetch(self, frame: DataFrame) -> dict[str, Array]:
        return align(to_arrow(join_ids(frame, self._chosen, "unit_id", "semi")), self._collected.unit_ids)


def read_history(
    experiment: Experiment, days: int | None, sample: float | None = None, *, daily: bool = True
) -> History:
    """The latest days as they were, whenever the edges were formed."""
    past = Past(experiment, days, sample, daily=daily)
    return past.read(past.latest, daily=daily)


def _read_blocks(experiment: Experiment, collected: Collected) -> tuple[Array, list[str]]:
    """The clusters that have none make one more."""
    assert experiment.config.blocks
    column, members = experiment.config.blocks.column, experiment.profile.frame.select("unit_id", "cluster_id")
    sources, config = tables_of_blocks(experiment.tables, column), experiment.config
    found = to_arrow(read_blocks(sources, column, members, config.start_date, by_unit=config.by_unit))
    rows = pc.index_in(collected.cluster_ids, found["cluster_id"].cast(pa.string()).combine_chunks())
    blocks = found["label"].take(rows).fill_null("").combine_chunks().dictionary_encode()
    return np.asarray(blocks.indices, np.int64), blocks.dictionary.to_pylist()


def _days_available(experiment: Experiment) -> tuple[dt.date, int]:
    """The last day with outcomes before the start, and the number of days from the first."""
    config = experiment.config
    series = {name: list(series_of(config, name).values()) for name in config.fact_tables}
    tables = [
        OutcomeTable(experiment.tables[name], series[name], config.timezone, None, config.start_date) for name in series
    ]
    earliest, last = extent(tables, before=config.start_date)
    if earliest is None or last is None or last < earliest:
        raise InputError(
            f"{', '.join(series)}: there are no rows before start_date, {config.start_date}, to plan from. "
            "It takes at least one day of them, and best as many as the experiment and its pre-period have"
        )
    return last, (last - earliest).days + 1


def _usual_days(config: Config, available: int) -> int:
    windows = [part.days for part in config.series.values() if part.days]
    enough = max([DEFAULT_DAYS, *(each.recent or min(each.last, each.first + DEFAULT_DAYS) for each in windows)])
    return min(available, config.planned_days or enough, enough)


def _totals(experiment: Experiment, stand_in: Config, dates: Sequence[dt.date]) -> list[Totals]:
    """Through each date, from one pass over each table."""
    tables, store, last = experiment.tables, experiment.store, dates[-1]
    triggers = triggers_of(stand_in, tables, store) if any(part.since for part in stand_in.series.values()) else None
    if triggers and triggers.through(last).isEmpty():
        log.warning("nobody triggered in those days, so `since: trigger` counts all rows")
        triggers = None
    every = [
        OutcomeRows.read(tables, name, stand_in, stand_in.start_date, Clocks(triggers)) for name in stand_in.fact_tables
    ]
    sums = {rows: sum_afresh([rows], dates, store) for rows in every}

    def through(date: dt.date) -> Totals:
        facts = {rows.name: Facts(rows, date, own) for rows, own in sums.items()}
        return Totals(stand_in, date, facts, experiment.profile.frame.select("unit_id"))

    return list(map(through, dates))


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
