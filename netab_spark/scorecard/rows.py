"""Scorecard rows from comparisons, and the verdicts of the primary estimator."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from netab_spark.config.metrics import Metric
from netab_spark.config.model import Config
from netab_spark.graph.cohorts import TRIGGERED
from netab_spark.health.checks.predictions import leaked
from netab_spark.health.scene import Scene, Segment
from netab_spark.inference.compare import Comparison, compare
from netab_spark.inference.corrections import CORRECTIONS, look_share
from netab_spark.inference.intervals import Contrast
from netab_spark.results.schema import SCORECARD, Row
from netab_spark.scorecard.evidence import TOTAL
from netab_spark.tables.contracts.rules import Health


def make_rows(scene: Scene, health: Sequence[Health]) -> list[Row]:
    config, date, segments = scene.config, scene.inputs.date, scene.segments
    caps = scene.inputs.totals.caps if scene.inputs.totals else {}
    healthy = not any(row.status == "fail" and row.segment in (None, config.decision.segment) for row in health)
    phase, places = config.phase_on(date), {name: index for index, name in enumerate(config.series)}
    share_of_alpha = look_share(config.day_number(date), config.planned_days, config.decision.schedule)
    rows: list[Row] = []
    family: list[tuple[Row, Contrast | None]] = []
    for metric, definition in config.metrics.items():
        series = {name: places[name] for name in definition.series(metric)}
        indexes = list(series.values())
        about = {"metric": metric, "control": config.control, "cap": caps.get(indexes[0])}
        for segment in segments.values():
            for (estimator, arm), comparison in _compare_all(segment, series, scene, health).items():
                row = make_row(comparison, config.decision.alpha, share_of_alpha) | about
                row |= {"phase": phase.number, "segment": segment.name, "estimator": estimator, "arm": arm}
                row["is_primary"] = estimator == segment.primary
                if segment.name == TRIGGERED and comparison.effect is not None:
                    row |= _diluted(row, _share_of_everyone(segment, segments["all"], indexes))
                rows.append(row)
                if row["is_primary"] and segment.name == config.decision.segment:
                    family.append((row, comparison.contrast))
    add_verdicts(family, config, share_of_alpha, healthy=healthy)
    return rows


def _compare_all(
    segment: Segment, series: Mapping[str, int], scene: Scene, health: Sequence[Health]
) -> dict[tuple[str, str], Comparison]:
    """By estimator and arm, for the metric that these series make."""
    sources = [segment.source(index) for index in series.values()] if segment.source else []
    unpredicted, arms = (
        next((scene.unpredicted[name] for name in series if name in scene.unpredicted), None),
        scene.arms,
    )
    failed = [row for row in health if row.status == "fail" and row.segment == segment.name]
    caution = "triggering depends on the arms, so these units are not comparable" if failed else None
    found = {}
    for estimator, plan in segment.plans.items():
        usable = replace(plan, failure=plan.failure or unpredicted) if plan.needs_predictions else plan
        for arm, comparison in zip(arms[1:], compare(usable, sources, segment.counts, arms), strict=True):
            if comparison.effect is not None and scene.constant >= set(series):
                reason = "no interval: the metric is the same for every unit"
                comparison = replace(comparison, contrast=None, reason=reason)
            elif comparison.contrast and plan.needs_predictions and leaked(health) & set(series):
                reason = "no interval: the predictions were not cross-fitted; see the check prediction_leak"
                comparison = replace(comparison, contrast=None, reason=reason)
            reasons = filter(None, [comparison.reason, caution])
            found[estimator, arm] = replace(comparison, reason="; ".join(reasons) or None)
    return found


def _share_of_everyone(part: Segment, whole: Segment, indexes: Sequence[int]) -> float | None:
    """Of the units; for a ratio, of its denominator."""
    if len(indexes) == 1 or part.source is None or whole.source is None:
        return part.counts["population"][0].units / whole.counts["population"][0].units
    own, total = (float(source(indexes[1])(TOTAL).sum()) for source in (part.source, whole.source))
    return own / total if total and 0 <= own / total <= 1 + 1e-9 else None


def _diluted(row: Row, share: float | None) -> Row:
    names = [name for name in ("effect", "ci_lower", "ci_upper") if row[name] is not None]
    return {} if share is None else {f"diluted_{name}": row[name] * share for name in names}


def make_row(comparison: Comparison, alpha: float, share_of_alpha: float) -> Row:
    effect, base, contrast = comparison.effect, comparison.control_mean, comparison.contrast
    reasons = [comparison.reason]
    row: Row = dict.fromkeys(SCORECARD.names) | {
        "arm_mean": comparison.arm_mean,
        "control_mean": base,
        "effect": effect,
        "arm_units": comparison.arm_count.units,
        "control_units": comparison.control_count.units,
        "arm_clusters": comparison.arm_count.clusters,
        "control_clusters": comparison.control_count.clusters,
        "status": "unavailable" if effect is None else "ok",
    }
    if effect is not None and base:
        row["rel_effect"] = effect / abs(base)
    elif effect is not None:
        reasons.append("no relative effect: the control mean is 0")
    if contrast is not None:
        row |= {"std_error": contrast.std_error, "p_value": contrast.p_value}
        row["ci_lower"], row["ci_upper"] = contrast.interval(alpha)
        row["seq_ci_lower"], row["seq_ci_upper"] = contrast.interval(alpha * share_of_alpha)
        row["seq_p_value"] = min(contrast.p_value / share_of_alpha, 1.0)
        if relative := contrast.relative_interval(alpha * share_of_alpha):
            row["seq_rel_ci_lower"], row["seq_rel_ci_upper"] = relative
        if relative := contrast.relative_interval(alpha):
            row["rel_ci_lower"], row["rel_ci_upper"] = relative
        elif base:
            reasons.append("no relative interval: the control mean could be 0")
    return row | {"reason": "; ".join(filter(None, reasons)) or None}


def add_verdicts(
    primary: Sequence[tuple[Row, Contrast | None]], config: Config, share_of_alpha: float, *, healthy: bool
) -> None:
    """Fill in the primary estimator's rows for the segment that decides: one family across metrics and arms."""
    decision = config.decision
    tested = [(row, contrast) for row, contrast in primary if contrast is not None]
    for row, _ in primary:
        row["verdict"] = "withheld"
    if not tested:
        return
    p_values = [contrast.p_value for _, contrast in tested]
    adjusted = {name: correct(p_values) for name, correct in CORRECTIONS.items()}
    for (row, _), by_holm, by_bh in zip(tested, adjusted["holm"], adjusted["bh"], strict=True):
        row |= {"p_holm": by_holm, "p_bh": by_bh}
    if not healthy:
        return
    alpha = decision.alpha * (share_of_alpha if decision.sequential else 1)
    each = alpha if decision.correction == "none" else alpha / len(tested)
    for (row, contrast), p_value in zip(tested, adjusted[decision.correction], strict=True):
        row["verdict"] = _verdict(config.metrics[row["metric"]], contrast, p_value < alpha, each)


def _verdict(metric: Metric, contrast: Contrast, significant: bool, alpha: float) -> str:
    sign = 1 if metric.direction == "higher" else -1
    improved = sign * contrast.effect > 0
    if metric.guardrail is not None:
        bounds = contrast.relative_interval(alpha)
        if (significant and improved) or (bounds and min(sign * bound for bound in bounds) > -metric.guardrail.margin):
            return "safe"
    return "inconclusive" if not significant else "better" if improved else "worse"
