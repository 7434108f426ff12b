"""All that one experiment's sums on one date are made from."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from pyspark.sql import DataFrame

from netab_spark.experiment import Experiment
from netab_spark.graph.side import Side
from netab_spark.inference.compare import Plan
from netab_spark.inference.terms import Term, column, needs_fit
from netab_spark.inference.unit import GRAPH_TRAITS, Unit
from netab_spark.kernel.exposure import Arms
from netab_spark.outcomes.predictions import Predictions
from netab_spark.outcomes.totals import Totals
from netab_spark.tables.contracts.rules import Health


@dataclass(frozen=True, kw_only=True, eq=False)
class Inputs:
    experiment: Experiment
    date: dt.date
    unit: Unit
    plans: Mapping[str, Plan]
    primary: str
    totals: Totals | None = None
    """None during a burn-in."""
    predictions: Predictions | None = None
    unreadable: str | None = None
    """Why predictions are wanted, and there are none."""
    triggered: DataFrame | None = None
    contracts: list[Health] = field(default_factory=list)
    """Those that were judged on the way."""

    @property
    def arms(self) -> Arms:
        design = self.experiment.design
        return Arms(self.experiment.exposure.level, design.chances, design.levels)

    @cached_property
    def surroundings(self) -> Side | None:
        """They cost a few passes over the edges, so they are left out unless an estimator uses them."""
        terms = (term for plan in self.plans.values() for block in plan.blocks for term in block.left + block.right)
        if self.totals is None or not any(map(needs_fit, terms)):
            return None
        return Side.of("around", self.experiment.surroundings(self.totals))

    @cached_property
    def traits(self) -> tuple[list[Side], dict[str, Term]]:
        """The tables that say more about a unit, and the kernel's columns in terms of theirs."""
        experiment, covariates = self.experiment, self.experiment.covariates
        sides = [Side.of("covariates", covariates.stored)] if covariates.stored else []
        if experiment.design.hops == 2:
            sides.append(Side.of("hop", experiment.second_hop))
        if self.triggered is not None:
            sides.append(Side(f"triggers{id(self)}", self.triggered))
        sides += filter(None, [self.surroundings])
        around = [*GRAPH_TRAITS, *(f"near_{term.sql}" for term in self.unit.covariates)]
        around += [f"near_pre{index}" for index in range(len(experiment.config.series))]
        columns = {name: side.column(name) for side in sides for name in side.frame.columns}
        columns = {name: term for name, term in columns.items() if name not in ("unit_id", "strength")}
        return sides, dict.fromkeys(around, Term.of(0)) | columns


def outcomes_of(totals: Totals, index: int) -> dict[str, Term]:
    """A series' `y`, `pre` and `near_pre`."""
    own = {prefix: totals.value(prefix, index) for prefix in totals.prefixes}
    return own | ({"near_pre": column(f"near_pre{index}")} if "pre" in own else {})
