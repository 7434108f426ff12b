"""Scorecard rows from comparisons, and the verdicts of the primary estimator."""

from __future__ import annotations

from collections.abc import Sequence

from netab_spark.config.metrics import Metric
from netab_spark.config.model import Config
from netab_spark.inference.compare import Comparison
from netab_spark.inference.corrections import CORRECTIONS, benjamini_hochberg, holm
from netab_spark.inference.intervals import Contrast
from netab_spark.scorecard.schema import SCORECARD, Row


def make_row(comparison: Comparison, alpha: float, look_share: float) -> Row:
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
        row["seq_ci_lower"], row["seq_ci_upper"] = contrast.interval(alpha * look_share)
        row["seq_p_value"] = min(contrast.p_value / look_share, 1.0)
        if relative := contrast.relative_interval(alpha):
            row["rel_ci_lower"], row["rel_ci_upper"] = relative
        elif base:
            reasons.append("no relative interval: the control mean could be 0")
    return row | {"reason": "; ".join(filter(None, reasons)) or None}


def add_verdicts(
    primary: Sequence[tuple[Row, Contrast | None]], config: Config, look_share: float, *, healthy: bool
) -> None:
    """Fill in the primary estimator's rows for everyone: one family across metrics and arms."""
    decision = config.decision
    tested = [(row, contrast) for row, contrast in primary if contrast is not None]
    for row, _ in primary:
        row["verdict"] = "withheld"
    if not tested:
        return
    p_values = [contrast.p_value for _, contrast in tested]
    for (row, _), by_holm, by_bh in zip(tested, holm(p_values), benjamini_hochberg(p_values), strict=True):
        row |= {"p_holm": by_holm, "p_bh": by_bh}
    if not healthy:
        return
    alpha = decision.alpha * (look_share if decision.sequential else 1)
    adjusted = CORRECTIONS[decision.correction](p_values)
    each = alpha if decision.correction == "none" else alpha / len(tested)
    for (row, contrast), p_value in zip(tested, adjusted, strict=True):
        row["verdict"] = _verdict(config.metrics[row["metric"]], contrast, p_value < alpha, each)


def _verdict(metric: Metric, contrast: Contrast, significant: bool, alpha: float) -> str:
    sign = 1 if metric.direction == "higher" else -1
    improved = sign * contrast.effect > 0
    if metric.guardrail is not None:
        bounds = contrast.relative_interval(alpha)
        if (significant and improved) or (bounds and min(sign * bound for bound in bounds) > -metric.guardrail.margin):
            return "safe"
    return "inconclusive" if not significant else "better" if improved else "worse"
