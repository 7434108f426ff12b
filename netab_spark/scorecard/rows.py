"""The scorecard's rows, with the verdicts of the primary estimator."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, groupby

from netab_spark.aggregate.aggregates import Aggregates, Segment
from netab_spark.aggregate.analysis import Analysis
from netab_spark.checks import interference
from netab_spark.checks.prediction_quality import leaked
from netab_spark.config.fields import TRIGGERED
from netab_spark.config.metrics import Series
from netab_spark.inference.compare import Comparison, Plan
from netab_spark.inference.metric import MetricSums
from netab_spark.inference.threads import in_threads
from netab_spark.inference.verdicts import Claim
from netab_spark.outcomes.limits import limit_at
from netab_spark.results.schema import Row
from netab_spark.scorecard import differences, periods
from netab_spark.scorecard.cells import make_row
from netab_spark.scorecard.consequences import Consequences
from netab_spark.scorecard.judging import Scored, bound_spillovers, judge
from netab_spark.units.encoding import MAX_SEGMENTS
from netab_spark.validation.contracts import Health

CAUTIONS = {
    "trigger_balance": "triggering depends on the arms, so these units are not comparable",
    "segment_balance": "the arms differed in this segment before the start",
}
"""What a segment's rows say if this check fails on it."""
POOLED = f"the column has over {MAX_SEGMENTS} values, and its smallest are pooled here"
MOST_PRODUCTS = 8000
"""Over the metrics that are scored at once. It bounds the driver's memory where regressions are wide."""


def make_rows(aggregates: Aggregates, consequences: Consequences) -> tuple[list[Row], list[Health]]:
    """With the health checks, which the estimates add their findings to."""
    config = aggregates.config

    def of_metric(metric: str) -> list[Scored]:
        segments = (each.for_metric(metric) for each in aggregates.segments.values())
        return [each for segment in segments for each in _score(aggregates, metric, segment, consequences)]

    by_metric = in_threads(of_metric, list(config.metrics), _metrics_at_once(aggregates.analysis.plans))
    primary = [each for each in chain(*by_metric) if each.row["is_primary"]]
    for name in dict.fromkeys([config.decision.segment, "all"]):
        family = [each for each in primary if each.row["segment"] == name and each.claim.metric.decides]
        judge(aggregates, family, consequences, name)
    shown = [each for each in primary if each.row["segment"] == config.decision.segment]
    for row in (each.row for each in shown if not each.claim.metric.decides):
        if consequences.failed_on(row["metric"], row["segment"]):
            row["verdict"] = "withheld"
    health = interference.agreeing(consequences.health, bound_spillovers(aggregates, shown), aggregates.config)
    for metric, own in groupby(shown, lambda each: each.row["metric"]):
        health += periods.check(aggregates, metric, {each.row["arm"]: each.course for each in own if each.course})
    return [each.row for each in chain(*by_metric)], [*health, *differences.check(aggregates, primary)]


def _metrics_at_once(plans: Mapping[str, Plan]) -> int:
    if not all(plan.estimator.thread_safe for plan in plans.values()):
        return 1
    blocks = {block for plan in plans.values() for block in plan.blocks}
    return MOST_PRODUCTS // max(sum(len(block.left) * len(block.right) for block in blocks), 1)


def _score(aggregates: Aggregates, metric: str, segment: Segment, consequences: Consequences) -> Iterator[Scored]:
    config, definition = aggregates.config, aggregates.config.metrics[metric]
    series, alpha = definition.series(metric), config.decision.alpha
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
    # Zeros move a quantile's rank, and do not shrink its effect.
    is_shrunk = definition.is_diluted_by_open_windows and not definition.quantile
    scale = segment.share_closed(aggregates.analysis, metric) if is_shrunk else 1.0
    plans = {estimator: _usable(plan, metric, aggregates, segment) for estimator, plan in segment.plans.items()}
    compared = {estimator: sums.compare(plan, segment.counts, aggregates.arms) for estimator, plan in plans.items()}
    for estimator, plan in plans.items():
        comparisons, is_primary = compared[estimator], estimator == segment.primary
        diluted = _diluted(aggregates, metric, segment, plan, comparisons) if segment.name == TRIGGERED else None
        has_course = is_primary and segment.name in ("all", config.decision.segment) and not plan.failure
        courses = periods.courses(aggregates, metric, segment, compared) if has_course else None
        for arm, found in enumerate(comparisons, start=1):
            if found.contrast and plan.needs_predictions and leaked(consequences.health) & set(series):
                reason = "no interval: the predictions were not cross-fitted; see the check prediction_leak"
                found = replace(found, contrast=None, reason=reason)
            row = make_row(found, alpha, aggregates.analysis.share_of_alpha, notes)
            row |= about | {"estimator": estimator, "arm": aggregates.arms[arm], "is_primary": is_primary}
            if diluted:
                row |= {f"diluted_{name}": value for name, value in diluted[arm - 1].items() if row[name] is not None}
            course = courses[arm - 1] if courses else None
            row |= course.cells(alpha) if course else {}
            is_bare = definition.guardrail and found.effect is not None and found.contrast is None
            rare = sums.rare(segment.counts, arm) if is_bare else None
            spillover = found.contrast and found.spillover
            yield Scored(row, Claim(definition, found.contrast, found.control_mean, rare, scale), spillover, course)


def _usable(plan: Plan, metric: str, aggregates: Aggregates, segment: Segment) -> Plan:
    series = aggregates.config.metrics[metric].series(metric)
    unpredicted = next((aggregates.unpredicted[name] for name in series if name in aggregates.unpredicted), None)
    has_units = bool(segment.counts["population"][0].units and segment.share_closed(aggregates.analysis, metric))
    early = next(filter(None, (_too_early(part, aggregates.analysis, has_units) for part in series.values())), None)
    return replace(plan, failure=plan.failure or early or (unpredicted if plan.needs_predictions else None))


def _too_early(part: Series, analysis: Analysis, has_units: bool) -> str | None:
    if part.own_window(has_entries=bool(analysis.entered)):
        return None if has_units else "no unit's own window has closed yet"
    if part.days and analysis.days_scored < part.days.first:
        return f"it counts from day {part.days.first}, and this is day {analysis.days_scored}"
    return None


def _diluted(aggregates: Aggregates, metric: str, segment: Segment, plan: Plan, own: Sequence[Comparison]) -> list[Row]:
    """The effect on everyone, if the others are left as they are. A ratio's two parts are diluted separately."""
    everyone, alpha = aggregates.segments["all"].for_metric(metric), aggregates.config.decision.alpha
    part, whole = (each.metric and each.metric(metric) for each in (segment, everyone))
    if not (isinstance(part, MetricSums) and isinstance(whole, MetricSums)):
        return []
    share = segment.counts["population"][0].units / everyone.counts["population"][0].units
    if aggregates.config.metrics[metric].numerator is not None:
        share, own = 1.0, part.compare(plan, segment.counts, aggregates.arms, whole)
    found = [(each.effect, *(each.contrast.interval(alpha) if each.contrast else (None, None))) for each in own]
    names = ("effect", "ci_lower", "ci_upper")
    return [{name: value and value * share for name, value in zip(names, each, strict=True)} for each in found]
