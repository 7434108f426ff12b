"""Events that a unit has at most once, such as signing up.

The arm in which more units have had one has fewer left, so a steady gain can look like a loss in the last third.
"""

from __future__ import annotations

from netab_spark.aggregate.aggregates import Aggregates
from netab_spark.aggregate.analysis import Analysis
from netab_spark.checks.trigger_balance import row_count
from netab_spark.inference.compare import UNITS
from netab_spark.inference.metric import TOTALS
from netab_spark.inference.terms import Products

MOST_REPEATS = 0.02
"""For each unit that has had the event."""


def sums(analysis: Analysis) -> list[Products]:
    every = (_rows_around_trigger(analysis, series) for series in analysis.config.checked_series)
    return list(filter(None, every))


def _rows_around_trigger(analysis: Analysis, series: int) -> Products | None:
    """For one that counts from the trigger: its rows, and those before that."""
    part = list(analysis.config.series.values())[series]
    if not (part.since and analysis.has_triggers):
        return None
    return Products([row_count(analysis.config, series, which) for which in ("of", "before")], [1])


def happens_once(aggregates: Aggregates, series: int) -> bool:
    if series not in aggregates.active_rows:
        return False
    source = aggregates.everyone.source(series)
    total, units = source(TOTALS).sum(axis=(0, 1, 3))
    share_inside = total / (total + aggregates.outside.get(series, 0.0)) if total > 0 else 1.0
    rows = aggregates.active_rows[series] * share_inside
    if block := _rows_around_trigger(aggregates.analysis, series):
        of_members, before = source(block).sum(axis=(0, 1, 3))
        rows = min(aggregates.active_rows[series], of_members - before)
    return never_repeats(rows, units, float(source(UNITS).sum()))


def never_repeats(rows: float, units: float, population: float) -> bool:
    """Bar a few stray rows. A rare event seldom repeats anyway: by chance, at about half the share that it reaches."""
    well_below_chance = units / population / 10
    return bool(rows - units <= min(MOST_REPEATS, well_below_chance) * units)
