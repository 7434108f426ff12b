"""All that one experiment's sums on one date are made from."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from pyspark.sql import DataFrame

from netab_spark.aggregate.analysis import Analysis
from netab_spark.aggregate.cohorts import Cohort
from netab_spark.config.fields import MAX_ARMS
from netab_spark.config.schemes import SATURATION
from netab_spark.config.windows import WHOLE
from netab_spark.experiment import Experiment
from netab_spark.inference.communities import COMMUNITY
from netab_spark.inference.terms import Needs, Term, column
from netab_spark.inference.unit import GRAPH_TRAITS
from netab_spark.kernel.entry import PRESENCE
from netab_spark.kernel.exposure import Arms
from netab_spark.outcomes.predictions import Predictions
from netab_spark.outcomes.thresholds import Thresholds
from netab_spark.outcomes.totals import Totals
from netab_spark.units.lookup import LookupTable, new_name
from netab_spark.validation.contracts import Health

SECOND_HOP_SHARES = {f"{name}2_{arm}" for name in ("share", "expected") for arm in range(MAX_ARMS)}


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
        design, exposure, scheme = self.experiment.design, self.experiment.exposure, self.experiment.scheme
        by_kind = None if exposure.kind is None else np.array(scheme.chances_by_kind)
        return Arms(exposure.level, design.chances, design.levels, exposure.entry, exposure.kind, by_kind)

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
        if experiment.scheme.is_two_stage:
            kinds = experiment.arms.grouped(experiment.groups).selectExpr(
                "cluster_id AS unit_id", f"kind AS {SATURATION}"
            )
            lookups.append(LookupTable(new_name("saturations"), kinds))
        if self.trigger_lookup:
            lookups.append(self.trigger_lookup)
        if experiment.entry_days and self.totals:
            lookups.append(LookupTable(new_name("entries"), experiment.entry_days.frame))
        if self.totals and self.analysis.needs(Needs.FIT):
            lookups.append(LookupTable.of("around", experiment.surroundings(self.totals)))
        if self.analysis.has_communities:
            lookups.append(LookupTable.of("communities", experiment.communities))
        around = [*GRAPH_TRAITS, COMMUNITY, *(f"near_{term.sql}" for term in self.analysis.unit.covariates)]
        around += [f"near_pre{index}" for index in range(len(experiment.config.series))]
        columns = {name: lookup.column(name) for lookup in lookups for name in lookup.frame.columns}
        columns = {name: term for name, term in columns.items() if name not in ("unit_id", "strength")}
        return lookups, dict.fromkeys(around, Term.of(0)) | columns

    def traits_over(self, cohort: Cohort) -> dict[str, Term]:
        """The kernel's columns, for the cohort's days."""
        traits = self.traits[1]
        if cohort.log_stay is None:
            return traits
        second_hop = {name: term * PRESENCE for name, term in traits.items() if name in SECOND_HOP_SHARES}
        return traits | second_hop | {self.analysis.unit.covariates[-1].sql: cohort.log_stay}


def outcomes_of(
    totals: Totals, index: int, thresholds: Thresholds | None = None, period: str = WHOLE
) -> dict[str, Term]:
    """A series' `y`, `pre` and `near_pre`."""
    own = {"y": totals.value(period, index, thresholds)}
    if "pre" not in totals.config.prefixes:
        return own
    return own | {"pre": totals.value("pre", index, thresholds), "near_pre": column(f"near_pre{index}")}
