"""One phase of an experiment: its tables, profile and exposure, each fetched once."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass, replace
from functools import cached_property

from netab_spark.config.model import Config
from netab_spark.config.phases import Phase
from netab_spark.graph.assignments import ClusterArms, get_arms
from netab_spark.graph.edges import Ties
from netab_spark.graph.exposure import UNIT_SETS, Exposure, get_exposure
from netab_spark.graph.profile import Profile, get_profile
from netab_spark.inference.compare import Count, Counts
from netab_spark.inference.unit import Design
from netab_spark.outcomes.rows import OutcomeRows
from netab_spark.outcomes.running import Sums
from netab_spark.outcomes.totals import Totals, finished, get_totals
from netab_spark.tables.contracts.rules import Health
from netab_spark.tables.sources.find import Tables
from netab_spark.tables.store.store import Store


@dataclass(frozen=True)
class SharedSums:
    """An experiment's part of the sums that were made for several."""

    date: dt.date
    rows: OutcomeRows
    sums: Sums


@dataclass(frozen=True)
class Experiment:
    config: Config
    tables: Tables
    store: Store
    phase: Phase
    publishing: bool = False
    shared: SharedSums | None = None

    def on(self, date: dt.date) -> Experiment:
        """In the phase of this date."""
        phase = self.config.phase_on(date)
        return self if phase == self.phase else replace(self, phase=phase)

    @property
    def slot(self) -> str:
        """The phase's place in the store."""
        return f"experiments/{self.config.key}" + (f"/phase{self.phase.number}" if self.phase.number > 1 else "")

    @cached_property
    def profile(self) -> Profile:
        return get_profile(self.tables, self.store, Ties.of(self.config))

    @cached_property
    def arms(self) -> ClusterArms:
        source, profile = self.tables["assignments"], self.profile
        slot, made_from = f"{self.slot}/arms", profile.inputs["clusters"]
        return get_arms(source, self.config, self.phase, profile.frame, self.store, slot=slot, made_from=made_from)

    @cached_property
    def exposure(self) -> Exposure:
        return get_exposure(self.config, self.tables, self.profile, self.arms, self.store, self.slot)

    @cached_property
    def outcomes(self) -> OutcomeRows:
        return OutcomeRows.read(
            self.tables["outcomes"], self.config, self.config.network.pre_days, self.phase.first_scored
        )

    def totals(self, date: dt.date) -> Totals:
        if self.shared is not None and self.shared.date == date:
            return finished(self.shared.rows, date, self.exposure.everyone, self.shared.sums)
        return get_totals(self.outcomes, date, self.exposure.everyone, self.store)

    @cached_property
    def design(self) -> Design:
        arms = self.phase.arms
        return Design(
            arms=tuple(arms),
            chances=tuple(arms.values()),
            has_unassigned=bool(self.exposure.census(0, len(arms))) or self.profile.has_dangling,
            hops=self.config.network.hops,
            covariates=len(self.exposure.features),
            degree_quartiles=self.profile.degree_quartiles,
            has_isolated=0 in self.profile.degrees(),
        )

    def health(self) -> list[Health]:
        """The contracts of the tables that make the design."""
        return [*self.profile.health(), *self.arms.health(), *self.exposure.health()]

    def counts(self, segment: int, exposure: Exposure | None = None) -> Counts:
        exposure = exposure or self.exposure
        levels = [exposure.census(segment, level) for level in range(len(self.phase.arms) + 1)]
        counts = {
            name: [
                Count(*(level.get(f"{name}_{measure}", 0) for measure in ("units", "clusters", "groups")))
                for level in levels
            ]
            for name in UNIT_SETS
        }
        units, clusters = (sum(getattr(count, measure) for count in counts["arm"]) for measure in ("units", "clusters"))
        counts["population"] = [Count(units, clusters, min(clusters, exposure.groups))] * len(levels)
        return {name: by_level[:-1] for name, by_level in counts.items()}
