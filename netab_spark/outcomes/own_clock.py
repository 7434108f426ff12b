"""Which of a unit's rows count, by its own clock. The SQL is over the rows of `with_start`."""

from __future__ import annotations

import datetime as dt

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.config.windows import Window
from netab_spark.io.frames import join_ids
from netab_spark.outcomes.fact_rows import OutcomeRows
from netab_spark.units.starts import Starts

JUST_BEFORE = 300 * 10**6
"""In microseconds before a start."""


def with_start(rows: DataFrame, starts: Starts, origin: dt.date, date: dt.date) -> DataFrame:
    """Adds whether each row's unit had started by then, on which day, and whether it was about to. None of them
    changes when a unit starts later, so nor does what a day has added."""
    offset = (starts.start - origin).days
    firsts = starts.through(date).selectExpr("unit_id", "instant", f"day + {offset} AS since")
    is_after = "coalesce(day >= since AND coalesce(time >= instant, true), false)"
    added = {
        starts.name: is_after,
        f"{starts.name}_day": f"if({is_after}, since, NULL)",
        f"{starts.name}_is_next": f"day = since AND instant - time BETWEEN 1 AND {JUST_BEFORE}",
    }
    joined = join_ids(rows, firsts, "unit_id", "left")
    return joined.withColumns({name: F.expr(sql) for name, sql in added.items()}).drop("instant", "since")


def _has_started(rows: OutcomeRows, series: int) -> str:
    return " AND ".join(each.name for each in rows.starts_of(series)) or "true"


def _joined_phase(rows: OutcomeRows, scored: int) -> str:
    """The day from which a unit is scored in this phase."""
    entries = rows.clocks.entries
    return f"if({entries.name}, greatest({entries.name}_day, {scored}), NULL)" if entries else str(scored)


def own_start(rows: OutcomeRows, series: int, scored: int) -> str:
    """Day 1 of a series' own window. `scored` is the phase's first scored day."""
    triggers = rows.clocks.triggers if rows.series[series][1].since else None
    return f"{triggers.name}_day" if triggers else _joined_phase(rows, scored)


def counted(rows: OutcomeRows, series: int, scored: int) -> str:
    """A row's value, or null if it does not count. A window that opened before the phase was lived under other arms."""
    conditions = [each.name for each in rows.starts_of(series)]
    if window := rows.own_window(series):
        start = own_start(rows, series, scored)
        conditions.append(f"day - {start} BETWEEN {window.first - 1} AND {window.last - 1}")
        if firsts := [each.first for each in _windows_on_one_clock(rows, series) if each.closing_day]:
            conditions.append(f"{start} + {min(firsts) - 1} >= {_joined_phase(rows, scored)}")
    value = rows.cells[series].value
    return f"if({' AND '.join(conditions)}, {value}, NULL)" if conditions else value


def wait_of(rows: OutcomeRows, series: int) -> int:
    return max(window.wait for window in _windows_on_one_clock(rows, series))


def _windows_on_one_clock(rows: OutcomeRows, series: int) -> list[Window]:
    """A ratio's parts that have one clock wait for each other, or they would count different units."""
    config, has_entries = rows.config, rows.clocks.entries is not None
    metric, own = config.metric_of(series), rows.series[series][1]
    alike = (part for part in config.metrics[metric].series(metric).values() if part.since == own.since)
    return list(filter(None, (part.own_window(has_entries=has_entries) for part in alike)))


def row_counts(rows: OutcomeRows) -> dict[str, str]:
    """What a row adds to each: to that of all rows, and to those that show where a start lies among a series'."""
    counts = {"rows": "1D"}
    for index in rows.checked_series:
        if not (rows.is_timed(index) or (rows.clocks.triggers and rows.series[index][1].since)):
            continue
        conditions = {"of": "true", "before": f"NOT ({_has_started(rows, index)})"}
        if rows.is_timed(index):
            conditions["just_before"] = f"({' OR '.join(f'{each.name}_is_next' for each in rows.starts_of(index))})"
        is_active = rows.cells[index].is_active
        counts |= {f"rows_{name}{index}": f"if({is_active} AND {sql}, 1D, NULL)" for name, sql in conditions.items()}
    return counts
