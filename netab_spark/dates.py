"""Dates as people write them. The config, the command line and the tables all read them here."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterable
from itertools import groupby

Span = tuple[dt.date, dt.date]
"""The first and the last of some days."""
MONTHS = "january february march april may june july august september october november december"
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})|(\d{4})(\d\d)(\d\d)")
_YEAR_LAST = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4})")
_NAMED = re.compile(r"(?:(\d{1,2})\.?[ -]([a-z]{3,9})|([a-z]{3,9})\.? (\d{1,2}))[.,]?[ -](\d{4})")


def parse_date(text: str, order: str | None = None) -> dt.date:
    """`order` is `dmy` or `mdy`. Without it, a date that reads both ways raises ValueError."""
    readings = _readings(text)
    dates = {date for key, date in readings.items() if order in (None, key)}
    if not dates:
        raise ValueError(f"{text!r} is not a date" + (f" in {order} order" if readings else "; write 2026-03-01"))
    if len(dates) > 1:
        raise ValueError(f"{text!r} could be day/month or month/day; write the year first")
    return dates.pop()


def parse_dates(texts: Iterable[str], order: str | None = None) -> dict[str, dt.date]:
    """Read a column's distinct values. One date such as 13/04/2026 decides the order of all."""
    values = sorted(texts)
    if order is None:
        deciding = {next(iter(found)): text for text in values if len(found := _readings(text)) == 1}
        if len(deciding) > 1:
            raise ValueError(f"{deciding['dmy']!r} has the day first, but {deciding['mdy']!r} has the month first")
        order = next(iter(deciding), None)
    return {text: parse_date(text, order) for text in values}


def days_between(first: dt.date, last: dt.date) -> list[dt.date]:
    """Both ends included."""
    return [first + dt.timedelta(offset) for offset in range((last - first).days + 1)]


def _readings(text: str) -> dict[str, dt.date]:
    cleaned = text.strip().lower()
    candidates: dict[str, tuple[int, ...]] = {}
    if match := _YEAR_FIRST.fullmatch(cleaned):
        candidates = dict.fromkeys(("dmy", "mdy"), tuple(int(part) for part in match.groups() if part))
    elif match := _YEAR_LAST.fullmatch(cleaned):
        first, second, year = map(int, match.groups())
        candidates = {"dmy": (year, second, first), "mdy": (year, first, second)}
    elif match := _NAMED.fullmatch(cleaned):
        for month, name in enumerate(MONTHS.split(), start=1):
            if name.startswith(match[2] or match[3]):
                candidates = dict.fromkeys(("dmy", "mdy"), (int(match[5]), month, int(match[1] or match[4])))
    readings = {}
    for order, (year, month, day) in candidates.items():
        try:
            readings[order] = dt.date(year, month, day)
        except ValueError:
            continue
    return readings


def spans_of(dates: Iterable[dt.date]) -> list[Span]:
    """The runs of days that follow each other, in order."""
    runs = groupby(enumerate(sorted(dates)), key=lambda pair: pair[1].toordinal() - pair[0])
    return [(days[0][1], days[-1][1]) for days in (list(run) for _, run in runs)]
