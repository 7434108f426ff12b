"""Whether every arm logs its rows and their cells, on every day. One that does not seems to have fewer crashes."""

from __future__ import annotations

import datetime as dt
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from netab_spark.aggregate.jobs import presence_block, rows_block
from netab_spark.config.tables import key_of
from netab_spark.inference.compare import UNITS
from netab_spark.inference.intervals import t_quantile
from netab_spark.inference.metric import TOTALS
from netab_spark.inference.terms import Array
from netab_spark.outcomes.facts import Facts
from netab_spark.outcomes.volume import FEW_ROWS, Cells, CountsByDay
from netab_spark.table_checks.context import WithTables
from netab_spark.validation.contracts import Health

NAME, ALPHA = "rows_by_arm", 0.001
NOTICED = 1.3
FAILS_AT = {"events": 20.0, "activity": 1.7, "complete": 1.1}
"""How many times more one arm may have than another, by the kind of table. If every row counts in every metric,
the rows are the metrics' own events, which the treatment is meant to change. A complete table has a row for each
unit and day."""
COMPLETE = 0.98


@dataclass(frozen=True)
class Gap:
    date: dt.date
    factor: float
    fails: bool
    phrase: str
    series: int | None = None
    """The one that it is in, if it is not in the whole table."""


@dataclass(frozen=True)
class Fill:
    """One of the `fills` of a series."""

    series: int
    place: int
    """The series', in a day's counts."""
    number: int

    def of(self, days: CountsByDay) -> dict[dt.date, Cells]:
        return {date: day.fills[self.place][self.number] for date, day in days.items()}


def check(context: WithTables) -> Iterator[Health]:
    found = [row for place, facts in enumerate(context.facts.values()) for row in _check_table(context, place, facts)]
    yield from found or [Health(NAME, "pass", 0, "The arms have about as many rows and active units, on every day.")]


def _check_table(context: WithTables, place: int, facts: Facts) -> Iterator[Health]:
    config, rows, accepted = context.config, facts.rows, context.config.accepted_days(facts.rows.name)
    gaps = [gap for gap in (*_gaps(context, place, facts), *_blank_gaps(context, facts)) if gap.date not in accepted]
    if not gaps:
        return
    allowed = config.allow_uneven_arms or rows.allows("allow_uneven_arms")
    found = judge(rows.name, gaps, allowed=allowed)
    if found.status == "fail" and _is_the_features_own(context, place, facts):
        detail = (
            f"{rows.name} has no row from before the start or from {config.control}, as if only the treatment can "
            f"have one. Its metrics show no gain and no `safe` until {key_of(rows.name)}.allow_uneven_arms says so."
        )
        found = Health(NAME, "warn", len(gaps), detail, holds_back=f"{config.control} has no rows in {rows.name}")
    touched = (
        index
        for gap in gaps
        for index in rows.checked_series
        if gap.fails and gap.series in (None, index) and facts.counts(index, gap.date)
    )
    yield replace(found, bears_on=config.metrics_of(touched))


def _is_the_features_own(context: WithTables, place: int, facts: Facts) -> bool:
    if (
        facts.rows.name == "outcomes"
        or len(context.facts) == 1
        or context.everyone.source()(rows_block(place))[:, 0].any()
    ):
        return False
    return min(context.inspections[facts.rows.name].with_earlier_days) >= context.config.start_date


def _gaps(context: WithTables, table: int, facts: Facts) -> Iterator[Gap]:
    sums, counted = context.sample.source(), facts.sums.counted_days
    seen = sums(presence_block(table, facts, context.analysis.unit))[:, : len(context.arms), :, 0]
    units, by_day = seen[..., 0], seen[..., 1:].reshape(*seen.shape[:2], -1, 2)
    days = [day for date, day in facts.sums.days.items() if date >= facts.rows.first_scored]
    are_events = facts.rows.allows("allow_empty_days") or all(n == day.rows for day in days for n in day.active)
    dates = facts.sums.counted_dates
    alpha = ALPHA / len(counted) / len(context.facts)
    for place, date in enumerate(dates):
        yield from gaps_on(date, units, by_day[:, :, place], context.arms, are_events, alpha)
    everyone = context.everyone.source()(UNITS)[:, : len(context.arms), 0, 0]
    for date in context.days_to_recheck(facts, NAME):
        seen = context.inspections[facts.rows.name].by_arm(date)[..., :2] * _weights(context)[..., None]
        yield from gaps_on(date, everyone * _weights(context), seen, context.arms, are_events, alpha)


def _weights(context: WithTables) -> Array:
    """By group and arm. Blocks that have their own chances would otherwise count for more in one arm."""
    strata = context.everyone.counts.strata
    return strata.weights(len(context.arms)) if strata else np.ones((1, len(context.arms)))


def gaps_on(
    date: dt.date, units: Array, seen: Array, arms: Sequence[str], are_events: bool, alpha: float
) -> Iterator[Gap]:
    """`units` is shaped (group, arm), and `seen` has their active units and their rows."""
    rates = seen.sum(axis=0) / np.maximum(units.sum(axis=0), 1)[:, None]
    kind = "events" if are_events else "complete" if rates[:, 0].max() > COMPLETE else "activity"
    one_row_each = bool(((rates[:, 0] == rates[:, 1]) & (rates[:, 0] > 0)).any())
    for arm in range(1, len(arms)):
        for measure, what in enumerate(("active units", "rows")):
            low, high = sorted(rates[[arm, 0], measure])
            factor = high / low if low else np.inf
            # Where a unit may have many rows, their number is the treatment's to change.
            limit = FAILS_AT[kind if measure == 0 or (one_row_each and not are_events) else "events"]
            if (
                high
                and factor > min(NOTICED, limit)
                and _differ(units, seen[..., measure], arm, alpha / (2 * len(arms) - 2))
            ):
                shown = (
                    f"{100 * rates[arm, measure]:.3g} {what} for 100 units, and {arms[0]} {100 * rates[0, measure]:.3g}"
                )
                yield Gap(date, factor, factor > limit, f"on {date}, {arms[arm]} has {shown}")


def _blank_gaps(context: WithTables, facts: Facts) -> Iterator[Gap]:
    """Counting blanks by arm takes a pass over the day, so only days with a sign of trouble get one."""
    rows, inspection, start = facts.rows, context.inspections[facts.rows.name], context.config.start_date
    every = (
        Fill(index, place, number)
        for place, index in enumerate(rows.checked_series)
        for number in range(len(rows.cells[index].fills))
    )
    doubted = [(date, at, fill) for at, fill in enumerate(every) for date in _doubted_days(context, facts, fill)]
    by_date = {
        date: inspection.by_arm(date) * _weights(context)[..., None] for date in {date for date, _, _ in doubted}
    }
    for date, at, fill in doubted:
        filled, counted = by_date[date][..., 2 + 2 * at], by_date[date][..., 3 + 2 * at]
        # A column that only the treatment has ever filled is the feature's own.
        known = fill.of(inspection.with_earlier_days).items()
        is_old = any(cells.filled > (0 if day < start else _whole(context) * cells.rows) for day, cells in known)
        name = context.config.metric_of(fill.series)
        found = blanks_on(date, counted, filled, context.arms, is_old, ALPHA / len(doubted))
        yield from (replace(gap, phrase=f"{gap.phrase} with a value of {name}", series=fill.series) for gap in found)


def _whole(context: WithTables) -> float:
    """If over this share of a column's cells are filled, the gap between no two arms can fail."""
    return 1 - min(context.analysis.unit.chances) * (1 - 1 / FAILS_AT["complete"])


def _doubted_days(context: WithTables, facts: Facts, fill: Fill) -> Collection[dt.date]:
    """Those with blanks: in a column that is at times complete, or is 0 for all of a treated arm, or has lost about
    as many values as an arm has."""
    cells = {date: each for date, each in fill.of(facts.sums.days).items() if facts.counts(fill.series, date)}
    with_blanks = [date for date, each in cells.items() if 0 < each.filled < _whole(context) * each.rows]
    if not with_blanks:
        return []
    known = fill.of(context.inspections[facts.rows.name].with_earlier_days)
    shares = {date: each.filled / each.rows for date, each in known.items() if each.rows}
    with_values = context.everyone.source(fill.series)(TOTALS)[:, 1 : len(context.arms), 1, 0].sum(axis=0)
    if max(shares.values()) > COMPLETE or not with_values.all():
        return with_blanks
    without_an_arm = float(np.quantile(list(shares.values()), 0.9)) * (1 - min(context.analysis.unit.chances) / 2)
    return [date for date in with_blanks if shares[date] < without_an_arm and cells[date].filled >= FEW_ROWS]


def blanks_on(
    date: dt.date, rows: Array, filled: Array, arms: Sequence[str], is_old: bool, alpha: float
) -> Iterator[Gap]:
    """Both are shaped (group, arm). Unless the column `is_old`, the control may leave it blank."""
    shares = filled.sum(axis=0) / np.maximum(rows.sum(axis=0), 1)
    for arm in range(1, len(arms)):
        low, high = sorted(shares[[arm, 0]])
        factor, limit = high / low if low else np.inf, FAILS_AT["complete" if high > COMPLETE else "events"]
        if high and factor > limit and (is_old or shares[arm] == low) and _differ(rows, filled, arm, alpha):
            shown = f"on {date}, {arms[arm]} has {shares[arm]:.0%} of its rows, and {arms[0]} {shares[0]:.0%},"
            yield Gap(date, factor, True, shown)


def _differ(units: Array, totals: Array, arm: int, alpha: float) -> bool:
    sides = [arm, 0]
    groups, size = (units[:, sides] > 0).sum(axis=0), units[:, sides].sum(axis=0)
    if groups.min() < 2:
        return False
    means = totals[:, sides].sum(axis=0) / size
    by_cluster = (((totals[:, sides] - means * units[:, sides]) / size) ** 2).sum(axis=0) * groups / (groups - 1)
    # An arm with no rows at all would seem to have no noise. Chance alone gives it this much.
    by_chance = totals[:, sides].sum() / size.sum() / size
    std_error = np.sqrt(np.maximum(by_cluster, by_chance).sum())
    return bool(abs(means[0] - means[1]) > t_quantile(groups.min() - 1, alpha) * std_error)


def judge(table: str, gaps: Sequence[Gap], *, allowed: bool) -> Health:
    worst = sorted(gaps, key=lambda gap: (not gap.fails, -gap.factor))
    detail = f"The arms may not log alike in {table}: {'; '.join(dict.fromkeys(gap.phrase for gap in worst[:3]))}."
    if worst[0].fails and not allowed:
        cure = (
            f"Mend the logging. If a day truly was so, add it to {key_of(table)}.accept_days; "
            f"if the treatment itself does that, set {key_of(table)}.allow_uneven_arms."
        )
        return Health(NAME, "fail", len(gaps), f"{detail} {cure}")
    return Health(NAME, "warn", len(gaps), f"{detail} Make sure that the treatment does that, and not the logging.")
