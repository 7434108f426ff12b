"""What is to be estimated of one experiment on one date. All of it is known before any sum."""

from __future__ import annotations

import datetime as dt
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from netab_spark.config.fields import MAX_SERIES_BY_SEGMENTS, NEWCOMERS, TRIGGERED
from netab_spark.config.model import Config
from netab_spark.config.phases import Phase
from netab_spark.config.schemes import SATURATION
from netab_spark.config.windows import WHOLE
from netab_spark.errors import ConfigError, suggest
from netab_spark.inference.compare import Plan, make_plans, primary_of
from netab_spark.inference.corrections import look_share
from netab_spark.inference.registry import load_estimators
from netab_spark.inference.strata import Strata
from netab_spark.inference.terms import Needs
from netab_spark.inference.unit import Design, Unit, describe_unit
from netab_spark.randomization.drawn import Drawn
from netab_spark.units.encoding import label

PLAIN, STAND_IN = "dim", "amii_reg"


@dataclass(frozen=True, kw_only=True, eq=False)
class Analysis:
    config: Config
    date: dt.date
    design: Design
    unit: Unit
    plans: Mapping[str, Plan]
    primary: str
    features: Sequence[str]
    """The labels of the covariates."""
    has_predictions: bool = False
    has_triggers: bool = False
    timed_series: Collection[int] = ()
    """Those whose rows are compared with a unit's trigger or entry by their times, and not only by their days."""
    entered: tuple[float, ...] = ()
    """If units enter over days: the share that have, on each scored day."""
    triggered: Sequence[int] = ()
    """The units that have, by each scored day."""
    is_only_look: bool = False
    drawn: Drawn | None = None
    """Under blocks or saturations."""

    @staticmethod
    def of(config: Config, date: dt.date, design: Design, features: Sequence[str], drawn: Drawn | None) -> Analysis:
        unit = describe_unit(design, has_pre=config.network.pre_days > 0)
        plans = make_plans(load_estimators(config.network.estimators), design, unit)
        primary = config.network.primary or primary_of(plans)
        return Analysis(
            config=config,
            date=date,
            design=design,
            unit=unit,
            plans=plans,
            primary=primary,
            features=features,
            drawn=drawn,
        )

    @cached_property
    def phase(self) -> Phase:
        return self.config.phase_on(self.date)

    @property
    def is_scored(self) -> bool:
        """False during a burn-in."""
        return self.date >= self.phase.first_scored

    @property
    def days_scored(self) -> int:
        return (self.date - self.phase.first_scored).days + 1

    def periods_of(self, metric: str) -> dict[str, range]:
        """Those that all its series have, with the days of the first."""
        parts = self.config.metrics[metric].series(metric).values()
        first, *others = (part.periods(self.days_scored, has_entries=bool(self.entered)) for part in parts)
        shared = {name: days for name, days in first.items() if all(name in each for each in others)}
        return {WHOLE: first[WHOLE]} if self.is_only_look else shared

    @cached_property
    def for_periods(self) -> Analysis:
        """With the estimator that judges them, and the plain difference. Exported predictions are of all the days."""
        names = [STAND_IN if self.plans[self.primary].needs_predictions else self.primary, PLAIN]
        others = make_plans(load_estimators([name for name in names if name not in self.plans]), self.design, self.unit)
        plans = {name: self.plans.get(name) or others[name] for name in names}
        return replace(self, plans=plans, primary=names[0], has_predictions=False)

    @cached_property
    def saturations(self) -> dict[str, int]:
        """The segment of each that has both the control and another arm, with its number."""
        scheme = self.phase.scheme
        chances = {
            name: list(scheme.kinds[kind].values()) for name, kind in scheme.names.items() if scheme.is_two_stage
        }
        return {label(SATURATION, name): scheme.names[name] for name, own in chances.items() if own[0] and any(own[1:])}

    @cached_property
    def for_saturations(self) -> Analysis:
        """Within one, a plain difference is the direct effect."""
        return replace(self, plans={PLAIN: self.for_periods.plans[PLAIN]}, primary=PLAIN, has_predictions=False)

    def strata_of(self, segment: str) -> Strata | None:
        if self.drawn is None or segment == NEWCOMERS:
            return None
        return self.drawn.strata.within(self.saturations[segment]) if segment in self.saturations else self.drawn.strata

    @property
    def share_of_alpha(self) -> float:
        """What this look's sequential intervals may spend."""
        config = self.config
        if self.is_only_look:
            return 1.0
        return look_share(config.day_number(self.date), config.planned_days, config.decision.schedule)

    def needs(self, what: Needs) -> bool:
        """Whether some estimator does, today. Surroundings and the second hop cost passes over the edges."""
        plans = [*self.plans.values(), *self.for_periods.plans.values()]
        return self.is_scored and any(what in block.needs for plan in plans for block in plan.blocks)

    @property
    def has_second_hop(self) -> bool:
        return self.design.hops == 2 or self.needs(Needs.SECOND_HOP)

    @property
    def has_communities(self) -> bool:
        return self.design.has_communities and self.needs(Needs.FIT)


def check_segments(config: Config, of_covariates: Sequence[str], *, has_triggers: bool) -> None:
    """`of_covariates` begins with `all`."""
    if len(config.series) * len(of_covariates) > MAX_SERIES_BY_SEGMENTS:
        raise ConfigError(f"segments: metrics times segments may be at most {MAX_SERIES_BY_SEGMENTS:,}")
    known = [*of_covariates, *[TRIGGERED] * has_triggers, *[NEWCOMERS] * config.network.newcomers]
    if (name := config.decision.segment) not in known:
        needs = {TRIGGERED: "It needs tables.triggers.", NEWCOMERS: "It needs network.newcomers."}
        raise ConfigError(f"decision.segment: there is no segment {name!r}. {needs.get(name, suggest(name, known))}")
