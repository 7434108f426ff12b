"""From a comparison to the cells of its row."""

from __future__ import annotations

import math
from collections.abc import Sequence

from netab_spark.inference.compare import Comparison
from netab_spark.inference.intervals import Contrast
from netab_spark.inference.mixture import Mixture
from netab_spark.results.schema import CONSTANT, SCORECARD, Row


def closed(interval: tuple[float, float]) -> tuple[float | None, float | None]:
    """One with an infinite end is not published."""
    return interval if all(map(math.isfinite, interval)) else (None, None)


def interval_cells(contrast: Contrast | None, alpha: float, prefix: str = "") -> Row:
    if contrast is None:
        return {}
    ends = (*closed(contrast.interval(alpha)), *(contrast.relative_interval(alpha) or (None, None)))
    names = ("ci_lower", "ci_upper", "rel_ci_lower", "rel_ci_upper")
    return {prefix + name: end for name, end in zip(names, ends, strict=True)}


def effect_cells(found: Comparison, alpha: float) -> Row:
    effect, base = found.effect, found.control_mean
    lift = effect / abs(base) if effect is not None and base else None
    return {"effect": effect, "rel_effect": lift} | interval_cells(found.contrast, alpha)


def make_row(comparison: Comparison, alpha: float, share_of_alpha: float, cautions: Sequence[str]) -> Row:
    effect, base, contrast = comparison.effect, comparison.control_mean, comparison.contrast
    reasons = [comparison.reason, *cautions]
    row: Row = dict.fromkeys(SCORECARD.names) | effect_cells(comparison, alpha)
    row |= {
        "arm_mean": comparison.arm_mean,
        "control_mean": base,
        "arm_units": comparison.arm_count.units,
        "control_units": comparison.control_count.units,
        "arm_clusters": comparison.arm_count.clusters,
        "control_clusters": comparison.control_count.clusters,
        "status": "unavailable" if effect is None else "ok",
        "code": CONSTANT if comparison.is_constant else None,
    }
    if effect is not None and not base:
        reasons.append("no relative effect: the control mean is 0")
    if comparison.arm_mean is not None and comparison.alone_mean is not None:
        row["spillover_effect"] = comparison.arm_mean - comparison.alone_mean
    if contrast is not None and comparison.spillover is not None:
        row["spillover_ci_lower"], row["spillover_ci_upper"] = closed(comparison.spillover.interval(alpha))
    if isinstance(contrast, Mixture):
        row |= {"open_shapes": ", ".join(contrast.open_shapes), "shape_share": contrast.shape_share(alpha)}
    if contrast is not None:
        row |= {"std_error": None if contrast.why_open(0.05) else contrast.std_error, "p_value": contrast.p_value}
        row |= interval_cells(contrast, alpha * share_of_alpha, "seq_")
        row["seq_p_value"] = min(contrast.p_value / share_of_alpha, 1.0)
        if row["ci_lower"] is not None and (why := contrast.why_open(alpha * share_of_alpha)):
            reasons.append(f"no sequential interval: {why}")
        if why := contrast.why_open(alpha):
            reasons.append(f"no interval: {why}")
        elif base and row["rel_ci_lower"] is None:
            reasons.append("no relative interval: the control mean could be 0")
    return row | {"reason": "; ".join(filter(None, reasons)) or None}
