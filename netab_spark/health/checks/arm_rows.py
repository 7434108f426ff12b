"""Whether every arm logs its rows, on every day. One that does not seems to have fewer crashes."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from netab_spark.health.scene import Scene
from netab_spark.inference.compare import UNITS
from netab_spark.inference.intervals import t_quantile
from netab_spark.inference.terms import Array
from netab_spark.outcomes.facts import Facts
from netab_spark.sums.gather import presence_block
from netab_spark.tables.contracts.rules import Health

NAME, ALPHA = "rows_by_arm", 0.001
NOTICED = 1.3
FAILS_AT = {"events": 20.0, "activity": 1.7, "complete": 1.1}
"""How many times more one arm may have than another, by the kind of table. If every row counts in every metric,
the rows are the metrics' own events, which the treatment is meant to change. A complete table has a row for each
unit and day."""


@dataclass(frozen=True)
class Gap:
    factor: float
    fails: bool
    phrase: str


def check(scene: Scene) -> Iterator[Health]:
    gaps = [gap for place, facts in enumerate(scene.facts.values()) for gap in _gaps(scene, place, facts)]
    yield judge(gaps, allowed=scene.config.allow_uneven_arms)


def _gaps(scene: Scene, table: int, facts: Facts) -> Iterator[Gap]:
    sums, counted = scene.sample.source(), facts.sums.counted_days
    units = sums(UNITS)[:, : len(scene.arms), 0, 0]
    by_day = sums(presence_block(table, facts))[:, : len(scene.arms), :, 0].reshape(*units.shape, -1, 2)
    days = [day for date, day in facts.sums.days.items() if date >= facts.rows.first_scored]
    are_events = facts.rows.outcomes.source.spec.allow_empty_days or all(
        n == day.rows for day in days for n in day.active
    )
    where = "" if facts.rows.name == "outcomes" else f"in {facts.rows.name} "
    for place, day in enumerate(counted):
        date, alpha = facts.sums.table.first + dt.timedelta(day), ALPHA / len(counted) / len(scene.facts)
        found = gaps_on(date, units, by_day[:, :, place], scene.arms, are_events, alpha)
        yield from (replace(gap, phrase=where + gap.phrase) for gap in found)


def gaps_on(
    date: dt.date, units: Array, seen: Array, arms: Sequence[str], are_events: bool, alpha: float
) -> Iterator[Gap]:
    """`units` is shaped (group, arm), and `seen` has their active units and their rows."""
    rates = seen.sum(axis=0) / np.maximum(units.sum(axis=0), 1)[:, None]
    kind = "events" if are_events else "complete" if rates[:, 0].max() > 0.98 else "activity"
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
                yield Gap(factor, factor > limit, f"on {date}, {arms[arm]} has {shown}")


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


def judge(gaps: Sequence[Gap], *, allowed: bool) -> Health:
    if not gaps:
        return Health(NAME, "pass", 0, "The arms have about as many rows and active units as each other, on every day.")
    worst = sorted(gaps, key=lambda gap: (not gap.fails, -gap.factor))
    detail = f"The arms may not log alike: {'; '.join(gap.phrase for gap in worst[:3])}."
    if worst[0].fails and not allowed:
        return Health(NAME, "fail", len(gaps), f"{detail} If the treatment itself does that, set allow_uneven_arms.")
    return Health(NAME, "warn", len(gaps), f"{detail} Make sure that the treatment does that, and not the logging.")
