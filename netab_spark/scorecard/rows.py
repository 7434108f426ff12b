"""The scorecard's rows, with the verdicts of the primary estimator."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain

from netab_spark.aggregate.aggregates import Aggregates, Segment
from netab_spark.checks.prediction_quality import leaked
from netab_spark.config.fields import TRIGGERED
from netab_spark.config.metrics import Series
from netab_spark.inference.compare import Comparison, Plan
from netab_spark.inference.corrections import benjamini_hochberg, holm
from netab_spark.inference.metric import MetricSums
from netab_spark.inference.mixture import Mixture
from netab_spark.inference.threads import in_threads
from netab_spark.inference.verdicts import Claim, claim_alpha, look_alpha, verdicts
from netab_spark.outcomes.limits import limit_at
from netab_spark.results.schema import CONSTANT, SCORECARD, Row
from netab_spark.scorecard.consequences import Consequences
from netab_spark.units.encoding import MAX_SEGMENTS

CAUTIONS = {
    "trigger_balance": "triggering depends on the arms, so these units are not comparable",
    "segment_balance": "the arms differed in this segment before the start",
}
"""What a segment's rows say if this check fails on it."""
POOLED = f"the column has over {MAX_SEGMENTS} values, and its smallest are pooled here"
MOST_PRODUCTS = 8000
"""Over the metrics that are scored at once. It bounds the driver's memory where regressions are wide."""
Judged = list[tuple[Row, Claim]]


def make_rows(aggregates: Aggregates, consequences: Consequences) -> list[Row]:
    config = aggregates.config

    def of_metric(metric: str) -> Judged:
        return [
            pair
            for segment in aggregates.segments.values()
            for pair in _score(aggregates, metric, segment, consequences)
        ]

    scored = list(chain(*in_threads(of_metric, list(config.metrics), _metrics_at_once(aggregates.analysis.plans))))
    for name in dict.fromkeys([config.decision.segment, "all"]):
        family = [
            (row, claim)
            for row, claim in scored
            if row["is_primary"] and row["segment"] == name and claim.metric.decides
        ]
        _judge(aggregates, family, consequences, name)
    for row, claim in scored:
        is_shown = row["is_primary"] and row["segment"] == config.decision.segment and not claim.metric.decides
        if is_shown and consequences.failed_on(row["metric"], row["segment"]):
            row["verdict"] = "withheld"
    return [row for row, _ in scored]


def _metrics_at_once(plans: Mapping[str, Plan]) -> int:
    if not all(plan.estimator.thread_safe for plan in plans.values()):
        return 1
    blocks = {block for plan in plans.values() for block in plan.blocks}
    return MOST_PRODUCTS // max(sum(len(block.left) * len(block.right) for block in blocks), 1)


def _score(
    aggregates: Aggregates, metric: str, segment: Segment, consequences: Consequences
) -> Iterator[tuple[Row, Claim]]:
    config, definition = aggregates.config, aggregates.config.metrics[metric]
    series = definition.series(metric)
    sums = segment.metric(metric) if segment.metric else MetricSums([])
    notes = [CAUTIONS[check] for check in consequences.failed(segment.name) if check in CAUTIONS]
    notes += [f"the check {check} failed" for check in dict.fromkeys(consequences.failed_on(metric, segment.name))]
    notes += [POOLED] * (segment.name in aggregates.pooled)
    about = {
        "metric": metric,
        "segment": segment.name,
        "control": config.control,
        "phase": aggregates.analysis.phase.number,
        "cap": limit_at(aggregates.limits, "y", config.parts[metric][0], "cap"),
    }
    for estimator, plan in segment.plans.items():
        plan = _usable(plan, series, aggregates)
        comparisons = sums.compare(plan, segment.counts, aggregates.arms)
        diluted = _diluted(aggregates, metric, segment, plan, comparisons) if segment.name == TRIGGERED else None
        for arm, found in enumerate(comparisons, start=1):
            if found.contrast and plan.needs_predictions and leaked(consequences.health) & set(series):
                reason = "no interval: the predictions were not cross-fitted; see the check prediction_leak"
                found = replace(found, contrast=None, reason=reason)
            row = make_row(found, config.decision.alpha, aggregates.analysis.share_of_alpha, notes)
            row |= about | {
                "estimator": estimator,
                "arm": aggregates.arms[arm],
                "is_primary": estimator == segment.primary,
            }
            row |= (
                {f"diluted_{name}": value for name, value in diluted[arm - 1].items() if row[name] is not None}
                if diluted
                else {}
            )
            is_bare = definition.guardrail and found.effect is not None and found.contrast is None
            yield (
                row,
                Claim(
                    definition, found.contrast, found.control_mean, sums.rare(segment.counts, arm) if is_bare else None
                ),
            )


def _usable(plan: Plan, series: Mapping[str, Series], aggregates: Aggregates) -> Plan:
    unpredicted = next((aggregates.unpredicted[name] for name in series if name in aggregates.unpredicted), None)
    day = (aggregates.analysis.date - aggregates.analysis.phase.first_scored).days + 1
    first = max((part.days.first for part in series.values() if part.days), default=day)
    early = f"it counts from day {first}, and this is day {day}" if day < first else None
    return replace(plan, failure=plan.failure or early or (unpredicted if plan.needs_predictions else None))


def _diluted(aggregates: Aggregates, metric: str, segment: Segment, plan: Plan, own: Sequence[Comparison]) -> list[Row]:
    """The effect on everyone, if the others are left as they are. A ratio's two parts are diluted separately."""
    everyone, alpha = aggregates.segments["all"], aggregates.config.decision.alpha
    part, whole = (each.metric and each.metric(metric) for each in (segment, everyone))
    if not (isinstance(part, MetricSums) and isinstance(whole, MetricSums)):
        return []
    share = segment.counts["population"][0].units / everyone.counts["population"][0].units
    if aggregates.config.metrics[metric].numerator is not None:
        share, own = 1.0, part.compare(plan, segment.counts, aggregates.arms, whole)
    found = [(each.effect, *(each.contrast.interval(alpha) if each.contrast else (None, None))) for each in own]
    names = ("effect", "ci_lower", "ci_upper")
    return [{name: value and value * share for name, value in zip(names, each, strict=True)} for each in found]


def _closed(interval: tuple[float, float]) -> tuple[float | None, float | None]:
    """One with an infinite end is not published."""
    return interval if all(map(math.isfinite, interval)) else (None, None)


def make_row(comparison: Comparison, alpha: float, share_of_alpha: float, cautions: Sequence[str]) -> Row:
    effect, base, contrast = comparison.effect, comparison.control_mean, comparison.contrast
    reasons = [comparison.reason, *cautions]
    row: Row = dict.fromkeys(SCORECARD.names) | {
        "arm_mean": comparison.arm_mean,
        "control_mean": base,
        "effect": effect,
        "arm_units": comparison.arm_count.units,
        "control_units": comparison.control_count.units,
        "arm_clusters": comparison.arm_count.clusters,
        "control_clusters": comparison.control_count.clusters,
        "status": "unavailable" if effect is None else "ok",
        "code": CONSTANT if comparison.is_constant else None,
    }
    if effect is not None and base:
        row["rel_effect"] = effect / abs(base)
    elif effect is not None:
        reasons.append("no relative effect: the control mean is 0")
    if comparison.arm_mean is not None and comparison.alone_mean is not None:
        row["spillover_effect"] = comparison.arm_mean - comparison.alone_mean
    if contrast is not None and comparison.spillover is not None:
        row["spillover_ci_lower"], row["spillover_ci_upper"] = _closed(comparison.spillover.interval(alpha))
    if isinstance(contrast, Mixture):
        row |= {"open_shapes": ", ".join(contrast.open_shapes), "shape_share": contrast.shape_share(alpha)}
    if contrast is not None:
        row |= {"std_error": None if contrast.why_open(0.05) else contrast.std_error, "p_value": contrast.p_value}
        row["ci_lower"], row["ci_upper"] = _closed(contrast.interval(alpha))
        row["seq_ci_lower"], row["seq_ci_upper"] = _closed(contrast.interval(alpha * share_of_alpha))
        row["seq_p_value"] = min(contrast.p_value / share_of_alpha, 1.0)
        if relative := contrast.relative_interval(alpha * share_of_alpha):
            row["seq_rel_ci_lower"], row["seq_rel_ci_upper"] = relative
        if row["ci_lower"] is not None and (why := contrast.why_open(alpha * share_of_alpha)):
            reasons.append(f"no sequential interval: {why}")
        if relative := contrast.relative_interval(alpha):
            row["rel_ci_lower"], row["rel_ci_upper"] = relative
        elif why := contrast.why_open(alpha):
            reasons.append(f"no interval: {why}")
        elif base:
            reasons.append("no relative interval: the control mean could be 0")
    return row | {"reason": "; ".join(filter(None, reasons)) or None}


def _judge(aggregates: Aggregates, family: Judged, consequences: Consequences, segment: str) -> None:
    """While another segment decides, `all` is a backstop: it gets verdicts only on guardrails, and for harm."""
    config, claims = aggregates.config, [claim for _, claim in family]
    alpha = look_alpha(config, config.day_number(aggregates.analysis.date))
    healthy, is_backstop = not consequences.failed(segment), segment != config.decision.segment
    found = verdicts(claims, alpha, config.decision.correction) if healthy else ["withheld"] * len(claims)
    for (row, claim), verdict in zip(family, found, strict=True):
        if verdict in ("better", "safe") and (why := consequences.held_back(row["metric"])):
            verdict, row["reason"] = "inconclusive", "; ".join(filter(None, [why, row["reason"]]))
        row["verdict"] = verdict if not is_backstop or claim.metric.guardrail or verdict == "worse" else None
    if tested := [row for row, claim in family if claim.contrast and not is_backstop]:
        p_values = [row["p_value"] for row in tested]
        for row, by_holm, by_bh in zip(tested, holm(p_values), benjamini_hochberg(p_values), strict=True):
            row |= {"p_holm": by_holm, "p_bh": by_bh}
    each = claim_alpha(claims, alpha, config.decision.correction)
    for row, claim in family:
        if claim.contrast and row["seq_ci_lower"] is not None and (why := claim.contrast.why_open(each)):
            row["reason"] = "; ".join(filter(None, [row["reason"], f"at the verdict's stricter level, {why}"]))
