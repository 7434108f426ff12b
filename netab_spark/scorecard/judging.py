"""Gives the primary estimator's rows their verdicts, and the intervals that those rest on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from netab_spark.aggregate.aggregates import Aggregates
from netab_spark.config.windows import LAST_THIRD
from netab_spark.inference.corrections import benjamini_hochberg, holm
from netab_spark.inference.intervals import Contrast
from netab_spark.inference.verdicts import Claim, each_alpha, levels, look_alpha, verdict
from netab_spark.results.schema import BY_LAST_THIRD, CATCHING_UP, Row
from netab_spark.scorecard.cells import closed, interval_cells
from netab_spark.scorecard.consequences import Consequences
from netab_spark.scorecard.periods import Course, last_third, share_of_last_third

GOOD = ("better", "safe")


@dataclass(frozen=True)
class Scored:
    row: Row
    claim: Claim
    spillover: Contrast | None = None
    course: Course | None = None


def judge(aggregates: Aggregates, family: Sequence[Scored], consequences: Consequences, segment: str) -> None:
    """While another segment decides, `all` is a backstop: it gets verdicts only on guardrails, and for harm."""
    config, is_backstop = aggregates.config, segment != aggregates.config.decision.segment
    alpha = look_alpha(config, config.day_number(aggregates.analysis.date))
    is_healthy = not consequences.failed(segment)
    for each, level in zip(
        family, levels([each.claim for each in family], alpha, config.decision.correction), strict=True
    ):
        row, claim = each.row, each.claim
        found = verdict(claim, level) if is_healthy else "withheld"
        if is_healthy and (overruled := _by_last_third(aggregates, each, found, level)):
            found, claim = overruled
        if found in GOOD and (why := consequences.held_back(row["metric"])):
            found, row["reason"] = "inconclusive", _joined(why, row["reason"])
        row["verdict"] = found if not is_backstop or claim.metric.guardrail or found == "worse" else None
        row |= {"verdict_alpha": level, "verdict_scale": claim.scale}
        row |= interval_cells(claim.contrast, level, "verdict_")
        if claim.contrast and row["seq_ci_lower"] is not None and (why := claim.contrast.why_open(level)):
            row["reason"] = _joined(row["reason"], f"at the verdict's stricter level, {why}")
    if tested := [each.row for each in family if each.claim.contrast and not is_backstop]:
        p_values = [row["p_value"] for row in tested]
        for row, by_holm, by_bh in zip(tested, holm(p_values), benjamini_hochberg(p_values), strict=True):
            row |= {"p_holm": by_holm, "p_bh": by_bh}


def bound_spillovers(aggregates: Aggregates, shown: Sequence[Scored]) -> list[str]:
    """Gives them intervals that hold together, on every day. Returns the metrics whose spillover is clear."""
    config, measured = aggregates.config, [(each.row, each.spillover) for each in shown if each.spillover]
    alpha = look_alpha(config, config.day_number(aggregates.analysis.date))
    clear = []
    for row, spillover in measured:
        low, high = closed(spillover.interval(each_alpha(alpha, config.decision.correction, len(measured))))
        row |= {"joint_spillover_ci_lower": low, "joint_spillover_ci_upper": high}
        clear += [row["metric"]] if low is not None and high is not None and (low > 0 or high < 0) else []
    return clear


def _by_last_third(aggregates: Aggregates, scored: Scored, whole: str, alpha: float) -> tuple[str, Claim] | None:
    """Of an effect that changes, a gain or a `safe` must hold there too, and a harm there counts."""
    course, row = scored.course, scored.row
    if course is None or course.trend is None or whole == "worse":
        return None
    late = course.periods[LAST_THIRD]
    if late.is_constant and scored.claim.metric.guardrail:
        return None
    scale = share_of_last_third(aggregates.analysis, row["metric"], late.control_mean, row["control_mean"])
    claim = Claim(scored.claim.metric, late.contrast, late.control_mean, scale=scale)
    found = verdict(claim, alpha)
    if found != "worse" and (found in GOOD or whole not in GOOD):
        return None
    if found == "worse" and course.can_catch_up:
        why = "it happens once for each unit, so the control may be catching up"
        row |= {"code": CATCHING_UP, "reason": _joined(why, row["reason"])}
        return "inconclusive", scored.claim
    why = f"the effect is {course.trend}, so it is judged on {last_third(aggregates.analysis, row['metric'])}"
    row |= {"code": BY_LAST_THIRD, "reason": _joined(why, row["reason"])}
    return "worse" if found == "worse" else "inconclusive", claim


def _joined(*reasons: str | None) -> str:
    return "; ".join(filter(None, reasons))
