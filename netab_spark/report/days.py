"""The chart of a metric's lift on each day."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.dates import DateFormatter, DayLocator
from matplotlib.ticker import PercentFormatter

from netab_spark.config.windows import DAY, FIRST_THIRD, LAST_THIRD
from netab_spark.report.charts import BLUE, GREY, ORANGE, Chart, drawing
from netab_spark.results.schema import Row
from netab_spark.results.shown import Shown

HALF_A_DAY = dt.timedelta(hours=12)


def over_days(
    rows: Sequence[Row], steps: Sequence[dt.date], thirds: Sequence[Sequence[str]], *, is_relative: bool
) -> Chart:
    """A window on each unit's own clock has no single days, so its estimate so far is drawn."""
    period, measure = (
        DAY if any(row["day_effect"] is not None for row in rows) else "",
        "lift" if is_relative else "effect",
    )
    title = f"The {measure} on each day" if period else f"The {measure} so far, as of each day"
    captions = ["Each day that was scored, with its single-look interval."]
    captions += ["The orange bands are the first and the last third of the days."] * bool(thirds)
    captions += ["At each step of the ramp, which a dashed line marks, the days count afresh."] * bool(steps)
    chart = Chart(title, " ".join(captions))
    with drawing(chart) as axes:
        for third, dates in zip((FIRST_THIRD, LAST_THIRD), thirds, strict=False):
            _draw_third(axes, Shown.of_period(rows[-1], third, is_relative=is_relative), *map(_midnight, dates))
        for _, in_phase in groupby(rows, key=lambda row: row["phase"]):
            days = {_midnight(row["date"]): Shown.of_period(row, period, is_relative=is_relative) for row in in_phase}
            _draw_days(axes, days)
        for step in steps:
            axes.axvline(_midnight(step) - HALF_A_DAY, color=GREY, linestyle="--")
        axes.axhline(0, color="black", linewidth=0.8)
        first, last = (
            min(_midnight(each) for each in (rows[0]["date"], *(dates[0] for dates in thirds))),
            _midnight(rows[-1]["date"]),
        )
        axes.set(xlim=(first - HALF_A_DAY, last + HALF_A_DAY), ylabel=measure)
        axes.xaxis.set(
            major_locator=DayLocator(interval=(last - first).days // 6 + 1), major_formatter=DateFormatter("%d %b")
        )
        if is_relative:
            axes.yaxis.set_major_formatter(PercentFormatter(1))
    return chart


def _midnight(date: dt.date | str) -> dt.datetime:
    return dt.datetime.fromisoformat(str(date))


def _draw_third(axes: Any, third: Shown, first: dt.datetime, last: dt.datetime) -> None:
    span = [first - HALF_A_DAY, last + HALF_A_DAY]
    if third.ends:
        axes.fill_between(span, *third.ends, color=ORANGE, alpha=0.15, linewidth=0)
    if third.value is not None:
        axes.plot(span, [third.value] * 2, color=ORANGE)


def _draw_days(axes: Any, days: dict[dt.datetime, Shown]) -> None:
    low, high = np.array([each.ends or (None, None) for each in days.values()], float).T
    axes.vlines(list(days), low, high, color=BLUE, alpha=0.4, linewidth=3)
    axes.plot(list(days), np.array([each.value for each in days.values()], float), "o-", color=BLUE, markersize=4)
