"""Events that a unit has at most once, such as signing up.

The arm in which more units have had one has fewer left, so a steady gain can look like a loss in the last third.
That needs units to be running out, which only falling counts show.
"""

from __future__ import annotations

import numpy as np

from netab_spark.aggregate.aggregates import Aggregates, Reading, Segment
from netab_spark.config.windows import FIRST_THIRD, LAST_THIRD, WHOLE
from netab_spark.inference.compare import UNITS
from netab_spark.inference.metric import TOTALS
from netab_spark.inference.terms import Array

MOST_REPEATS = 0.02
"""For each unit that has had the event."""
MOST_LEFT = 0.75
"""Of an arm's busiest third, in its last. Even five times the daily chance turns into a loss only below that."""


def running_out(aggregates: Aggregates, metric: str, segment: str) -> list[bool]:
    """For each arm: whether the event, or a ratio's numerator, happens once and has clearly become rarer."""
    series, arms = aggregates.config.parts[metric][0], len(aggregates.arms)
    if not _happens_once(aggregates, series):
        return [False] * arms
    units, days = aggregates.segments[segment], aggregates.analysis.periods_of(metric)
    first, last = (_events(units.readings[Reading(metric, third)], series) for third in (FIRST_THIRD, LAST_THIRD))
    between = _events(units.for_metric(metric), series) - first - last
    third = len(days[LAST_THIRD])
    busiest = np.maximum(first, between * third / (len(days[WHOLE]) - 2 * third))
    most_in_last = last + 2 * np.sqrt(last)
    return list(map(bool, (most_in_last < MOST_LEFT * busiest)[:arms]))


def _events(units: Segment, series: int) -> Array:
    """By level."""
    assert units.source
    return np.asarray(units.source(series)(TOTALS)[:, :, 1, 0].sum(axis=0))


def _happens_once(aggregates: Aggregates, series: int) -> bool:
    if series not in aggregates.active_rows:
        return False
    source = aggregates.everyone.source(series)
    total, units = source(TOTALS).sum(axis=(0, 1, 3))
    share_inside = total / (total + aggregates.outside.get(series, 0.0)) if total > 0 else 1.0
    return never_repeats(aggregates.active_rows[series] * share_inside, units, float(source(UNITS).sum()))


def never_repeats(rows: float, units: float, population: float) -> bool:
    """Bar a few stray rows. A rare event seldom repeats anyway: by chance, at about half the share that it reaches."""
    well_below_chance = units / population / 10
    return bool(rows - units <= min(MOST_REPEATS, well_below_chance) * units)
