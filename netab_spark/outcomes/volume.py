"""Days that are unusually busy or quiet, and those whose rows may have been loaded more than once."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple

LOW, HIGH = 0.45, 1.7
"""A day is unusual below and above these multiples of what the other days lead one to expect."""
FEW_ROWS = 10
WEEK = dt.timedelta(7)


class Cells(NamedTuple):
    """Of some rows, how many are not blank."""

    filled: float
    rows: float


@dataclass(frozen=True)
class DayCounts:
    rows: int
    in_pairs: bool = False
    """Whether every row has a copy, in what the metrics read of it."""
    active: Sequence[float] = ()
    """For each series, the rows in which it is not 0."""
    fills: Sequence[Sequence[Cells]] = ()
    """Likewise, the counts of its cell's `fills`."""
    blank_cells: int = 0
    content: int = 0
    """The sum of the rows' hashes."""


CountsByDay = Mapping[dt.date, DayCounts]
"""Those that have rows."""


def unusual_days(days: CountsByDay, start: dt.date) -> Iterator[tuple[dt.date, str]]:
    """From `start` on, each with a phrase. Earlier days only show what is usual."""
    rows = {date: day.rows for date, day in days.items()}
    for date in sorted(date for date in days if date >= start):
        earlier, later = _around(days, date)
        # The first day has only later ones to go by.
        near = earlier or later[:3]
        if not near or _is_weekly(rows, date):
            continue
        # Under growth, the last two days are a better guide than the week.
        usual = max(median(day.rows for day in near), min(day.rows for day in near[-2:]))
        own, most = rows[date], max(day.rows for day in (*earlier, *later))
        low = own < LOW * usual and usual - own > 2 * math.sqrt(usual)
        high = own > HIGH * most and own - most > 3 * math.sqrt(most) and len(earlier + later) >= 3
        if low or high:
            yield date, f"{date} has {own:,} rows where about {usual:,.0f} are usual"


def repeated_days(
    days: CountsByDay, start: dt.date, copies_on: Callable[[dt.date], int]
) -> Iterator[tuple[dt.date, str]]:
    """`copies_on` reads a day to say how many times it has each whole row. It is asked only where there is a sign."""
    for date in sorted(date for date, day in days.items() if date >= start and day.rows >= FEW_ROWS):
        day, others = days[date], [other for side in _around(days, date) for other in side]
        is_busy = any(day.rows > HIGH * other.rows for other in others)
        divisor = math.gcd(day.rows, day.content)
        # A second load may differ in a column such as its own time. Some tables log each event in two rows.
        if day.in_pairs and is_busy and sum(other.in_pairs for other in others) <= len(others) / 2:
            copies = 2
        elif day.in_pairs or (is_busy and divisor > 2) or (not others and divisor % 3 == 0):
            copies = copies_on(date)
        else:
            continue
        if copies > 1:
            yield date, f"{date} has every row {'twice' if copies == 2 else f'{copies} times'}"


def _around(days: CountsByDay, date: dt.date) -> tuple[list[DayCounts], list[DayCounts]]:
    """Up to seven days before it, and seven after."""
    dates = sorted(days)
    place = dates.index(date)
    return [days[each] for each in dates[max(place - 7, 0) : place]], [days[each] for each in dates[place + 1 :][:7]]


def _is_weekly(rows: Mapping[dt.date, int], date: dt.date) -> bool:
    """Whether the same weekday was or will be much the same."""
    return any(2 / 3 < rows[date] / rows[other] < 3 / 2 for other in (date - WEEK, date + WEEK) if other in rows)
