"""The totals through the dates between two tables of states. The kernel adds them up from the rows."""

from __future__ import annotations

import datetime as dt
from bisect import bisect_right
from collections.abc import Iterable, Sequence

from netab_spark.fingerprint import digest
from netab_spark.inference.terms import Term
from netab_spark.outcomes.facts import RunningTotals, Summed
from netab_spark.outcomes.presence import KEPT_DAYS
from netab_spark.outcomes.shared_rows import SharedRows, Total
from netab_spark.units.lookup import LookupTable, new_name

MOST_DATES = KEPT_DAYS
"""Any date's tallies are then among those of the first and the last."""


def with_dates_between(shared: SharedRows, dates: Sequence[dt.date], firsts: Summed, lasts: Summed) -> Summed:
    ends = {rows: (firsts[rows, dates[0]], lasts[rows, dates[-1]]) for rows in shared.members}
    summed = lasts | firsts
    growing = {
        (rows, date): {name: total for name, total in shared.totals(rows, date).items() if total.prefix != "pre"}
        for rows in shared.members
        for date in dates[1:-1]
    }
    if not growing:
        return summed
    totals = [total for own in growing.values() for total in own.values() if total.days]
    origin, *cuts = sorted({day for total in totals for day in (total.days.start, total.days.stop)})
    steps = _steps(shared, totals, origin, cuts, ends[shared.members[0]][1].lookups[0].most_unmatched)

    def before(total: Total, day: int) -> Term:
        return steps.column(f"{_name(total)}_{cuts.index(day)}") if day in cuts else Term.of(0)

    def term(total: Total) -> Term:
        days = total.days
        return total.kind.of_difference(before(total, days.stop), before(total, days.start)) if days else Term.of(0)

    for (rows, date), own in growing.items():
        # The pre-period and the tallies of its days are the same as on either of the two dates.
        first, last = ends[rows]
        terms = {**first.terms, **last.terms, **{name: term(total) for name, total in own.items()}}
        summed[rows, date] = RunningTotals(rows, date, last.known, terms, [*last.lookups, *first.lookups, steps], {})
    return summed


def _steps(shared: SharedRows, totals: Iterable[Total], origin: int, cuts: list[int], most_ids: int) -> LookupTable:
    """What each row adds, and its `step`, which is the place of the first cut after its day."""
    days, added = range(origin, cuts[-1]), {_name(total): total.of_row for total in totals}
    step = f"get(array({', '.join(str(bisect_right(cuts, day)) for day in days)}), day - {origin}) AS step"
    rows = shared.values(shared.spans(days))
    rows = rows.selectExpr("unit_id", step, *(f"{sql} AS {name}" for name, sql in added.items()))
    return LookupTable(new_name("steps"), rows.where("step IS NOT NULL"), most_unmatched=most_ids, steps=len(cuts))


def _name(total: Total) -> str:
    return f"a{digest(total.of_row)[:12]}"
