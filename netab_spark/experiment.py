"""One phase of an experiment: its tables, profile and exposure, each fetched once."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from pyspark.sql import DataFrame

from netab_spark.cache.entries import AsTable
from netab_spark.cache.keys import cached, fingerprint_of
from netab_spark.cache.store import Store, Stored
from netab_spark.config.model import Config
from netab_spark.config.phases import Phase
from netab_spark.config.schemes import Scheme
from netab_spark.errors import InputError
from netab_spark.fingerprint import digest
from netab_spark.graph.edges import Ties
from netab_spark.graph.profile import Profile, get_profile
from netab_spark.inference.unit import Design
from netab_spark.io.frames import join_ids
from netab_spark.io.sources.base import Source
from netab_spark.io.sources.find import Tables
from netab_spark.io.sources.own_clusters import Entered
from netab_spark.outcomes.fact_rows import Clocks, OutcomeRows
from netab_spark.outcomes.facts import Facts
from netab_spark.outcomes.running import slot_of, sum_dates
from netab_spark.outcomes.totals import Totals
from netab_spark.randomization.drawn import how_drawn
from netab_spark.units.assignments import Assignments, ClusterArms, get_arms
from netab_spark.units.covariates import Covariates, get_covariates, uses_covariates
from netab_spark.units.entries import Entries, EntryDays, entries_of
from netab_spark.units.exposed_profile import Exposure, get_exposure, get_row_indexes, get_second_hop
from netab_spark.units.groups import Labelled, read_groups
from netab_spark.units.labels import tables_of_blocks
from netab_spark.units.row_order import group_count, most_groups
from netab_spark.units.sketch import sketch_graph
from netab_spark.units.surroundings import get_communities, get_graph_traits, get_surroundings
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
    layer_mates: Sequence[Config] = ()
    """The other experiments of its layer that the same job scores."""
    saturated: Source | None = None
    """The clusters that drew saturations. The profile is then by unit, since friends in one cluster differ in arm."""
    has_wrong_totals: bool = False
    """Whether the audit of its prefix sums has failed in this run."""

    def on(self, date: dt.date) -> Experiment:
        """In the phase of this date, and with the units that have entered by then."""
        config, phase = self.config, self.config.phase_on(date)
        if config.saturations and not self.saturated:
            units = self.tables.with_clusters(self.tables.own_clusters("clusters"), by_unit=True)
            return replace(self, tables=units, saturated=self.tables["clusters"]).on(date)
        dated = self.dated if phase == self.phase else None
        if config.by_unit and not dated:
            dated = entries_of(config, phase, self.tables["assignments"], self.store)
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
        # Arms from release 0.1 have neither in their key, and their pinned table may be gone.
        read_as = filter(None, [profile.checksum, self.config.timezone != "UTC" and self.config.timezone])
        assignments = Assignments(source, profile.frame, digest([*tables, *read_as]) if all(tables) else None)
        arms = get_arms(assignments, self.config, self.phase, self.store, f"{self.slot}/arms", self.through)
        return arms if self.planned.is_independent else replace(arms, laid_out=self._laid_out(arms))

    @property
    def scheme(self) -> Scheme:
        return self.arms.drawn.scheme if self.arms.drawn else self.planned

    @cached_property
    def planned(self) -> Scheme:
        """If the population is just those who got an arm, only the chances' ratios are known."""
        is_whole = not self.config.by_unit or self.tables.lists_unassigned
        return self.phase.scheme if is_whole else self.phase.scheme.among_assigned()

    def _laid_out(self, arms: ClusterArms) -> Stored:
        config, scheme, tables, phase = self.config, self.planned, self.tables, self.phase
        if self.saturated:
            dated = entries_of(config, phase, tables["assignments"], self.store)
            tables = tables.with_clusters(self.saturated)
            if dated and dated.are_spread(phase.first_scored + dt.timedelta(1), phase.last):
                raise InputError(
                    "saturations: the assignments have units that enter during the phase, which takes "
                    "`randomized_by: unit`. List each cluster's units from the start, with no dates"
                )
        blocks = tables_of_blocks(tables, scheme.block_column) if scheme.block_column else []
        labelled = Labelled(
            blocks, self.saturated and tables["assignments"], self.saturated, config.timezone, self.grows
        )
        inputs = labelled, self.profile, arms, scheme, phase.start, most_groups(len(self.covariates.segments))
        return cached(self.store, f"{self.slot}/groups", AsTable, read_groups, *inputs, version=1)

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
        drawn = self.arms.drawn
        return drawn.strata.groups if drawn else group_count(self.arms.clusters, len(self.covariates.segments))

    @cached_property
    def row_indexes(self) -> Stored:
        return get_row_indexes(self.profile, self.store, by_unit=self.config.units_draw)

    @cached_property
    def graph_sketch(self) -> dict[str, str]:
        return sketch_graph(self.profile, self.store)

    @cached_property
    def exposure(self) -> Exposure:
        kinds = len(self.scheme.chances_by_kind)
        return get_exposure(
            self.profile, self.row_indexes, self.arms, self.groups, self.store, self.slot, self.entry_days, kinds
        )

    @property
    def entry_days(self) -> EntryDays | None:
        return EntryDays(self.entries, self.phase.first_scored, self.through) if self.entries and self.through else None

    @cached_property
    def second_hop(self) -> Stored:
        return get_second_hop(self.profile, self.arms, self.scheme, self.store, self.slot)

    @cached_property
    def graph_traits(self) -> Stored:
        return get_graph_traits(self.profile, self.store)

    @cached_property
    def communities(self) -> Stored:
        return get_communities(self.profile, self.store)

    def surroundings(self, totals: Totals) -> Stored:
        averaged = list(filter(None, [self.covariates.averaged, totals.before]))
        return get_surroundings(self.profile, averaged, self.store) if averaged else self.graph_traits

    @property
    def grows(self) -> bool:
        """Whether the assignments are meant to gain units by the day."""
        return bool(self.entries or (self.dated and self.dated.is_log))

    @property
    def has_same_units(self) -> bool:
        """Whether each day's totals are wanted by the kernel alone, and for the same units."""
        return not (self.grows or self.config.network.newcomers or self.config.network.train.enabled)

    @property
    def everyone(self) -> DataFrame:
        """The weighted profile with each unit's `level`, `group` and covariates, for the jobs that do not score."""
        arms = self.arms.grouped(self.groups).select("cluster_id", "level", "group")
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

    def summed(self, date: dt.date) -> dict[str, Facts]:
        """The running sums of each fact table, brought up to this date. They need no profile."""

        def own(rows: OutcomeRows) -> Facts:
            slot = f"experiments/{self.config.key}/{slot_of(rows.name)}"
            summed = sum_dates(
                [rows],
                [date],
                self.store,
                slot,
                has_same_units=self.has_same_units,
                has_wrong_totals=self.has_wrong_totals,
            )
            return Facts(rows, date, summed)

        shared = {name: facts.through(date) for name, facts in self.shared.items()}
        return {name: shared.get(name) or own(rows) for name, rows in self.facts.items()}

    def totals(self, date: dt.date, summed: Mapping[str, Facts] | None = None) -> Totals:
        levels = self.profile.frame.join(self.arms.frame, "cluster_id", "inner").select("unit_id", "level")
        return Totals(self.config, date, summed or self.summed(date), self.profile.frame.select("unit_id"), levels)

    @cached_property
    def design(self) -> Design:
        has_outsiders = self.profile.has_dangling or self.entries is not None
        return Design(
            **how_drawn(self.scheme, self.arms.drawn),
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
        graph = ["edges"] if self.config.units_draw else ["clusters", "edges"]
        of_graph = [row for table in graph for row in enforce(table, self.profile.stored.facts[table])]
        return [*of_graph, *self.arms.health(), *of_covariates]
