"""Events that a unit has at most once, such as signing up.

An arm in which more units have had the event has fewer left, so its last third would look worse under a steady gain.
"""

from __future__ import annotations

from dataclasses import replace

from netab_spark.aggregate.aggregates import Aggregates
from netab_spark.inference.compare import Comparison
from netab_spark.inference.metric import TOTALS

MOST_ROWS = 1.02
"""For each unit that has had the event."""


def size_of_event(aggregates: Aggregates, metric: str) -> float | None:
    """What one adds to the metric on average. None unless it happens only once."""
    index, *others = aggregates.config.parts[metric]
    if others or index not in aggregates.active_rows:
        return None
    total, units = aggregates.everyone.source(index)(TOTALS).sum(axis=(0, 1, 3))
    if total <= 0:
        return None
    rows = aggregates.active_rows[index] * total / (total + aggregates.outside.get(index, 0.0))
    return float(total / units) if rows <= MOST_ROWS * units else None


def among_those_left(late: Comparison, whole: Comparison, size: float) -> Comparison | None:
    """The last third, as if the control had as many units left as the arm. None if either has run out of them."""
    if None in (late.effect, whole.effect) or not late.control_mean:
        return None
    arm, control = (1 - (getattr(whole, mean) - getattr(late, mean)) / size for mean in ("arm_mean", "control_mean"))
    if min(arm, control) <= 0:
        return None
    contrast = late.contrast and late.contrast.with_control(arm / control, 0)
    return replace(late, control_mean=late.control_mean * arm / control, contrast=contrast)
