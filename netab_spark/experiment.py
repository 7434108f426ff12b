"""One experiment's tables, profile and exposure, each fetched once."""

from __future__ import annotations

from functools import cached_property

from netab_spark.config.model import Config
from netab_spark.graph.exposure import UNIT_SETS, Exposure, get_exposure
from netab_spark.graph.profile import Profile, get_profile
from netab_spark.inference.compare import Count, Counts
from netab_spark.inference.unit import Design
from netab_spark.outcomes.rows import OutcomeRows
from netab_spark.tables.reader import Tables
from netab_spark.tables.store import Store


class Experiment:
    def __init__(self, config: Config, tables: Tables, store: Store, *, publishing: bool = False) -> None:
        self.config, self.tables, self.store, self.publishing = config, tables, store, publishing

    @cached_property
    def profile(self) -> Profile:
        return get_profile(self.tables, self.store)

    @cached_property
    def exposure(self) -> Exposure:
        return get_exposure(self.config, self.tables, self.profile, self.store)

    @cached_property
    def outcomes(self) -> OutcomeRows:
        return OutcomeRows(self.tables["outcomes"], self.config, pre_days=self.config.network.pre_days)

    @cached_property
    def design(self) -> Design:
        arms = self.config.ordered_arms
        return Design(
            arms=tuple(arms),
            chances=tuple(arms.values()),
            has_unassigned=bool(self.exposure.census(0, len(arms)) or self.profile.stored.facts["edges"]["dangling"]),
            hops=self.config.network.hops,
            covariates=len(self.exposure.features),
            degree_quartiles=self.profile.degree_quartiles,
        )

    def counts(self, segment: int) -> Counts:
        levels = [self.exposure.census(segment, level) for level in range(len(self.config.arms) + 1)]
        counts = {
            name: [
                Count(*(level.get(f"{name}_{measure}", 0) for measure in ("units", "clusters", "groups")))
                for level in levels
            ]
            for name in UNIT_SETS
        }
        units, clusters = (sum(getattr(count, measure) for count in counts["arm"]) for measure in ("units", "clusters"))
        counts["population"] = [Count(units, clusters, min(clusters, self.exposure.groups))] * len(levels)
        return {name: by_level[:-1] for name, by_level in counts.items()}
