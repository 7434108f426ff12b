"""Days of a fact table that are surely broken, which fail, and those that are merely busy or quiet, which warn."""

from __future__ import annotations

import datetime as dt
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

from netab_spark.aggregate.jobs import presence_block
from netab_spark.config.tables import key_of
from netab_spark.dates import days_between
from netab_spark.outcomes.fact_table import ValueColumn
from netab_spark.outcomes.facts import Facts
from netab_spark.outcomes.outages import Outage, series_outages, table_outages
from netab_spark.outcomes.volume import FEW_ROWS, Cells, repeated_days, unusual_days
from netab_spark.table_checks.context import WithTables
from netab_spark.table_checks.inspection import Inspection
from netab_spark.validation.contracts import Health, enforce

BROKEN = "broken_days"
MOST_SHOWN = 10


@dataclass(frozen=True)
class Fault:
    phrase: str
    dates: Sequence[dt.date]
    series: Collection[int]
    is_sure: bool = True


def check(context: WithTables) -> Iterator[Health]:
    for place, (name, facts) in enumerate(context.facts.items()):
        inspection, accepted = context.inspections[name], context.config.accepted_days(name)
        found = [*_of_table(facts, inspection, accepted), *_of_unmatched(context, place, facts)]
        found += [fault for each in enumerate(facts.rows.checked_series) for fault in _of_series(inspection, *each)]
        faults = [fault for fault in (_where_it_counts(each, facts, accepted) for each in found) if fault.series]
        explained = {*accepted, *(date for fault in faults for date in fault.dates)}
        days = facts.sums.days
        unusual = [phrase for date, phrase in unusual_days(days, facts.rows.first_scored) if date not in explained]
        yield from _unusual(context, name, unusual, [fault.phrase for fault in faults])
        yield from _broken(context, name, faults)


def _of_table(facts: Facts, inspection: Inspection, accepted: Collection[dt.date]) -> Iterator[Fault]:
    days, first, series = facts.sums.days, facts.rows.first_scored, facts.rows.checked_series
    # The days before the start show whether pairs are usual.
    known = inspection.with_earlier_days if any(day.in_pairs for day in days.values()) else days
    yield from (Fault(phrase, [date], series) for date, phrase in repeated_days(known, first, inspection.copies_on))
    if any(date not in days for date in days_between(first, facts.date)):
        for outage in table_outages(inspection.with_earlier_days, facts.date, accepted):
            yield _fault("there are no rows", outage, series)


def _of_series(inspection: Inspection, place: int, index: int) -> Iterator[Fault]:
    rows = inspection.facts.rows
    days = {date: day for date, day in inspection.facts.sums.days.items() if inspection.facts.counts(index, date)}
    if all(day.active[place] for day in days.values()):
        return
    name, cell, known = rows.config.metric_of(index), rows.cells[index], inspection.with_earlier_days
    # A column may rightly be blank in all the rows that a `where` surely leaves out.
    leaves_out = cell.where and all(day.fills[place][-1].filled == day.rows for day in days.values())
    for fill in range(1 if leaves_out else 0, len(cell.fills)):
        if _is_blank(*([day.fills[place][fill] for day in each.values()] for each in (days, known))):
            is_filter = bool(cell.where) and fill == len(cell.fills) - 1
            yield Fault(_blank_throughout(name, cell, is_filter=is_filter), list(days), [index])
            return
    for outage in series_outages(known, place, rows.config.accepted_days(rows.name)):
        yield _fault(f"{name} is blank or 0 in every row", outage, [index])


def _is_blank(so_far: Sequence[Cells], known: Sequence[Cells]) -> bool:
    """A column that has been filled only now and then is left to `series_outages`."""
    is_sparse = any(0 < cells.filled <= cells.rows / 2 for cells in known)
    return sum(cells.rows for cells in so_far) >= FEW_ROWS and not (is_sparse or any(cells.filled for cells in so_far))


def _blank_throughout(metric: str, cell: ValueColumn, *, is_filter: bool) -> str:
    if is_filter:
        return f"the `where` of {metric} is blank in every row so far (if that is right, use `coalesce(…, false)`)"
    if cell.is_text:
        return f"{metric} is blank in every row so far (if that is right, count the rows `where` it is not null)"
    cure = f"`expression: coalesce({cell.column or cell.expression}, 0)`"
    return f"{metric} is blank in every row so far (if a blank means 0, use {cure})"


def _fault(what: str, outage: Outage, series: Collection[int]) -> Fault:
    phrase = f"{outage.when}, {what}, against about {outage.usual:,.0f} that count on other days"
    return Fault(phrase, outage.dates, series, outage.is_sure)


def _of_unmatched(context: WithTables, table: int, facts: Facts) -> Iterator[Fault]:
    """Days whose rows all have unknown ids. To the metrics, the table has stopped."""
    sample, days = context.sample.source(), facts.sums.days
    dates = facts.sums.counted_dates
    matched = dict(
        zip(dates, sample(presence_block(table, facts, context.analysis.unit)).sum(axis=(0, 1, 3))[2::2], strict=True)
    )
    lowest_share = min((rows / days[date].rows for date, rows in matched.items() if rows and date in days), default=0)
    older = context.days_to_recheck(facts, f"{facts.rows.name}.{BROKEN}")
    matched |= {date: context.inspections[facts.rows.name].by_arm(date)[..., 1].sum() for date in older}
    for date in (date for date, rows in matched.items() if date in days and not rows):
        if days[date].rows * lowest_share >= FEW_ROWS:
            yield Fault(f"on {date}, no row has the id of a unit of the population", [date], facts.rows.checked_series)


def _where_it_counts(fault: Fault, facts: Facts, accepted: Collection[dt.date]) -> Fault:
    """Only for the series whose `days` it touches."""
    dates = [date for date in fault.dates if date >= facts.rows.first_scored and date not in accepted]
    series = [index for index in fault.series if any(facts.counts(index, date) for date in dates)]
    return replace(fault, dates=dates, series=series)


def _unusual(context: WithTables, table: str, unusual: list[str], broken: list[str]) -> list[Health]:
    refuses = context.config.refuse_unusual_days
    measure, phrases = ("refused_unusual_days", unusual + broken) if refuses else ("unusual_days", unusual)
    return enforce(table, {measure: len(phrases)}, {measure: lambda: "; ".join(phrases[-MOST_SHOWN:])})


def _broken(context: WithTables, table: str, faults: Sequence[Fault]) -> Iterator[Health]:
    name = f"{table}.{BROKEN}"
    if not faults:
        yield Health(name, "pass", 0, "No day was loaded twice, and no table or column has stopped.")
    for is_sure in (True, False):
        if not (own := [fault for fault in faults if fault.is_sure == is_sure]):
            continue
        dates = sorted({str(date) for fault in own for date in fault.dates})
        what = "; ".join(dict.fromkeys(fault.phrase for fault in own[-MOST_SHOWN:]))
        advice = "Load that again" if is_sure else "Those may be days off"
        cure = f"If it truly was so, add {', '.join(dates)} to {key_of(table)}.accept_days."
        yield Health(
            name,
            "fail" if is_sure else "warn",
            len(dates),
            f"In {table}, {what}. {advice}. {cure}",
            bears_on=context.config.metrics_of(index for fault in own for index in fault.series),
            holds_back=None if is_sure else f"{table} may have stopped",
        )
