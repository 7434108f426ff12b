"""An experiment's config."""

from __future__ import annotations

import datetime as dt
import hashlib
import re
from collections.abc import Iterable
from typing import Any, Literal

from pydantic import Field, model_validator

from netab_spark.config.fields import (
    MAX_DAYS,
    MAX_METRICS,
    MAX_SEGMENT_COLUMNS,
    MAX_SERIES_BY_SEGMENTS,
    Chances,
    Date,
    Name,
    Section,
    Text,
    Zone,
)
from netab_spark.config.metrics import THRESHOLDS, Metric, Series
from netab_spark.config.phases import Phase, Step, lay_out
from netab_spark.config.schemes import SATURATION, Blocks, Layer, Saturations
from netab_spark.config.tables import NO_CLUSTERS, OWN_TABLES, Expectation, Output, TableSpecs
from netab_spark.config.windows import Window
from netab_spark.errors import ConfigError, suggest

BY_UNIT = ("dim", "dim_reg", "exposure_reg")
"""The default estimators of a test by unit."""


class Training(Section):
    enabled: bool = False
    """Whether `netab scorecard` trains before it scores."""
    model: Literal["default", "paper", "paper-relu"] = "default"
    units: Literal["all", "boundary"] = "all"
    """Whose outcomes the model is fitted to."""
    seed: int = Field(default=0, ge=0, lt=2**31)
    max_units: int = Field(default=1_000_000, ge=100)
    """A larger population is sampled for the fit. Every unit still gets a prediction."""


class Network(Section):
    enabled: bool = False
    """When false, the scheduled job passes over this experiment."""
    estimators: list[Name] = Field(default=["dim", "hajek", "cae", "mii", "amii_reg"], min_length=1, max_length=100)
    primary: Name | None = None
    """The estimator that gives the verdict."""
    hops: int = Field(default=1, ge=1, le=2)
    """How far the built-in regression looks."""
    covariates: list[Text] | None = None
    """The columns of `tables.covariates` that the models use; all by default."""
    pre_days: int = Field(default=0, ge=0, le=365)
    """The days before the start over which each metric's pre-experiment value is summed."""
    edge_weight: Text | None = None
    """The column of `tables.edges` that holds each tie's weight."""
    influence: Literal["both", "src_on_dst", "dst_on_src"] = "both"
    """Which end of an edge influences the other."""
    newcomers: bool = False
    """Whether the units that `tables.assignments` lists and `tables.clusters` lacks are scored, as a segment."""
    train: Training = Training()

    @model_validator(mode="after")
    def _consistent(self) -> Network:
        if len(set(self.estimators)) < len(self.estimators):
            raise ValueError("`estimators` names an estimator twice")
        if self.primary is not None and self.primary not in self.estimators:
            raise ValueError(
                f"`primary` is {self.primary!r}, which is not enabled. {suggest(self.primary, self.estimators)}"
            )
        return self


class DecisionRule(Section):
    alpha: float = Field(default=0.05, gt=0, lt=0.5)
    correction: Literal["holm", "bh", "none"] = "holm"
    """The correction across metrics and arms that the verdict uses."""
    sequential: bool = True
    """Whether the verdict allows for a look on every day."""
    schedule: Literal["even", "late"] = "even"
    """How the daily looks share alpha. `late` keeps most of it for `end_date`."""
    segment: Name = "all"
    """The segment that gets the verdict."""


class Config(Section):
    """A netab experiment."""

    experiment: Name
    start_date: Date
    end_date: Date | None = None
    timezone: Zone = "UTC"
    """Turns timestamps into dates."""
    randomized_by: Literal["cluster", "unit"] = "cluster"
    """What drew an arm. A test by unit has no `tables.clusters`."""
    control: Name
    arms: Chances = Field(default_factory=dict)
    """The chance of each arm."""
    saturations: Saturations = Field(default_factory=dict)
    """In place of `arms`: each cluster drew one of these, and its units then drew their arms."""
    blocks: Blocks | None = None
    """Arms, or saturations, were drawn within each block, in fixed numbers."""
    layer: Layer | None = None
    """This experiment's slice of the clusters, or units. The chances are those within it."""
    phases: list[Step] = Field(default_factory=list, max_length=100)
    """The later steps of a ramp."""
    salt: Text | None = None
    """What `netab assign` hashes with the cluster id; the experiment's name by default."""
    tables: TableSpecs = TableSpecs()
    metrics: dict[Name, Metric] = Field(min_length=1, max_length=MAX_METRICS)
    segments: list[Name] = Field(default_factory=list, max_length=MAX_SEGMENT_COLUMNS)
    """Columns of `tables.covariates`."""
    network: Network = Network()
    decision: DecisionRule = DecisionRule()
    allow_empty_days: bool = False
    allow_uneven_arms: bool = False
    """Whether the treatment is meant to change how many units have rows. `rows_by_arm` then only warns."""
    refuse_unusual_days: bool = False
    """Whether a day that is unusual or broken stops the run, so that nothing is published."""
    accept_days: list[Date] = Field(default_factory=list, max_length=MAX_DAYS)
    """The days that look broken, in any table, and truly were so."""
    accept_design: Text | list[Text] | None = None
    """The code that `design_changed` or `rule_changed` gave for a change that was made on purpose, or several."""
    expectations: list[Expectation] = Field(default_factory=list, max_length=1000)
    output: Output | None = None
    store: Text | None = None
    """The folder for profiles, arms and running totals; inside `output` by default."""
    defaults: Text | None = None
    """A YAML file of shared settings, which this file overrides."""

    @classmethod
    def _expand(cls, data: Any) -> Any:
        units_draw = isinstance(data, dict) and (data.get("randomized_by") == "unit" or data.get("saturations"))
        if units_draw and isinstance(data.get("network", {}), dict):
            return data | {"network": {"estimators": list(BY_UNIT), **data.get("network", {})}}
        return data

    @model_validator(mode="after")
    def _consistent(self) -> Config:
        if self.by_unit and self.tables.clusters:
            raise ValueError(NO_CLUSTERS)
        if self.by_unit and self.saturations:
            raise ValueError(
                "saturations: clusters draw them, so remove `randomized_by: unit`, and give tables.clusters"
            )
        if self.units_draw and self.tables.current_edges:
            raise ValueError(
                "tables.current_edges: it shows whether arms still follow friendships, and here units draw"
            )
        if self.units_draw and self.network.newcomers:
            raise ValueError("network.newcomers: where units draw their own arms, each listed one is in the population")
        if self.saturations and SATURATION in self.segments:
            raise ValueError(f"segments: each {SATURATION} is a segment already")
        if self.end_date and not 0 <= (self.end_date - self.start_date).days < MAX_DAYS:
            raise ValueError(f"end_date: must be on or after start_date, and within {MAX_DAYS} days of it")
        timeline = self.timeline
        if self.network.newcomers and any(phase.scheme.has_unequal_chances for phase in timeline):
            raise ValueError("network.newcomers: they are in no block, so `blocks.arms` leaves their chances unknown")
        if self.decision.schedule == "late" and self.end_date is None:
            raise ValueError("decision.schedule: `late` keeps alpha for the last day, so it needs an end_date")
        if len({name.lower() for name in self.segments}) < len(self.segments):
            raise ValueError("segments: a column is named twice")
        series = sum(len(metric.series(name)) for name, metric in self.metrics.items())
        if series > MAX_SERIES_BY_SEGMENTS:
            raise ValueError(
                f"metrics: these make {series:,} series, as a quantile counts {THRESHOLDS + 1} times and a ratio "
                f"twice; the limit is {MAX_SERIES_BY_SEGMENTS:,}"
            )
        if len(self.series) < series:
            raise ValueError(
                "metrics: names such as `<ratio>.numerator` and `<quantile>.values` belong to those metrics"
            )
        for name, metric in self.metrics.items():
            for part in metric.series(name).values():
                if part.table in OWN_TABLES and part.table != "outcomes":
                    raise ValueError(f"metrics.{name}.table: {part.table} is no table of facts")
                if part.days:
                    self._require_window_to_close(name, part.days)
        known = self.table_names
        for index, table in enumerate(each.table for each in self.expectations):
            if table not in known:
                raise ValueError(f"expectations.{index}.table: {table!r} is not valid here. {suggest(table, known)}")
        return self

    def _require_window_to_close(self, metric: str, window: Window) -> None:
        phase, day = self.timeline[-1], self.metrics[metric].whole_on(window) or window.first
        if day > (days := (phase.last - phase.first_scored).days + 1):
            whose = "the last phase's" if self.phases else "the experiment's"
            raise ValueError(
                f"metrics.{metric}.days: day {day} is after end_date, which is {whose} day {days}. "
                "Shorten the window, or end later"
            )

    @property
    def accepted_codes(self) -> list[str]:
        return [self.accept_design] if isinstance(self.accept_design, str) else self.accept_design or []

    def accepted_days(self, table: str) -> set[dt.date]:
        spec = self.tables.given.get(table)
        return {*self.accept_days, *((spec and spec.accept_days) or ())}

    @property
    def by_unit(self) -> bool:
        return self.randomized_by == "unit"

    @property
    def units_draw(self) -> bool:
        """Whether the units of a cluster may have different arms."""
        return self.by_unit or bool(self.saturations)

    @property
    def timeline(self) -> list[Phase]:
        first = Step.model_construct(start=self.start_date, arms=self.arms, saturations=self.saturations)
        return lay_out([first, *self.phases], self.control, self.end_date, self.blocks, self.layer)

    def phase_on(self, date: dt.date) -> Phase:
        self.day_number(date)
        return next(phase for phase in self.timeline if date <= phase.last)

    @property
    def series(self) -> dict[str, Series]:
        return {key: part for name, metric in self.metrics.items() for key, part in metric.series(name).items()}

    @property
    def prefixes(self) -> tuple[str, ...]:
        """Of each series' values: during the experiment, and before it if there is a pre-period."""
        return ("y", "pre") if self.network.pre_days else ("y",)

    @property
    def checked_series(self) -> dict[int, str]:
        """By place, those that the health checks look at: of a quantile's thresholds, only the middle one."""
        steps = {name: getattr(part, "step", None) for name, part in self.series.items()}
        return {index: name for index, name in enumerate(steps) if steps[name] in (None, THRESHOLDS // 2)}

    @property
    def fact_tables(self) -> list[str]:
        """Those that some metric reads."""
        return list(dict.fromkeys(part.table for part in self.series.values()))

    @property
    def table_names(self) -> list[str]:
        return [*(name for name in OWN_TABLES if name != "output"), *self.tables.facts, *self.fact_tables]

    def fitting_day(self, day: int) -> int:
        """Baselines are fitted on a metric's first day and its seventh. This is the last such day through this one."""
        days = [1, 7]
        for part in self.series.values():
            if own := part.own_window(has_entries=False):
                days += [own.wait + 1, own.wait + 7]
            elif part.days:
                days += [part.days.first, min(part.days.first + 6, part.days.last)]
        return max(each for each in days if each <= day)

    @property
    def parts(self) -> dict[str, list[int]]:
        """For each metric, the places of its series."""
        places = {name: index for index, name in enumerate(self.series)}
        return {name: [places[key] for key in metric.series(name)] for name, metric in self.metrics.items()}

    def metrics_of(self, series: Iterable[int]) -> tuple[str, ...]:
        """Those that are made from the series in these places."""
        places = set(series)
        return tuple(name for name, own in self.parts.items() if places.intersection(own))

    def metric_of(self, series: int) -> str:
        return self.metrics_of([series])[0]

    def label_of(self, series: int) -> str:
        """Its name in a sentence."""
        name, metric = list(self.series)[series], self.metric_of(series)
        part = name.removeprefix(metric).lstrip(".")
        if part == "values":
            return f"{metric}'s number of values"
        return f"{metric}'s {part}" if part in ("numerator", "denominator") else metric

    @property
    def key(self) -> str:
        """The experiment's name in a form that is safe in paths and SQL, and still unique."""
        digest = hashlib.sha256(self.experiment.encode()).hexdigest()[:12]
        return f"{re.sub('[^a-z0-9]+', '_', self.experiment.lower()).strip('_')[:40] or 'x'}-{digest}"

    @property
    def published_as(self) -> tuple[str, Output | None]:
        """No two experiments of one job have the same."""
        return self.experiment, self.output

    @property
    def planned_days(self) -> int | None:
        return (self.end_date - self.start_date).days + 1 if self.end_date else None

    @property
    def uses_catalog(self) -> bool:
        return any(spec.table for spec in self.tables.given.values()) or bool(self.output and self.output.database)

    def is_due(self, date: dt.date) -> bool:
        """Whether the scheduled job scores it on this date."""
        return self.network.enabled and self.start_date <= date <= (self.end_date or date)

    def day_number(self, date: dt.date) -> int:
        """1 on the start date. Raises for a date outside the experiment."""
        day = (date - self.start_date).days + 1
        if day < 1:
            raise ConfigError(f"{date} is before start_date, {self.start_date}")
        if self.end_date and date > self.end_date:
            raise ConfigError(f"{date} is after end_date, {self.end_date}")
        if day > MAX_DAYS:
            raise ConfigError(f"{date} is more than {MAX_DAYS} days after start_date, {self.start_date}")
        return day
