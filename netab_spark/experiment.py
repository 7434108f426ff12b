"""One phase of an experiment: its tables, profile and exposure, each fetched once."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from pyspark.sql import DataFrame

from netab_spark.cache.keys import fingerprint_of
from netab_spark.cache.store import Store, Stored
from netab_spark.config.model import Config
from netab_spark.config.phases import Phase
from netab_spark.fingerprint import digest
from netab_spark.graph.edges import Ties
from netab_spark.graph.profile import Profile, get_profile
from netab_spark.inference.unit import Design, among_assigned
from netab_spark.io.frames import join_ids
from netab_spark.io.sources.find import Tables
from netab_spark.io.sources.own_clusters import Entered
from netab_spark.outcomes.fact_rows import Clocks, OutcomeRows
from netab_spark.outcomes.facts import Facts
from netab_spark.outcomes.running import Summing, slot_of
from netab_spark.outcomes.totals import Totals
from netab_spark.units.assignments import Assignments, ClusterArms, get_arms
from netab_spark.units.covariates import Covariates, get_covariates, uses_covariates
from netab_spark.units.entries import Entries, EntryDays, entries_of
from netab_spark.units.exposed_profile import Exposure, get_exposure, get_second_hop
from netab_spark.units.row_order import group_count
from netab_spark.units.surroundings import get_surroundings
from netab_spark.units.triggers import Triggers, triggers_of
from netab_spark.validation.contracts import Health, enforce

READ_EACH_RUN = 1_000_000


@dataclass(frozen=True)
class Experiment:
    config: Config
    tables: Tables
    store: Store
    phase: Phase
    publishing: bool = False
    shared: Mapping[str, Facts] = field(default_factory=dict)
    """Its part of the sums that were made for several experiments, or for several dates."""
    dated: Entries | None = None
    """Of a test by unit whose assignments have dates. Its population then depends on the day."""
    through: dt.date | None = None
    """The last day of the rows of those assignments that count."""
    entries: Entries | None = None
    """The same as `dated`, if units enter during the scored days."""

    def on(self, date: dt.date) -> Experiment:
        """In the phase of this date, and with the units that have entered by then."""
        config, phase = self.config, self.config.phase_on(date)
        dated = self.dated or (entries_of(config, self.tables["assignments"], self.store) if config.by_unit else None)
        through = dated and dated.last_change(date)
        if (phase, through) == (self.phase, self.through):
            return self
        if not (dated and through):
            return replace(self, phase=phase)
        entries = dated if dated.are_spread(phase.first_scored, date) else None
        # Beside a log, or where every unit gets an arm, one that is not listed has yet to enter.
        has_unassigned = sum(phase.arms.values()) < 1 - 1e-9 and not (entries or dated.is_log)
        parts = ["assignments", *["units"] * (has_unassigned and "units" in self.tables)]
        population = Entered([self.tables[name] for name in parts], dated.through(through), dated.fingerprint(through))
        tables = self.tables.with_clusters(population, by_unit=True)
        return replace(self, tables=tables, phase=phase, dated=dated, through=through, entries=entries)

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
        # Assignments of a modest size are read on every run, whatever their metadata says.
        is_read = not source.pinned_table() and (profile.units <= READ_EACH_RUN or not source.open().has("unit_id"))
        tables = [profile.inputs["clusters"], source.content if is_read else self.inputs["assignments"]]
        assignments = Assignments(source, profile.frame, digest(tables) if all(tables) else None)
        return get_arms(assignments, self.config, self.phase, self.store, f"{self.slot}/arms", self.through)

    @cached_property
    def covariates(self) -> Covariates:
        return get_covariates(self.config, self.tables, self.profile, self.store)

    @cached_property
    def inputs(self) -> dict[str, str | None]:
        """The fingerprints of the tables that make the design."""
        names = ["assignments", *(["covariates"] if uses_covariates(self.config, self.tables) else [])]
        return self.profile.inputs | {name: fingerprint_of(self.tables[name], self.store) for name in names}

    @property
    def groups(self) -> int:
        return group_count(self.arms.clusters, len(self.covariates.segments))

    @cached_property
    def exposure(self) -> Exposure:
        return get_exposure(self.profile, self.arms, self.groups, self.store, self.slot, self.entry_days)

    @property
    def entry_days(self) -> EntryDays | None:
        return EntryDays(self.entries, self.phase.first_scored, self.through) if self.entries and self.through else None

    @cached_property
    def second_hop(self) -> Stored:
        return get_second_hop(self.profile, self.arms, self.store, self.slot)

    def surroundings(self, totals: Totals) -> Stored:
        return get_surroundings(self.profile, list(filter(None, [self.covariates.averaged, totals.before])), self.store)

    @property
    def grows(self) -> bool:
        """Whether the assignments are meant to gain units by the day."""
        return bool(self.entries or (self.dated and self.dated.is_log))

    @property
    def everyone(self) -> DataFrame:
        """The weighted profile with each unit's `level`, `group` and covariates, for the jobs that do not score."""
        arms = self.arms.frame.selectExpr("cluster_id", "level", f"number % {self.groups} AS `group`")
        units = self.profile.weighted.drop("touched", "ties").join(arms, "cluster_id", "inner")
        return join_ids(units, self.covariates.frame, "unit_id", "inner") if self.covariates.features else units

    @cached_property
    def triggers(self) -> Triggers | None:
        return triggers_of(self.config, self.tables, self.store)

    @property
    def clocks(self) -> Clocks:
        return Clocks(self.triggers, self.entries)

    @cached_property
    def facts(self) -> dict[str, OutcomeRows]:
        def read(name: str) -> OutcomeRows:
            return OutcomeRows.read(self.tables, name, self.config, self.phase.first_scored, self.clocks)

        return {name: self.shared[name].rows if name in self.shared else read(name) for name in self.config.fact_tables}

    def totals(self, date: dt.date) -> Totals:
        """From the running sums, which are brought up to this date."""

        def own(rows: OutcomeRows) -> Facts:
            slot = f"experiments/{self.config.key}/{slot_of(rows.name)}"
            return Facts(rows, date, Summing([rows], date).running(self.store, slot)[rows])

        shared = {name: facts.through(date) for name, facts in self.shared.items()}
        facts = {name: shared.get(name) or own(rows) for name, rows in self.facts.items()}
        levels = self.profile.frame.join(self.arms.frame, "cluster_id", "inner").select("unit_id", "level")
        return Totals(self.config, date, facts, self.profile.frame.select("unit_id"), levels)

    @cached_property
    def design(self) -> Design:
        arms, has_outsiders = self.phase.arms, self.profile.has_dangling or self.entries is not None
        if self.config.by_unit and not self.tables.lists_unassigned:
            # The population is just those who get an arm, so only the chances' ratios are known.
            arms = {arm: chance * self.arms.share_assigned for arm, chance in among_assigned(arms).items()}
        return Design(
            arms=tuple(arms),
            chances=tuple(arms.values()),
            has_unassigned=self.arms.share_assigned < 1 or has_outsiders,
            hops=self.config.network.hops,
            covariates=len(self.covariates.features),
            degree_quartiles=self.profile.degree_quartiles,
            has_isolated=0 in self.profile.degrees(),
            has_outsiders=has_outsiders,
            has_no_interior=self.arms.clusters == self.profile.units and any(self.profile.degrees()),
        )

    def health(self) -> list[Health]:
        """The contracts of the tables that make the design."""
        of_covariates = enforce("covariates", self.covariates.evidence) if self.covariates.evidence else []
        graph = ["edges"] if self.config.by_unit else ["clusters", "edges"]
        of_graph = [row for table in graph for row in enforce(table, self.profile.stored.facts[table])]
        return [*of_graph, *self.arms.health(), *of_covariates]
