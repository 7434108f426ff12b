"""Each unit's number of rows on each recent day, packed into a few sums so that they ride with its totals."""

from __future__ import annotations

from netab_spark.inference.terms import Needs, Term, column, floor

DAYS_EACH, BASE = 4, 2**13
"""A double holds four counts below this exactly. A larger one spills into the unit's next day."""
KEPT_DAYS = 28
TALLY = f"array({', '.join(f'{BASE**place}D' for place in range(DAYS_EACH))})[pmod(day, {DAYS_EACH})]"
"""What a row with a `day` adds to its sum."""


def recent_days(first: int, last: int) -> range:
    """Of those from `first` through `last`, the ones that are counted."""
    return range(max(first, last - KEPT_DAYS + 1), last + 1)


def packing(days: range) -> dict[str, range]:
    """The sums that hold these days, each with all of its own so far."""
    blocks = dict.fromkeys(day // DAYS_EACH for day in days)
    return {f"tally{n}": range(n * DAYS_EACH, min((n + 1) * DAYS_EACH, days.stop)) for n in blocks}


def rows_on(day: int, table: int = 0) -> Term:
    from_that_day = floor(column(f"so_far_{table}_tally{day // DAYS_EACH}", Needs.DAY) / BASE ** (day % DAYS_EACH))
    return from_that_day - floor(from_that_day / BASE) * BASE
