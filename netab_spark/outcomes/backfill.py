"""The totals through each of many dates. Spark sums the first and the last, and the kernel adds up those between."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterator, Sequence
from dataclasses import replace

from netab_spark.cache.store import Store
from netab_spark.config.metrics import LowPercentile, Percentile, Series
from netab_spark.fingerprint import digest
from netab_spark.inference.terms import Term
from netab_spark.outcomes.fact_rows import OutcomeRows
from netab_spark.outcomes.kinds import KINDS, MetricKind, kind_of
from netab_spark.outcomes.own_clock import counted, row_counts
from netab_spark.outcomes.presence import KEPT_DAYS, recent_days
from netab_spark.outcomes.running import RunningTotals, Summed, Summing
from netab_spark.units.lookup import LookupTable, new_name

MOST_DATES = KEPT_DAYS
"""Any date's tallies are then among those of the first and the last."""


def adds_up(part: Series) -> bool:
    """Whether a unit's total is the sum of its days', and needs no other unit's."""
    has_percentile = any(isinstance(limit, Percentile | LowPercentile) for limit in (part.cap, part.floor))
    return kind_of(part).adds_up and not (has_percentile or part.quantile or part.own_window(has_entries=False))


def sum_dates(members: Sequence[OutcomeRows], dates: Sequence[dt.date], store: Store, slot: str) -> Summed:
    """The dates follow each other. With more than two, every series must add up, and no unit may enter late."""
    firsts = Summing(members, dates[0]).running(store, slot)
    if len(dates) == 1:
        return firsts
    summing = Summing(members, dates[-1])
    lasts = summing.running(store, slot)
    if (audit := lasts[members[0]][dates[-1]].table.audit) and audit.finding:
        firsts = Summing(members, dates[0]).running(store, slot)
    ends = {rows: (firsts[rows][dates[0]], lasts[rows][dates[-1]]) for rows in members}
    summed = {rows: {**lasts[rows], **firsts[rows], dates[-1]: ends[rows][1]} for rows in members}
    if between := dates[1:-1]:
        origin = min(rows.first_scored for rows in members)
        added = {_name(sql): sql for rows in members for sql in _added(rows).values()}
        cuts = sorted({cut for rows in members for date in between for cut in _cuts(rows, date)} - {origin})
        frame = summing.steps(origin, cuts, added)
        lookup = replace(ends[members[0]][1].table.lookup, name=new_name("steps"), frame=frame, steps=len(cuts))
        for rows in members:
            summed[rows] |= {date: _between(rows, *ends[rows], lookup, cuts, date) for date in between}
    return summed


def _cuts(rows: OutcomeRows, date: dt.date) -> Iterator[dt.date]:
    """The days before which a total is needed."""
    spans = (days for index in rows.series for days in rows.periods(index, date).values() if days)
    yield from (rows.first_scored + dt.timedelta(day) for days in spans for day in (days.start, days.stop))
    yield from (rows.first_scored, date + dt.timedelta(1))


def _added(rows: OutcomeRows) -> dict[str | int, str]:
    """SQL for what a row adds to each count, by its name, and to each series, by its place."""
    values = {index: (kind_of(part), counted(rows, index, 0)) for index, (_, part) in rows.series.items()}
    counts = {name: (KINDS["sum"], sql) for name, sql in row_counts(rows).items()}
    every: list[tuple[str | int, tuple[MetricKind, str]]] = [*counts.items(), *values.items()]
    return {key: kind.states(sql, range(0))[0].of_row for key, (kind, sql) in every}


def _name(sql: str) -> str:
    return f"a{digest(sql)[:12]}"


def _between(
    rows: OutcomeRows, first: RunningTotals, last: RunningTotals, steps: LookupTable, cuts: list[dt.date], date: dt.date
) -> RunningTotals:
    """The pre-period and the tallies of its days are the same as on either of the two dates."""
    added = _added(rows)

    def before(key: str | int, day: int) -> Term:
        cut = rows.first_scored + dt.timedelta(day)
        return steps.column(f"{_name(added[key])}_{cuts.index(cut)}") if cut in cuts else Term.of(0)

    def total(key: str | int, days: range) -> Term:
        return before(key, days.stop) - before(key, days.start) if days else Term.of(0)

    grown = {name: total(name, range((date - rows.first_scored).days + 1)) for name in row_counts(rows)}
    for index, (_, part) in rows.series.items():
        periods = rows.periods(index, date).items()
        grown |= {f"{prefix}{index}": kind_of(part).of_sum(total(index, days)) for prefix, days in periods}
    dropped = {name: first.terms[name] for name in first.counts if name not in last.columns}
    return replace(
        last,
        columns={name: own for name, own in last.columns.items() if name not in grown},
        counted_days=recent_days((rows.first_scored - last.table.first).days, (date - last.table.first).days),
        days={each: day for each, day in last.days.items() if each <= date},
        counts=sorted({*first.counts, *last.counts}),
        elsewhere=grown | dropped,
        other_lookups=[first.table.lookup, steps],
    )
