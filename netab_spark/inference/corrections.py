"""Corrections for testing many things, and for testing them every day."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence

import numpy as np

OPEN_ENDED_HORIZON = 14
"""With no end date, half of the error budget is spent in this many days."""
LAST_DAY_SHARE = 0.8
"""What the `late` schedule keeps for the last day."""


def bonferroni(p_values: Collection[float]) -> float:
    """Of the smallest, allowing for their number."""
    return min(min(p_values, default=1.0) * max(len(p_values), 1), 1.0)


def holm(p_values: Sequence[float]) -> list[float]:
    """Holm's adjusted p-values, which bound the chance of any false alarm."""
    # statsmodels has this, but collects all garbage in each call, which costs more than an experiment's inference.
    order = np.argsort(p_values)
    steps = np.maximum.accumulate(np.sort(p_values) * np.arange(len(order), 0, -1))
    return list(np.minimum(steps, 1.0)[np.argsort(order)].tolist())


def benjamini_hochberg(p_values: Sequence[float]) -> list[float]:
    """Adjusted p-values that bound the expected share of false alarms among the alarms."""
    from scipy.stats import false_discovery_control

    return false_discovery_control(p_values).tolist()


CORRECTIONS: dict[str, Callable[[Sequence[float]], list[float]]] = {
    "holm": holm,
    "bh": benjamini_hochberg,
    "none": list,
}


def look_share(day: int, planned_days: int | None, schedule: str = "even") -> float:
    """The share of alpha that the look on this day (1 is the first) may spend.

    The shares add up to at most 1, so the union bound holds however the days are correlated.
    """
    if planned_days is None:
        return OPEN_ENDED_HORIZON / ((day + OPEN_ENDED_HORIZON - 1) * (day + OPEN_ENDED_HORIZON))
    if schedule == "even" or planned_days == 1:
        return 1 / planned_days
    return LAST_DAY_SHARE if day == planned_days else (1 - LAST_DAY_SHARE) * day / sum(range(planned_days))
