"""Each metric on its last day, and on the first and the last third of its days."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from netab_spark.aggregate.aggregates import Aggregates, Segment
from netab_spark.aggregate.analysis import PLAIN, Analysis
from netab_spark.config.fields import TRIGGERED
from netab_spark.config.windows import DAY, FIRST_THIRD, LAST_THIRD, WHOLE
from netab_spark.inference import trend
from netab_spark.inference.compare import Comparison
from netab_spark.inference.metric import ENDS, TOTALS
from netab_spark.inference.mixture import USUAL_ALPHA
from netab_spark.inference.terms import Products
from netab_spark.inference.verdicts import gains
from netab_spark.results.findings import EFFECT_CHANGES
from netab_spark.results.schema import Row
from netab_spark.scorecard import once_only
from netab_spark.scorecard.cells import effect_cells
from netab_spark.validation.contracts import Health


@dataclass(frozen=True)
class Course:
    """Of one metric under one arm."""

    periods: Mapping[str, Comparison]
    change: trend.Change | None = None
    """Its p-value allows for the number of arms."""
    can_catch_up: bool = False
    """Whether the arm took a clear lead in an event that happens once, so that a late loss need not be a harm."""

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


def courses(
    aggregates: Aggregates, metric: str, segment: Segment, by_estimator: Mapping[str, list[Comparison]]
) -> list[Course]:
    """For each arm but the control. `by_estimator` is of all the days."""
    whole, plain = by_estimator[segment.primary], by_estimator.get(PLAIN)
    analysis, readings = aggregates.analysis, aggregates.segments[segment.name].readings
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
    # These are kept for every metric, so they let go of their estimates.
    shown = [
        {period: replace(by_plan[0][arm], with_direct=None) for period, by_plan in found.items()}
        for arm in range(len(whole))
    ]
    if LAST_THIRD not in found:
        return list(map(Course, shown))
    sign = analysis.config.metrics[metric].sign
    happens_once = any(once_only.happens_once(aggregates, series) for series in analysis.config.parts[metric])

    def course(arm: int) -> Course:
        first, last = shown[arm][FIRST_THIRD], shown[arm][LAST_THIRD]
        wholes = whole[arm].contrast, plain[arm].contrast if plain else None
        by_plan = zip(found[FIRST_THIRD], found[LAST_THIRD], wholes, strict=False)
        periods = [trend.Periods(early[arm].contrast, late[arm].contrast, of_all) for early, late, of_all in by_plan]
        change = trend.change(periods, sign)
        if change is None and not periods[0].whole_stands_in:
            change = trend.change_without_interval(first, last)
        corrected = change and change._replace(p_value=min(change.p_value * len(whole), 1.0))
        can_catch_up = happens_once and any(_is_gain(each, sign) for each in (first, whole[arm]))
        return Course(shown[arm], corrected, can_catch_up)

    return list(map(course, range(len(whole))))


def _is_gain(found: Comparison, sign: int) -> bool:
    return found.contrast is not None and min(gains(found.contrast, sign, USUAL_ALPHA)) > 0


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
