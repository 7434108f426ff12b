"""Each metric on its last day, and on the first and the last third of its days."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from netab_spark.aggregate.aggregates import Aggregates
from netab_spark.aggregate.analysis import Analysis
from netab_spark.config.fields import TRIGGERED
from netab_spark.config.windows import DAY, FIRST_THIRD, LAST_THIRD, WHOLE
from netab_spark.inference import trend
from netab_spark.inference.compare import Comparison
from netab_spark.inference.metric import ENDS, TOTALS
from netab_spark.inference.mixture import USUAL_ALPHA
from netab_spark.inference.terms import Products
from netab_spark.results.findings import EFFECT_CHANGES
from netab_spark.results.schema import Row
from netab_spark.scorecard.cells import effect_cells
from netab_spark.validation.contracts import Health

MOST_ROWS = 1.02
"""For each unit that has had an event which happens once."""


@dataclass(frozen=True)
class Course:
    """Of one metric under one arm."""

    periods: Mapping[str, Comparison]
    change: trend.Change | None = None
    """Its p-value allows for the number of arms."""
    can_catch_up: bool = False
    """Whether the event happens only once, and the arm took a clear lead that it still has. It then has fewer units
    left, so a late loss is no harm."""

    @property
    def trend(self) -> str | None:
        return self.change.trend if self.change and self.change.p_value < trend.ALPHA else None

    def cells(self, alpha: float) -> Row:
        named = (
            {f"{period}_{name}": cell for name, cell in effect_cells(found, alpha).items()}
            for period, found in self.periods.items()
        )
        return {name: cell for cells in named for name, cell in cells.items()} | {"trend": self.trend}


def sums(analysis: Analysis) -> list[Products]:
    if not analysis.is_scored or not any(len(analysis.periods_of(metric)) > 1 for metric in analysis.config.metrics):
        return []
    return [ENDS, TOTALS, *(block for plan in analysis.for_periods.plans.values() for block in plan.blocks)]


def courses(aggregates: Aggregates, metric: str, segment: str, whole: list[Comparison]) -> list[Course]:
    """For each arm but the control. `whole` is by the primary estimator."""
    analysis, readings = aggregates.analysis, aggregates.segments[segment].readings
    parts = {each.period: own for each, own in readings.items() if each.metric == metric}
    if analysis.periods_of(metric)[WHOLE] == range(analysis.days_scored)[-1:] and not analysis.is_only_look:
        return [Course({DAY: each}) for each in whole]

    def compared(period: str) -> list[list[Comparison]]:
        """By plan, and then by arm."""
        own = parts[period]
        assert own.metric
        plans, found = list(own.plans.values()), own.metric(metric)
        return [found.compare(plan, own.counts, aggregates.arms) for plan in plans[: 1 if period == DAY else None]]

    found = {period: compared(period) for period in parts if period != WHOLE}

    happens_once, sign = _happens_once(aggregates, metric), analysis.config.metrics[metric].sign

    def course(arm: int) -> Course:
        shown = {period: by_plan[0][arm] for period, by_plan in found.items()}
        if LAST_THIRD not in shown:
            return Course(shown)
        thirds = zip(found[FIRST_THIRD], found[LAST_THIRD], strict=True)
        change = trend.change([(first[arm].contrast, last[arm].contrast) for first, last in thirds])
        change = change or trend.change_without_interval(shown[FIRST_THIRD], shown[LAST_THIRD], whole[arm])
        corrected = change and change._replace(p_value=min(change.p_value * len(whole), 1.0))
        early = shown[FIRST_THIRD].contrast
        began_well = early is not None and min(sign * end for end in early.interval(USUAL_ALPHA)) > 0
        return Course(shown, corrected, happens_once and began_well and sign * (whole[arm].effect or 0) > 0)

    return list(map(course, range(len(whole))))


def _happens_once(aggregates: Aggregates, metric: str) -> bool:
    """Whether next to no unit has two rows with a value, as with signing up."""
    index, *others = aggregates.config.parts[metric]
    if others or index not in aggregates.active_rows:
        return False
    total, units = aggregates.everyone.source(index)(TOTALS).sum(axis=(0, 1, 3))
    share_inside = total / (total + aggregates.outside.get(index, 0.0)) if total > 0 else 1.0
    return bool(aggregates.active_rows[index] * share_inside <= MOST_ROWS * units)


def thirds(analysis: Analysis, metric: str) -> list[list[str]]:
    """The first and the last date of each, if it has thirds."""
    periods, start = analysis.periods_of(metric), analysis.phase.first_scored
    spans = (periods[name] for name in (FIRST_THIRD, LAST_THIRD) if name in periods)
    return [[str(start + dt.timedelta(day)) for day in (days[0], days[-1])] for days in spans]


def last_third(analysis: Analysis, metric: str) -> str:
    """In words."""
    return " to ".join(dict.fromkeys(thirds(analysis, metric)[-1]))


def share_of_last_third(analysis: Analysis, metric: str, late_mean: float | None, whole_mean: float | None) -> float:
    """How much of a steady effect on all the days falls on those. The means are the control's."""
    definition, periods = analysis.config.metrics[metric], analysis.periods_of(metric)
    parts, is_ratio = definition.series(metric).values(), definition.numerator is not None
    adds_over_days = all(part.adds_over_days for part in parts)
    if (is_ratio and adds_over_days) or (definition.quantile and definition.of == "rows"):
        return 1.0
    is_by_trigger = analysis.config.decision.segment == TRIGGERED and any(analysis.triggered)
    present = analysis.triggered if is_by_trigger else analysis.entered or (1.0,) * analysis.days_scored
    late, whole = (sum(present[day] for day in periods[name]) or 1 for name in (LAST_THIRD, WHOLE))
    if (adds_over_days and not definition.since) or not (late_mean and whole_mean):
        return late / whole
    # A ratio grows on fewer days if only its denominator adds up over them.
    most = len(periods[WHOLE]) / len(periods[LAST_THIRD]) if is_ratio else 1.0
    return min(max(late_mean / whole_mean, late / whole), most)


def check(aggregates: Aggregates, metric: str, found: Mapping[str, Course]) -> Iterator[Health]:
    """`found` is by arm, on the deciding segment."""
    tested = [(course.change.p_value, arm) for arm, course in found.items() if course.change]
    if not tested:
        return
    p_value, arm = min(tested)
    if not (changing := found[arm].trend):
        yield Health(EFFECT_CHANGES, "pass", p_value, f"No sign that the effect on {metric} is changing.", metric)
        return
    detail = (
        f"The effect of {arm} on {metric} is {changing}: the last third of the days differs from the first. "
        f"So its verdict must also hold for {last_third(aggregates.analysis, metric)}."
    )
    yield Health(EFFECT_CHANGES, "warn", p_value, detail, metric)
