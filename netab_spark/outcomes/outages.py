"""Runs of days on which a table has no rows, or a series no value, that neither chance nor the week explains."""

from __future__ import annotations

import datetime as dt
import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import groupby
from statistics import fmean, variance

from netab_spark.dates import days_between
from netab_spark.outcomes.volume import FEW_ROWS, CountsByDay

USUAL_DAYS = 14
"""So many days before a run show what is usual."""
COLUMN_CHANCE, TABLE_CHANCE = 1e-3, 1e-6
"""A run is an outage if its chance is below this. A table may have empty days only where the config says so."""
WEEKEND = {5, 6}
HOLIDAYS = 2
"""What rests at weekends may also rest on so many working days in a row."""

DailyCounts = Mapping[dt.date, float]


@dataclass(frozen=True)
class Outage:
    dates: Sequence[dt.date]
    usual: float
    """The count of a day."""
    is_sure: bool
    """If not, they may be days off."""

    @property
    def when(self) -> str:
        first, last = self.dates[0], self.dates[-1]
        return f"on {first}" if first == last else f"from {first} to {last}"


@dataclass(frozen=True)
class Run:
    """Days in a row whose count is 0."""

    counts: DailyCounts
    days: Sequence[dt.date]
    unusual: Collection[dt.date]
    """The days that are accepted, or are part of an earlier outage."""

    @property
    def is_over(self) -> bool:
        return self.days[-1] < max(self.counts)

    @cached_property
    def _active_weekdays(self) -> set[int]:
        return {date.weekday() for date in self.counts if self.counts[date]}

    @cached_property
    def _known(self) -> list[dt.date]:
        """From the first day that was active on."""
        first = next((date for date in self.counts if self.counts[date]), dt.date.max)
        return [date for date in self.counts if date >= first]

    @cached_property
    def _other_pauses(self) -> Counter[int]:
        """For each weekday that is never active, how often it was idle outside this run."""
        weekdays = (date.weekday() for date in set(self._known) - set(self.days))
        return Counter(weekday for weekday in weekdays if weekday not in self._active_weekdays)

    @property
    def before(self) -> DailyCounts:
        """Without a weekend that is never active, or the unusual days from which it has recovered."""
        days_off = WEEKEND - self._active_weekdays
        dates = [date for date in self._known if date < self.days[0] and date.weekday() not in days_off]
        last_active = max((date for date in dates if self.counts[date]), default=dt.date.min)
        dates = [date for date in dates if date >= last_active or date not in self.unusual]
        return {date: self.counts[date] for date in dates[-USUAL_DAYS:]}

    @property
    def after(self) -> DailyCounts:
        dates = [date for date in self.counts if date > self.days[-1]]
        return {date: self.counts[date] for date in dates[:USUAL_DAYS]}

    @property
    def without_weekends(self) -> list[dt.date]:
        """Without a day of the weekend that is idle in another week too."""
        return [date for date in self.days if not (date.weekday() in WEEKEND and self._other_pauses[date.weekday()])]

    @property
    def unexplained(self) -> list[dt.date]:
        """Also without a working day that is idle in two other weeks."""
        return [date for date in self.without_weekends if self._other_pauses[date.weekday()] < 2]

    @property
    def working_days(self) -> list[dt.date]:
        """Those of the unexplained that cannot be a first weekend."""
        return [date for date in self.unexplained if date.weekday() not in WEEKEND - self._active_weekdays]

    @property
    def may_be_holidays(self) -> bool:
        seen = {date.weekday() for date in (*self._known, *self.days)}
        rests_at_weekends = bool(seen & WEEKEND) and not self._active_weekdays & WEEKEND
        return rests_at_weekends and len(self.working_days) <= HOLIDAYS

    def outage(self, usual: DailyCounts) -> Outage | None:
        """For a run that chance does not explain. A whole first weekend that has passed is none."""
        if self.is_over and self.may_be_holidays and not self.working_days:
            return None
        may_be_weekly = all(self._other_pauses[date.weekday()] for date in self.working_days)
        return Outage(self.unexplained, fmean(usual.values()), is_sure=not (may_be_weekly or self.may_be_holidays))


def table_outages(days: CountsByDay, today: dt.date, accepted: Collection[dt.date]) -> list[Outage]:
    """A table may begin on any day."""

    def judge(run: Run) -> Outage | None:
        length, spans_a_usual_weekend = len(run.unexplained), len(run.without_weekends) < len(run.days)
        if run.is_over and (length == 1 or (run.may_be_holidays and spans_a_usual_weekend)):
            return None
        # One empty day is what the config allows, so it takes far more to doubt it.
        is_unlikely = _chance_of_none(run.before, length) < (TABLE_CHANCE**2 if length == 1 else TABLE_CHANCE)
        return run.outage(run.before) if is_unlikely else None

    counts = {date: days[date].rows if date in days else 0 for date in days_between(min(days, default=today), today)}
    return _outages(counts, accepted, judge)


def series_outages(days: CountsByDay, place: int, accepted: Collection[dt.date]) -> list[Outage]:
    """Among the days that have rows: those on which it is blank, and then those on which it is 0. `place` is that of
    the series in a day's counts."""
    dates, found = sorted(days), list[Outage]()

    def explained() -> set[dt.date]:
        return {*accepted, *(date for outage in found for date in outage.dates)}

    for cells in zip(*(days[date].fills[place] for date in dates), strict=True):
        filled = {date: each.filled for date, each in zip(dates, cells, strict=True) if each.rows}
        rows = {date: each.rows for date, each in zip(dates, cells, strict=True)}
        found += _outages(filled, explained(), partial(_if_blank, rows))
    active, rows = {date: days[date].active[place] for date in dates}, {date: days[date].rows for date in dates}
    return [*found, *_outages(active, explained(), partial(_if_unlikely, rows))]


def _if_blank(rows: DailyCounts, run: Run) -> Outage | None:
    """A column that is mostly filled, however rarely with anything but 0, has no days off but the usual weekend."""
    usual, dates = run.before or run.after, run.without_weekends
    usual_rows, own_rows = (sum(rows[date] for date in each) for each in (usual, dates))
    if sum(usual.values()) <= usual_rows / 2:
        return _if_unlikely(rows, run)
    return Outage(dates, fmean(usual.values()), is_sure=True) if min(usual_rows, own_rows) >= FEW_ROWS else None


def _if_unlikely(rows: DailyCounts, run: Run) -> Outage | None:
    if not (usual := run.before or run.after):
        return None
    # Less is expected of a day with few rows.
    usual_rows = fmean(rows[date] for date in usual)
    length = sum(min(rows[date] / usual_rows, 1) for date in run.unexplained)
    return run.outage(usual) if _chance_of_none(usual, length) < COLUMN_CHANCE else None


def _outages(counts: DailyCounts, accepted: Collection[dt.date], judge: Callable[[Run], Outage | None]) -> list[Outage]:
    found: list[Outage] = []
    for is_idle, days in groupby(counts, lambda date: not counts[date] and date not in accepted):
        unusual = {*accepted, *(date for each in found for date in each.dates)}
        if is_idle and (outage := judge(Run(counts, list(days), unusual))):
            found.append(outage)
    return found


def _chance_of_none(usual: DailyCounts, length: float) -> float:
    """On so many days. The counts are negative binomial, with a mean that is known only from these few."""
    counts = list(usual.values())
    if not any(counts):
        return 1.0
    mean = fmean(counts)
    excess = variance(counts) / mean - 1 if len(counts) > 1 else 0
    # One huge day must not make the others seem uncertain.
    rate = max(mean * math.log1p(excess) / excess if excess > 0 else mean, min(counts))
    return float((1 + length / len(counts)) ** -(rate * len(counts)))
