"""What an estimator may know about a unit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from netab_spark.inference.communities import MOST_LEVELS, controls
from netab_spark.inference.terms import ONE, Needs, Term, column

Y = column("y", Needs.DAY | Needs.SERIES)
PRE = column("pre", Needs.SERIES)


@dataclass(frozen=True, kw_only=True)
class Design:
    """What is fixed for one experiment, whichever the metric."""

    arms: tuple[str, ...]
    """The control comes first."""
    chances: tuple[float, ...]
    has_unassigned: bool
    """Whether some unit or neighbour has no arm. If so, "no arm" is a level after the arms."""
    hops: int
    covariates: int
    degree_quartiles: tuple[float, ...]
    has_isolated: bool = False
    has_outsiders: bool = False
    has_no_interior: bool = False
    """Whether each unit drew its own arm, so that only those with no friends are interior."""
    has_fixed_numbers: bool = False
    """Whether the draws were made within blocks."""
    has_unequal_chances: bool = False
    """Whether some blocks have their own. The `chances` are then the average ones."""
    is_two_stage: bool = False
    """Whether clusters drew saturations, and their units arms."""

    @property
    def levels(self) -> int:
        return len(self.arms) + self.has_unassigned

    @property
    def has_communities(self) -> bool:
        """Whether a baseline may have an intercept for each. Unequal chances would set communities apart by design."""
        is_plain = not (self.has_unequal_chances or self.is_two_stage)
        return self.has_no_interior and is_plain and self.levels <= MOST_LEVELS


@dataclass(frozen=True, kw_only=True)
class Unit:
    """Terms that stand for one unit. Flags are 0 or 1; arms are numbered from the control, 0."""

    y: Term
    """The metric. A ratio is estimated twice, for its numerator and for its denominator."""
    pre: Term | None
    """The metric before the experiment, when `pre_days` is set."""
    baseline: Term
    """The metric's fitted level for a unit like this one, where 1 is the mean. A metric with negative values
    and even noise has no level; this is then its pre-experiment value, or 0 without one."""
    scale: Term
    """The size of the metric's noise for a unit like this one, where 1 is the mean."""
    prediction: Term
    """The exported prediction for the unit's own arm."""
    predictions: tuple[Term, ...]
    """The exported prediction for each arm."""
    arm: Term
    """The number of its arm; the number of arms if it has none."""
    degree: Term
    c: Term
    interior: Term
    clean: Term
    """1 when the unit is clean for its own arm."""
    weight: Term
    """1 / p**c for a clean unit, else 0."""
    relative_weight: Term
    """`weight` over the largest weight in the unit's arm; it cannot overflow."""
    clean_in_cluster: Term
    """How many clean units of this segment the unit's cluster has."""
    inside: Term
    """The share of its neighbours that are in its own cluster."""
    shares: tuple[tuple[Term, ...], ...]
    """`shares[0][a]`: the share of its neighbours in arm a. With `hops: 2`, `shares[1][a]` is its
    neighbours' mean of that. After the arms comes the share without an arm, if anyone has none."""
    covariates: tuple[Term, ...]
    """The user's covariates, standardized."""
    chances: tuple[float, ...]
    """Each arm's probability."""
    degree_quartiles: tuple[float, ...]
    has_isolated: bool = False
    """Whether some unit has no neighbours."""
    full_shares: tuple[Term, ...] = ()
    """For each hop, an arm's share if everyone had it. Units with no neighbours keep it below 1."""
    surroundings: tuple[Term, ...] = ()
    """What its neighbours were like before the start: their log degree, their neighbours', and their metric."""
    near_covariates: tuple[Term, ...] = ()
    """Its neighbours' mean of each covariate."""
    sensitivity: Term = ONE
    """How far a change in a trait moves its baseline, over its `scale`. It is 1 if the metric's noise is even."""
    reaches: tuple[Term, ...] = ()
    """The logs of its cluster's reach, and of its neighbours' mean of that."""
    heed: Term = ONE
    """A weight, 1 on average, that is lower near far-reaching clusters if that makes this metric quieter."""
    community_controls: tuple[Term, ...] = ()
    """In a test by unit, the exposure that its community's intercept in the `baseline` may have absorbed."""
    outside: Term | None = None
    """The share of its neighbours that are outside the population, if any unit has such."""
    design_weight: Term = ONE
    """Its arm's average chance over its own chance of it. It is 1 unless some blocks have their own chances."""
    own_chances: tuple[Term, ...] = ()
    """Its chance of each arm, if some blocks have their own."""
    expected_shares: tuple[tuple[Term, ...], ...] = ()
    """Likewise: for both hops, the mean of `shares` over all the ways in which the arms could have been drawn."""
    has_kinds: bool = False
    """Whether units differ in their chances, given their blocks and their clusters' saturations."""


PLAIN_COLUMNS = ("arm", "degree", "c", "interior", "clean", "weight", "relative_weight", "clean_in_cluster", "inside")


GRAPH_TRAITS = ("near_log_degree", "far_log_degree", "reach", "near_reach")
"""Its neighbours' mean log degree, and their mean of that; its cluster's reach, and its neighbours' mean of that.
A cluster's *reach* is its size, plus its share of each unit's neighbours."""


def describe_unit(design: Design, *, has_pre: bool) -> Unit:
    predicted, fitted = Needs.DAY | Needs.SERIES | Needs.PREDICTIONS, Needs.SERIES | Needs.FIT
    hops = list(enumerate([Needs.NOTHING, Needs.SECOND_HOP][: design.hops], start=1))
    near_degree, far_degree, *reaches = (column(name, Needs.FIT) for name in GRAPH_TRAITS)
    baseline, scale = column("baseline", fitted), column("scale", fitted)
    plain: dict[str, Any] = {name: column(name) for name in PLAIN_COLUMNS}
    unit = Unit(
        y=Y,
        pre=PRE if has_pre else None,
        baseline=baseline,
        scale=scale,
        prediction=column("f_own", predicted),
        predictions=tuple(column(f"f_{arm}", predicted) for arm in range(len(design.arms))),
        shares=tuple(
            tuple(column(f"share{hop}_{level}", needs) for level in range(design.levels)) for hop, needs in hops
        ),
        full_shares=tuple(column(f"full{hop}", needs) for hop, needs in hops),
        covariates=tuple(column(f"x_{index}") for index in range(design.covariates)),
        chances=design.chances,
        degree_quartiles=design.degree_quartiles,
        has_isolated=design.has_isolated,
        surroundings=(near_degree, far_degree, *[column("near_log_pre", fitted)] * has_pre),
        near_covariates=tuple(column(f"near_x_{index}", Needs.FIT) for index in range(design.covariates)),
        sensitivity=column("sensitivity", fitted),
        reaches=tuple(reach.log1p() for reach in reaches),
        heed=column("heed", Needs.HEED | Needs.FIT),
        community_controls=controls(design.levels, baseline, scale) if design.has_communities else (),
        outside=column("outside") if design.has_outsiders else None,
        has_kinds=design.has_unequal_chances or design.is_two_stage,
        **plain,
    )
    if not design.has_unequal_chances:
        return unit
    arms, both_hops = range(len(design.arms)), {1: Needs.NOTHING, 2: Needs.SECOND_HOP}.items()
    return replace(
        unit,
        design_weight=column("design_weight"),
        own_chances=tuple(column(f"chance_{arm}") for arm in arms),
        expected_shares=tuple(tuple(column(f"expected{hop}_{arm}", needs) for arm in arms) for hop, needs in both_hops),
    )


def surprise(unit: Unit, arm: int) -> Term:
    """The share of its neighbours that are in this arm, less what was to be expected."""
    expected = unit.expected_shares[0][arm] if unit.expected_shares else column("drawn") * unit.chances[arm]
    return unit.shares[0][arm] - expected


def arm_flags(unit: Unit) -> list[Term]:
    """For each arm, 1 if the unit has it."""
    return [unit.arm.exceeds(arm - 0.5) - unit.arm.exceeds(arm + 0.5) for arm in range(len(unit.chances))]
