"""The totals through each of many dates. Spark sums the first and the last, and the kernel adds up those between."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence
from dataclasses import replace

from netab_spark.cache.store import Store
from netab_spark.config.metrics import LowPercentile, Percentile, Series
from netab_spark.outcomes.fact_rows import OutcomeRows
from netab_spark.outcomes.kinds import KINDS, MetricKind, kind_of
from netab_spark.outcomes.presence import KEPT_DAYS, recent_days
from netab_spark.outcomes.running import RunningTotals, Summed, Summing, row_counts
from netab_spark.units.lookup import LookupTable, new_name

MOST_DATES = KEPT_DAYS
"""Any date's tallies are then among those of the first and the last."""


def adds_up(part: Series) -> bool:
    """Whether a unit's total is the sum of its days', and needs no other unit's."""
    has_percentile = any(isinstance(limit, Percentile | LowPercentile) for limit in (part.cap, part.floor))
    return kind_of(part).adds_up and not (has_percentile or part.quantile)


def sum_dates(members: Sequence[OutcomeRows], dates: Sequence[dt.date], store: Store, slot: str) -> Summed:
    """The dates follow each other. With more than two, every series must add up."""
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
        names = dict.fromkeys(last.columns[name] for rows, (_, last) in ends.items() for name in _growing(rows))
        steps = summing.steps(between[0], between[-1], names)
        lookup = replace(ends[members[0]][1].table.lookup, name=new_name("steps"), frame=steps, steps=len(between))
        for rows in members:
            summed[rows] |= {date: _between(rows, *ends[rows], lookup, step, date) for step, date in enumerate(between)}
    return summed


def _growing(rows: OutcomeRows) -> dict[str, MetricKind]:
    counts = dict.fromkeys(row_counts(rows), KINDS["sum"])
    return counts | {f"y{index}": kind_of(part) for index, (_, part) in rows.series.items()}


def _between(
    rows: OutcomeRows, first: RunningTotals, last: RunningTotals, steps: LookupTable, step: int, date: dt.date
) -> RunningTotals:
    """The pre-period and the tallies of its days are the same as on either of the two dates."""
    grown = {
        name: kind.of_sum(first.terms[name] + steps.column(f"{last.columns[name]}_{step}"))
        for name, kind in _growing(rows).items()
    }
    dropped = {name: term for name, term in first.terms.items() if name not in last.columns}
    return replace(
        last,
        columns={name: own for name, own in last.columns.items() if name not in grown},
        counted_days=recent_days((rows.first_scored - last.table.first).days, (date - last.table.first).days),
        days={each: day for each, day in last.days.items() if each <= date},
        counts=sorted({*first.counts, *last.counts}),
        elsewhere=grown | dropped,
        other_lookups=[first.table.lookup, steps],
    )
