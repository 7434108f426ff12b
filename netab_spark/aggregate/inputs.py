"""All that one experiment's sums on one date are made from."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.aggregate.analysis import Analysis
from netab_spark.config.fields import TRIGGERED
from netab_spark.experiment import Experiment
from netab_spark.inference.terms import Needs, Term, column
from netab_spark.inference.unit import GRAPH_TRAITS
from netab_spark.io.frames import join_ids
from netab_spark.kernel.exposure import Arms
from netab_spark.outcomes.predictions import Predictions
from netab_spark.outcomes.thresholds import Thresholds
from netab_spark.outcomes.totals import Totals
from netab_spark.units.lookup import LookupTable, new_name
from netab_spark.validation.contracts import Health


@dataclass(frozen=True, eq=False)
class Division:
    """Some segments that one job sums."""

    segments: Sequence[str]
    segmentations: Sequence[Term]
    """Each gives a unit its place among the segments, or -1."""
    thresholds: Thresholds | None = None
    """None where everyone's serve."""
    column: str | None = None
    """The covariate that divides the units, if they have thresholds of their own."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Inputs:
    experiment: Experiment
    analysis: Analysis
    totals: Totals | None = None
    """None during a burn-in."""
    predictions: Predictions | None = None
    unreadable: str | None = None
    """Why predictions are wanted, and there are none."""
    triggered: DataFrame | None = None
    contracts: list[Health] = field(default_factory=list)
    """Those that were judged on the way."""
    is_backfilled: bool = False
    """Whether the same job scores a later date of it."""

    @property
    def arms(self) -> Arms:
        design = self.experiment.design
        return Arms(self.experiment.exposure.level, design.chances, design.levels)

    def with_predictions(self, predictions: Predictions | None, unreadable: str | None = None) -> Inputs:
        analysis = replace(self.analysis, has_predictions=predictions is not None)
        return replace(self, analysis=analysis, predictions=predictions, unreadable=unreadable)

    @cached_property
    def trigger_lookup(self) -> LookupTable | None:
        return None if self.triggered is None else LookupTable(new_name("triggers"), self.triggered)

    @cached_property
    def traits(self) -> tuple[list[LookupTable], dict[str, Term]]:
        """The tables that say more about a unit, and the kernel's columns in terms of theirs."""
        experiment, covariates = self.experiment, self.experiment.covariates
        lookups = [LookupTable.of("covariates", covariates.stored)] if covariates.stored else []
        if self.analysis.has_second_hop:
            lookups.append(LookupTable.of("hop", experiment.second_hop))
        if self.trigger_lookup:
            lookups.append(self.trigger_lookup)
        if self.totals and self.analysis.needs(Needs.FIT):
            lookups.append(LookupTable.of("around", experiment.surroundings(self.totals)))
        around = [*GRAPH_TRAITS, *(f"near_{term.sql}" for term in self.analysis.unit.covariates)]
        around += [f"near_pre{index}" for index in range(len(experiment.config.series))]
        columns = {name: lookup.column(name) for lookup in lookups for name in lookup.frame.columns}
        columns = {name: term for name, term in columns.items() if name not in ("unit_id", "strength")}
        return lookups, dict.fromkeys(around, Term.of(0)) | columns

    @cached_property
    def divisions(self) -> list[Division]:
        """The first has `all`. A quantile is counted afresh for each way of dividing the units, so each is then a
        division of its own. Otherwise one has all the segments."""
        covariates, totals = self.experiment.covariates, self.totals
        columns = {name: f"segment_{index}" for index, name in enumerate(self.experiment.config.segments)}
        if not (totals and totals.levels and totals.has_quantiles):
            segments = [*covariates.segments, *([] if self.triggered is None else [TRIGGERED])]
            segmentations = [Term.of(0), *map(column, columns.values())]
            segmentations += [] if self.triggered is None else [column("triggered") * len(segments) - 1]
            return [Division(segments, segmentations)]
        divisions = [Division(covariates.segments[:1], [Term.of(0)])]
        for name, number in columns.items():
            segments = [label for label in covariates.segments[1:] if _column_of(label, columns) == name]
            first = covariates.segments.index(segments[0])
            placed = covariates.frame.selectExpr("unit_id", f"{number} - {first} AS segment")
            thresholds = totals.thresholds_of(join_ids(totals.levels, placed, "unit_id", "inner"), len(segments))
            divisions.append(Division(segments, [column(number) - first], thresholds, name))
        if self.triggered is not None:
            units = join_ids(totals.levels, self.triggered, "unit_id", "semi").withColumn("segment", F.lit(0))
            divisions.append(Division([TRIGGERED], [column("triggered") - 1], totals.thresholds_of(units)))
        return divisions


def _column_of(segment: str, columns: Iterable[str]) -> str:
    return max((name for name in columns if segment.startswith(f"{name}=")), key=len)


def outcomes_of(totals: Totals, index: int, thresholds: Thresholds | None = None) -> dict[str, Term]:
    """A series' `y`, `pre` and `near_pre`."""
    own = {prefix: totals.value(prefix, index, thresholds) for prefix in totals.config.prefixes}
    return own | ({"near_pre": column(f"near_pre{index}")} if "pre" in own else {})
