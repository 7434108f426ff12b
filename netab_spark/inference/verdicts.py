"""From intervals to verdicts: one family of tests across metrics and arms."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from scipy import special

from netab_spark.config.metrics import Guardrail, Metric
from netab_spark.config.model import Config
from netab_spark.inference.corrections import CORRECTIONS, look_share
from netab_spark.inference.intervals import Contrast

FEWEST_CLUSTERS, FEWEST_INTERIOR, UNEQUAL_CHANCES = 5, 30, 1.05
"""Past these, a health check withholds the verdicts of an estimator that they matter to."""


@dataclass(frozen=True)
class Rare:
    """Events too few for an interval, in an arm and in the control."""

    events: tuple[float, ...]
    clusters: tuple[int, ...]
    size: float
    """The most that an event is taken to add to a unit."""

    def largest_effect(self, alpha: float) -> float:
        """Clopper and Pearson's bound on the share of clusters with an event, as if all their units had one."""
        pairs = zip(self.events, self.clusters, strict=True)
        return self.size * max(
            float(special.betaincinv(k + 1, n - k, 1 - alpha / 2)) if k < n else 1.0 for k, n in pairs
        )


@dataclass(frozen=True)
class Claim:
    """What is known of one metric under one arm."""

    metric: Metric
    contrast: Contrast | None
    control_mean: float | None = None
    rare: Rare | None = None
    scale: float = 1.0
    """The share of the metric that the contrast can show, if it is of some days or some units. An absolute margin
    is for the whole, and shrinks with it."""

    @property
    def guardrail(self) -> Guardrail | None:
        whole = self.metric.guardrail
        if whole is None or whole.absolute_margin is None:
            return whole
        return whole.model_copy(update={"absolute_margin": whole.absolute_margin * self.scale})


def look_alpha(config: Config, day: int) -> float:
    """What the verdicts of this day, from 1, may spend together."""
    rule = config.decision
    return rule.alpha * (look_share(day, config.planned_days, rule.schedule) if rule.sequential else 1)


def each_alpha(alpha: float, correction: str, tests: int) -> float:
    """What one test is held to, if it is the only one with an effect."""
    return alpha if correction == "none" else alpha / max(tests, 1)


def planned_alpha(config: Config, days: int) -> float:
    """What one metric is held to on the end date, or with none after these days, if no other has an effect."""
    tests = sum(metric.decides for metric in config.metrics.values()) * (len(config.timeline[-1].arms) - 1)
    return each_alpha(look_alpha(config, config.planned_days or days), config.decision.correction, tests)


def levels(claims: Sequence[Claim], alpha: float, correction: str) -> list[float]:
    """The alpha of each claim's interval, such that the interval alone gives its verdict.

    Holm's procedure and Benjamini and Hochberg's each end at one threshold, and reject the p-values below it. A
    guardrail is held to the strictest.
    """
    p_values = [claim.contrast.p_value for claim in claims if claim.contrast]
    found = sum(adjusted < alpha for adjusted in CORRECTIONS[correction](p_values)) if p_values else 0
    shares = {"holm": 1 / max(len(p_values) - found, 1), "bh": max(found, 1) / max(len(p_values), 1), "none": 1}
    strictest = each_alpha(alpha, correction, sum(bool(claim.contrast or claim.metric.guardrail) for claim in claims))
    return [strictest if claim.metric.guardrail else alpha * shares[correction] for claim in claims]


def verdicts(claims: Sequence[Claim], alpha: float, correction: str) -> list[str]:
    return list(map(verdict, claims, levels(claims, alpha, correction)))


def verdict(claim: Claim, alpha: float) -> str:
    metric, contrast = claim.metric, claim.contrast
    if contrast is None:
        return _without_interval(claim, alpha)
    worst, best = sorted(gains(contrast, metric.sign, alpha))
    if (guardrail := claim.guardrail) is None:
        # Without a bound on the harm, it holds back a launch as a metric with no interval does.
        unclear = "inconclusive" if math.isfinite(worst) else "withheld"
        return "better" if worst > 0 else "worse" if best < 0 else unclear
    room = _room(guardrail, metric.sign, contrast, alpha)
    # A quantile that is surely 0 in both arms is unharmed, although a relative margin leaves it no room.
    if worst >= 0 or any(min(each) > 0 for each in room):
        return "safe"
    return "worse" if all(max(each) < 0 for each in room) else "inconclusive"


def gains(contrast: Contrast, sign: int, alpha: float) -> list[float]:
    """The interval's ends, positive where they are good."""
    return [sign * end for end in contrast.interval(alpha)]


def _room(guardrail: Guardrail, sign: int, contrast: Contrast, alpha: float) -> list[list[float]]:
    """For each margin, how far the interval's ends are on its good side."""
    room = []
    if (margin := guardrail.margin) is not None:
        if lifts := contrast.relative_interval(alpha):
            room.append([sign * end + margin for end in lifts])
        else:
            allowed = contrast.with_control(1 - sign * math.copysign(margin, contrast.control_mean), 0)
            room.append(gains(allowed, sign, alpha))
    if guardrail.absolute_margin is not None:
        room.append([end + guardrail.absolute_margin for end in gains(contrast, sign, alpha)])
    return room


def _without_interval(claim: Claim, alpha: float) -> str:
    guardrail = claim.guardrail
    if guardrail is None or claim.rare is None or claim.control_mean is None:
        return "withheld"
    largest = claim.rare.largest_effect(alpha)
    relative = (guardrail.margin or 0) * (abs(claim.control_mean) - largest)
    return "safe" if largest < max(relative, guardrail.absolute_margin or 0) else "withheld"
