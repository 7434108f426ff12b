"""Which units a metric is scored on, and over which of their days. Day 0 is the phase's first scored day."""

from __future__ import annotations

from dataclasses import dataclass

from netab_spark.aggregate.analysis import Analysis
from netab_spark.config.metrics import Series
from netab_spark.config.windows import WHOLE, Window
from netab_spark.inference.terms import ONE, Needs, Products, Term, column
from netab_spark.kernel.entry import CountedDays

ENTRY, ENTRY_TIME = column("entry", Needs.DAY), column("entry_time", Needs.DAY)
HAS_TRIGGERED = column("triggered", Needs.DAY)


@dataclass(frozen=True)
class Cohort:
    counts: Term = ONE
    """1 for the units that count."""
    counts_if_triggered: Term = ONE
    """The same within the segment `triggered`."""
    days: CountedDays | None = None
    """Only if units enter over days."""
    log_stay: Term | None = None
    """Likewise: the log of the share of the days for which a unit was there. It is the last covariate."""


def everyone(analysis: Analysis) -> Cohort:
    """That of a metric without a window."""
    return _of_series(analysis, Series(type="count"), WHOLE)


def cohort_of(analysis: Analysis, metric: str, period: str = WHOLE) -> Cohort:
    """A ratio has the units that both its parts have, and the days of its numerator."""
    first, *_, last = [
        _of_series(analysis, part, period) for part in analysis.config.metrics[metric].series(metric).values()
    ] * 2
    counts, if_triggered = _both(first.counts, last.counts), _both(first.counts_if_triggered, last.counts_if_triggered)
    return Cohort(counts, if_triggered, first.days, first.log_stay)


def closed_windows(analysis: Analysis, metric: str) -> Products | None:
    """For a metric with a window from the trigger: the triggered units, and those that count."""
    counts = cohort_of(analysis, metric).counts_if_triggered
    return None if counts == ONE else Products([HAS_TRIGGERED, HAS_TRIGGERED * counts], [1])


def _both(one: Term, other: Term) -> Term:
    return one if one == other else one * other


def _of_series(analysis: Analysis, part: Series, period: str) -> Cohort:
    has_entries, today = bool(analysis.entered), analysis.days_scored - 1
    days = part.periods(analysis.days_scored, has_entries=has_entries)[period] or range(today, today + 1)
    joined = ENTRY if has_entries else Term.of(0)
    trigger = column("trigger_day") - (analysis.phase.first_scored - analysis.config.start_date).days
    start = _where(HAS_TRIGGERED, trigger, joined) if part.since else joined

    first, last = joined.at_least(days.start), Term.of(days.stop - 1)
    log_stay = ((last - first + 1).at_least(1) / len(days) - 1).log1p()
    counts, if_triggered = _by(joined, days.stop - 1) if has_entries and days.stop <= today else ONE, ONE
    if window := part.own_window(has_entries=has_entries):
        first, last = first.at_least(start + (window.first - 1)), last.at_most(start + (window.last - 1))
        counts, if_triggered = (
            (ONE, _is_whole(window, start, joined, today)) if part.since else (_by(start, today - window.wait), ONE)
        )
    elif part.since:
        first = first.at_least(start).at_most(last)
    if not has_entries:
        return Cohort(counts, if_triggered)
    return Cohort(counts, if_triggered, CountedDays(first, last, analysis.entered), log_stay)


def _is_whole(window: Window, trigger: Term, joined: Term, today: int) -> Term:
    """Whether the window has closed, and did not open before the unit was in this phase."""
    has_closed = _by(trigger, today - window.wait)
    return has_closed * _by(joined - trigger, window.first - 1) if window.closing_day else has_closed


def _by(day: Term, latest: int) -> Term:
    return 1 - day.exceeds(latest)


def _where(flag: Term, chosen: Term, otherwise: Term) -> Term:
    return flag * chosen + (1 - flag) * otherwise
