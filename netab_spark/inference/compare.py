"""Runs one estimator on one metric and compares each arm with the control."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from netab_spark.errors import first_line
from netab_spark.inference import doubt, noise
from netab_spark.inference.estimator import Estimate, Estimator, Unavailable
from netab_spark.inference.intervals import Contrast, Noise
from netab_spark.inference.strata import Strata
from netab_spark.inference.sums import Sums, SumSource
from netab_spark.inference.terms import Array, Needs, Products, Request, as_products
from netab_spark.inference.unit import Design, Unit

log = logging.getLogger(__name__)

UNITS = Products([1], [1])
ROUNDING = 1e-10
"""A standard error this small, relative to the means, is rounding and not noise."""
DOMINANT = 0.9
"""If one cluster among many supplies this share of the variance, nothing shows how large the variance is."""
MANY = 5
USELESS = 10
"""For a metric that is never negative, a margin of this many times the larger mean says nothing."""
NO_INTERIOR = "each unit drew its own arm, so only those with no friends are interior; use exposure_reg"
NOT_INDEPENDENT = "its weights are for clusters that each drew alone, which blocks and saturations rule out"
UNEQUAL = (
    "the blocks' chances differ, by the config or by rounding, and the plugin does not say that it allows for that"
)
SINGLE_CLUSTER = "no interval: the estimate rests on a single cluster"
REMEDY = "cap the metric, run for longer, or give the smaller arm more clusters"


@dataclass(frozen=True)
class Count:
    """How much of one arm an estimator can use."""

    units: int = 0
    clusters: int = 0
    groups: int = 0


@dataclass(frozen=True)
class Counts:
    by_set: Mapping[str, Sequence[Count]]
    """For each unit set (`arm`, `clean`, `interior`, `population`), a count for each arm."""
    strata: Strata | None = None
    """How the groups were drawn, if not each by itself."""

    def __getitem__(self, units: str) -> Sequence[Count]:
        return self.by_set[units]


@dataclass(frozen=True)
class Plan:
    """An estimator with the sums it asked for, or with the reason that it could not ask."""

    estimator: Estimator
    requests: Mapping[str, Request] = field(default_factory=dict)
    blocks: tuple[Products, ...] = ()
    failure: str | None = None
    suits_design: bool = True

    @property
    def needs_predictions(self) -> bool:
        return any(Needs.PREDICTIONS in block.needs for block in self.blocks)


@dataclass(frozen=True)
class Comparison:
    """What is known about one arm; `reason` says why anything is None."""

    arm_count: Count
    control_count: Count
    arm_mean: float | None = None
    control_mean: float | None = None
    contrast: Contrast | None = None
    reason: str | None = None
    alone_mean: float | None = None
    """The arm's mean if a unit alone had it."""
    spillover: Contrast | None = None
    """The arm's mean against that."""
    noises: Sequence[Noise] = ()
    """As they were measured, even if the metric varies too little for a t interval."""
    is_constant: bool = False
    """Whether it lacks an interval because the metric is the same for every unit."""
    with_direct: Callable[[float], Comparison] | None = field(default=None, compare=False, repr=False)
    """If the shapes were weighed: what the estimator would have found with so much more direct effect."""

    @property
    def effect(self) -> float | None:
        if self.arm_mean is None or self.control_mean is None:
            return None
        return self.arm_mean - self.control_mean


def make_plan(estimator: Estimator, unit: Unit) -> Plan:
    try:
        requests = dict(estimator.sums(unit))
        return Plan(estimator, requests, tuple(as_products(request)[0] for request in requests.values()))
    except Exception as error:
        return Plan(estimator, failure=_reason(error))


def make_plans(estimators: Mapping[str, Estimator], design: Design, unit: Unit) -> dict[str, Plan]:
    return {
        name: Plan(each, failure=why, suits_design=False) if (why := _unsuited(each, design)) else make_plan(each, unit)
        for name, each in estimators.items()
    }


def _unsuited(estimator: Estimator, design: Design) -> str | None:
    if design.has_no_interior and estimator.units == "interior":
        return NO_INTERIOR
    if estimator.units == "clean" and (design.has_fixed_numbers or design.is_two_stage):
        return NOT_INDEPENDENT
    return UNEQUAL if design.has_unequal_chances and not estimator.allows_unequal_chances else None


def primary_of(plans: Mapping[str, Plan]) -> str:
    """That of highest rank, among those that the design allows."""
    return max(plans, key=lambda name: (plans[name].suits_design, plans[name].estimator.rank))


def compare(
    plan: Plan, sources: Sequence[SumSource], counts: Counts, arms: Sequence[str], rest: Sequence[float] = ()
) -> list[Comparison]:
    """One comparison for each non-control arm. Two sources make a ratio. Never raises for a plugin.

    `rest` is a fixed amount to add to each part's means.
    """
    used = counts[plan.estimator.units]
    failure = plan.failure
    if failure is None:
        try:
            with np.errstate(all="ignore"):
                parts = [_run(plan, source, len(arms)) for source in sources]
                estimate = _joined(list(map(_bounded, parts)), rest)
                groups = noise.Groups(sources[0](UNITS)[..., 0, 0], counts.strata)
                unbounded = _joined(parts, rest) if (estimate.anchor or estimate).readings else None

                def compared(arm: int, direct: float) -> Comparison:
                    added = direct * np.eye(len(arms))[arm]
                    moved, is_ratio = _plus(estimate, added), len(parts) > 1
                    found = _compare_arm(plan.estimator, moved, counts, groups, arms, arm, is_ratio=is_ratio)
                    if unbounded is None:
                        return found
                    found = _with_shapes(found, _plus(unbounded, added), arm, groups)
                    return replace(found, with_direct=partial(compared, arm))

                return [compared(arm, 0) for arm in range(1, len(arms))]
        except Exception as error:
            failure = _reason(error)
    return [Comparison(count, used[0], reason=failure) for count in used[1:]]


def _reason(error: Exception) -> str:
    if isinstance(error, Unavailable):
        return str(error)
    log.debug("an estimator raised", exc_info=error)
    return f"the estimator raised {type(error).__name__}: {first_line(error)}"


def _run(plan: Plan, source: SumSource, arms: int) -> Estimate:
    result = plan.estimator.mean(Sums(plan.requests, source, arms))
    estimate = result if isinstance(result, Estimate) else Estimate(result)
    means = np.atleast_2d(np.asarray(estimate.means, dtype=float))
    replicates = len(source(UNITS)) + 1
    if means.shape != (replicates, arms) and not (plan.estimator.no_interval and means.shape == (1, arms)):
        raise ValueError(f"mean() must be shaped (replicate, arm) = {(replicates, arms)}, not {means.shape}")
    return replace(estimate, means=means, no_interval=plan.estimator.no_interval or estimate.no_interval)


def _joined(parts: Sequence[Estimate], rest: Sequence[float]) -> Estimate:
    parts = list(map(_plus, parts, rest)) or parts
    return parts[0] if len(parts) == 1 else _ratio(*parts)


def _bounded(estimate: Estimate) -> Estimate:
    means = np.concatenate([estimate.held(estimate.means[:1]), estimate.means[1:]])
    anchor, alone = (each and _bounded(each) for each in (estimate.anchor, estimate.alone))
    return replace(estimate, means=means, anchor=anchor, alone=alone)


def _plus(estimate: Estimate, amount: float | Array) -> Estimate:
    anchor, alone = (each and _plus(each, amount) for each in (estimate.anchor, estimate.alone))
    known = None if estimate.known is None else estimate.known + amount
    return replace(estimate, means=estimate.means + amount, known=known, anchor=anchor, alone=alone)


def _ratio(top: Estimate, bottom: Estimate) -> Estimate:
    """The jackknife divides replicate by replicate; the other kinds of noise go through the ratio's two slopes."""
    means = top.means / bottom.means
    by_top, by_bottom = 1 / bottom.means[0], -means[0] / bottom.means[0]
    slopes = ((top.deviations, by_top), (bottom.deviations, by_bottom))
    deviations = [part * slope for part, slope in slopes if part is not None]
    ratio = Estimate(means, np.concatenate(deviations) if deviations else None, top.no_interval or bottom.no_interval)
    if top.influence is not None and bottom.influence is not None:
        ratio = replace(ratio, influence=top.influence * by_top + bottom.influence * by_bottom)
    if top.bounds[0] == bottom.bounds[0] == 0:
        ratio = replace(ratio, bounds=(0.0, np.inf))
    if top.known is not None and bottom.known is not None:
        ratio = replace(ratio, known=np.where(top.known == 0, 0.0, top.known / bottom.known))
    if top.pull is not None and bottom.pull is not None:
        ratio = replace(ratio, pull=top.pull * by_top + bottom.pull * by_bottom, chances=top.chances)
    if top.alternatives is not None and bottom.alternatives is not None:
        ratio = replace(ratio, alternatives=top.alternatives * by_top + bottom.alternatives * by_bottom)
    if top.anchor is not None and bottom.anchor is not None:
        ratio = replace(ratio, anchor=_ratio(top.anchor, bottom.anchor))
    if not (top.alone and bottom.alone):
        return ratio
    by_parts = np.array([by_top, by_bottom])
    spillovers = np.array([top.means[0] - top.alone.means[0], bottom.means[0] - bottom.alone.means[0]])
    readings = tuple(
        own.of_ratio(other, by_parts[:, [arm, 0]], spillovers[:, arm])
        for arm, (own, other) in enumerate(zip(top.readings, bottom.readings, strict=True), start=1)
    )
    return replace(ratio, alone=_ratio(top.alone, bottom.alone), readings=readings)


def _noises(estimate: Estimate, arm: int, groups: noise.Groups, used: Sequence[Count]) -> list[Noise]:
    in_both, most_df = (used[arm].groups, used[0].groups), groups.most_df(arm)
    redrawn = noise.redrawn(estimate, arm, groups, [each.units for each in used], min(sum(in_both) - 2, 2 * most_df))
    noises = [noise.left_out(estimate, arm, groups, min(min(in_both) - 1, most_df)), replace(redrawn, is_pooled=True)]
    if estimate.anchor is not None:
        distance = estimate.means[0] - estimate.anchor.means[0]
        offset = float(distance[arm]), float(distance[0])
        noises += [replace(each, offset=offset) for each in _noises(estimate.anchor, arm, groups, used)]
    return noises


def _compare_arm(
    estimator: Estimator,
    estimate: Estimate,
    counts: Counts,
    groups: noise.Groups,
    arms: Sequence[str],
    arm: int,
    *,
    is_ratio: bool,
) -> Comparison:
    used = counts[estimator.units]
    kind = {"clean": "clean ", "interior": "interior "}.get(estimator.units, "")
    not_finite = "has a zero denominator" if is_ratio else "has a mean that is not finite"
    means: list[float | None] = []
    reasons = []
    for side in (arm, 0):
        mean = float(estimate.means[0, side])
        usable = used[side].units > 0 and bool(np.isfinite(mean))
        means.append(mean if usable else None)
        if not usable:
            reasons.append(f"arm {arms[side]!r} " + (not_finite if used[side].units else f"has no {kind}units"))
    arm_mean, control_mean = means

    alone_mean = float(estimate.alone.means[0, arm]) if estimate.alone and not reasons else math.nan

    def result(reason: str | None, noises: Sequence[Noise] = ()) -> Comparison:
        alone = alone_mean if math.isfinite(alone_mean) else None
        return Comparison(used[arm], used[0], arm_mean, control_mean, reason=reason, alone_mean=alone, noises=noises)

    if arm_mean is None or control_mean is None:
        return result("; ".join(reasons))
    if estimate.no_interval:
        return result(f"no interval: {estimate.no_interval}")
    smaller = min((arm, 0), key=lambda side: used[side].groups)
    if used[smaller].groups < 2 or groups.most_df(arm) < 1:
        return result(f"no interval: arm {arms[smaller]!r} has {kind}units in only one cluster")
    measured = _noises(estimate, arm, groups, used)
    if not all(np.isfinite(each.std_error) for each in measured):
        return result(SINGLE_CLUSTER)
    larger_mean = max(abs(arm_mean), abs(control_mean))
    noises = [each for each in measured if each.std_error > ROUNDING * larger_mean]
    if not noises:
        return result("no interval: the metric does not vary between clusters", measured)
    # An anchor's noise bounds the error by itself, however poorly the estimate's own is known.
    anchored = [each for each in noises if any(each.offset)]
    widest = max(anchored or noises, key=lambda each: each.margin(0.05))
    if widest.largest_share > DOMINANT and min(used[smaller].groups, groups.most_df(arm) + 1) >= MANY:
        return result(
            f"no interval: one cluster supplies {widest.largest_share:.0%} of the variance; {REMEDY}", measured
        )
    if estimate.bounds[0] == 0 and widest.margin(0.05) > USELESS * larger_mean:
        return result(f"no interval: its margin would be over {USELESS} times the mean; {REMEDY}", measured)
    found = replace(result(None, measured), contrast=Contrast(arm_mean, control_mean, tuple(noises)))
    if estimate.alone is None or found.alone_mean is None:
        return found
    noises = _noises(_against(estimate, estimate.alone, arm), arm, groups, used)
    is_sound = all(ROUNDING * larger_mean < each.std_error < math.inf for each in noises)
    return replace(found, spillover=Contrast(arm_mean, alone_mean, tuple(noises)) if is_sound else None)


def _with_shapes(found: Comparison, unbounded: Estimate, arm: int, groups: noise.Groups) -> Comparison:
    """The shapes are weighed before any mean is held to its bounds, since only then is it linear in the outcomes."""
    if found.contrast is None:
        return found
    weighed = doubt.weigh_shapes(unbounded.anchor or unbounded, arm, groups)
    if weighed is None:
        return replace(found, contrast=None, spillover=None, reason=SINGLE_CLUSTER)
    if unbounded.anchor:
        return replace(found, contrast=doubt.anchored(found.contrast, weighed, found.noises))
    centres = doubt.held_means(unbounded, arm, weighed.shifts)
    by_line = np.array([found.arm_mean, found.control_mean, found.alone_mean], float)
    means = by_line if weighed.fit_stands else weighed.weights @ centres
    contrast = doubt.mixed(found.contrast, weighed, found.noises, doubt.EFFECT, means, centres)
    of_line = found.spillover
    spillover = of_line and doubt.mixed(of_line, weighed, of_line.noises, doubt.SPILLOVER, means, centres)
    alone_mean = None if found.alone_mean is None else float(means[2])
    found = replace(found, arm_mean=contrast.arm_mean, control_mean=contrast.control_mean, alone_mean=alone_mean)
    return replace(found, contrast=contrast, spillover=spillover)


def _against(estimate: Estimate, other: Estimate, arm: int) -> Estimate:
    """With the other's mean for this arm in the control's place."""

    def paired(name: str) -> Any:
        own, theirs = getattr(estimate, name), getattr(other, name)
        return None if own is None or theirs is None else np.concatenate([theirs[..., [arm]], own[..., 1:]], axis=-1)

    arrays = ("means", "deviations", "influence", "pull", "alternatives")
    return Estimate(**{name: paired(name) for name in arrays}, chances=estimate.chances)
