"""Whether the arms trigger alike: equally often, and for a metric since the trigger, equally early and at the same
point among a unit's rows."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain

from netab_spark.aggregate.aggregates import Aggregates
from netab_spark.aggregate.analysis import Analysis
from netab_spark.config.fields import TRIGGERED
from netab_spark.config.model import Config
from netab_spark.inference.compare import Counts, Plan, compare, make_plan
from netab_spark.inference.corrections import bonferroni
from netab_spark.inference.probes import MeanAmong, Spillover
from netab_spark.inference.sums import Sums, SumSource
from netab_spark.inference.terms import ONE, Needs, Products, Term, column
from netab_spark.inference.unit import Unit
from netab_spark.validation.contracts import Health

WHO, WHEN = "trigger_balance", "trigger_timing"
WARN_ALPHA, FAIL_ALPHA = 0.01, 0.001
LOG_IT = "log the trigger at a point that the treatment cannot change"
_TRIGGERED = column("triggered", Needs.DAY)

Tests = dict[str, Sequence[Plan]]
"""By what each would show. It takes all of its plans to show that, with one sign."""


@dataclass(frozen=True, order=True)
class Finding:
    p_value: float
    phrase: str

    @property
    def status(self) -> str:
        return "fail" if self.p_value < FAIL_ALPHA else "warn" if self.p_value < WARN_ALPHA else "pass"


def how_often(unit: Unit) -> Tests:
    return {
        "Whether a unit triggers depends on its own arm": [make_plan(MeanAmong(_TRIGGERED, ONE), unit)],
        "Whether a unit triggers depends on its neighbours' arms": [on_neighbours(unit, _TRIGGERED)],
    }


def how_early(unit: Unit, time: Term) -> Tests:
    return {
        "How early a unit triggers depends on its own arm": [make_plan(MeanAmong(time, _TRIGGERED), unit)],
        "How early a unit triggers depends on its neighbours' arms": [on_neighbours(unit, time)],
    }


def at_which_row(unit: Unit, before: Term, rows: Term, among: Term = _TRIGGERED) -> list[Plan]:
    """An effect after the trigger moves only the share of the rows that come before it, and one on all days only
    their number. A trigger that is logged later moves both."""
    number, share = MeanAmong(before.log1p(), among), MeanAmong(before / rows, among * rows.exceeds(0))
    return [make_plan(number, unit), make_plan(share, unit)]


def row_count(config: Config, series: int, which: str) -> Term:
    """A unit's rows `of` a series, or those `before` or `just_before` its start."""
    table = config.fact_tables.index(list(config.series.values())[series].table)
    return column(f"so_far_{table}_rows_{which}{series}", Needs.DAY)


def rows_before(analysis: Analysis, series: int, start: str, among: Term) -> Tests:
    config, tests = analysis.config, Tests()
    rows = row_count(config, series, "of")
    for when in ("before", "just_before") if series in analysis.timed_series else ("before",):
        phrase = f"The arms differ in how many rows of {config.label_of(series)} come {when.replace('_', ' ')} {start}"
        before = row_count(config, series, when)
        tests[phrase] = at_which_row(analysis.unit, before, rows, among)
    return tests


def on_neighbours(unit: Unit, y: Term) -> Plan:
    return make_plan(Spillover(), replace(unit, y=y, scale=ONE))


def _since_trigger(analysis: Analysis, *, deciding: bool) -> tuple[list[int], Tests]:
    """The series that count from the trigger, of the metrics that decide or of the others, and their tests."""
    config, unit, series = analysis.config, analysis.unit, []
    tests: Tests = {}
    for index, part in enumerate(config.series.values()):
        metric = config.metric_of(index) if part.since and index in config.checked_series else None
        if metric is None or config.metrics[metric].decides != deciding:
            continue
        series.append(index)
        has_times = index in analysis.timed_series
        tests |= how_often(unit) | how_early(unit, column("trigger_time" if has_times else "trigger_day", Needs.DAY))
        tests |= rows_before(analysis, index, "the trigger", _TRIGGERED)
    return series, tests


def sums(analysis: Analysis) -> list[Products]:
    if not analysis.has_triggers:
        return []
    every = [how_often(analysis.unit), *(_since_trigger(analysis, deciding=each)[1] for each in (True, False))]
    return [block for tests in every for plans in tests.values() for plan in plans for block in plan.blocks]


def check(aggregates: Aggregates) -> Iterator[Health]:
    if not aggregates.analysis.has_triggers:
        return
    yield trigger_balance(
        aggregates.analysis.unit, aggregates.everyone.source(), aggregates.everyone.counts, aggregates.arms
    )
    for deciding in (True, False):
        series, tests = _since_trigger(aggregates.analysis, deciding=deciding)
        if series:
            yield _timing(aggregates, aggregates.config.metrics_of(series), tests)


def trigger_balance(unit: Unit, source: SumSource, counts: Counts, arms: Sequence[str]) -> Health:
    tests = how_often(unit)
    own = compare(next(iter(tests.values()))[0], [source], counts, arms)
    rates = zip(arms, [own[0].control_mean, *(each.arm_mean for each in own)], strict=True)
    shown = ", ".join(f"{arm} {rate:.1%}" for arm, rate in rates if rate is not None)
    found = strongest(findings(tests, source, counts, arms))
    if found is None:
        status = "warn" if any(each.effect for each in own) else "pass"
        return Health(WHO, status, None, f"The shares that have triggered allow no test: {shown}.", segment=TRIGGERED)
    detail = (
        f"No sign that triggering depends on the arms: {shown}."
        if found.status == "pass"
        else f"{found.phrase} ({shown}), so the arms' triggered units are not alike. Decide on the segment `all`, "
        f"by metrics without `since: trigger`; or {LOG_IT}."
    )
    return Health(WHO, found.status, found.p_value, detail, segment=TRIGGERED)


def strongest_on(aggregates: Aggregates, tests: Tests, names: Collection[str]) -> Finding | None:
    """Over these segments."""
    segments = (each for name, each in aggregates.segments.items() if name in names)
    by_segment = (findings(tests, each.source(0), each.counts, aggregates.arms) for each in segments if each.source)
    return strongest(list(chain(*by_segment)))


def _timing(aggregates: Aggregates, metrics: tuple[str, ...], tests: Tests) -> Health:
    """On everyone, and on the segment that decides."""
    found = strongest_on(aggregates, tests, {"all", aggregates.deciding.name} - {TRIGGERED})
    if found is None or found.status == "pass":
        p_value = found.p_value if found else None
        return Health(WHEN, "pass", p_value, "No sign that one arm triggers sooner or more often.")
    detail = (
        f"{found.phrase}, so counting from the trigger favours an arm, in every segment. Remove `since: trigger` from "
        f"{', '.join(metrics)}{' and decide on `all`' * (aggregates.deciding.name == TRIGGERED)}; or {LOG_IT}."
    )
    doubt = "the arms may not trigger alike" if found.status == "warn" else None
    return Health(WHEN, found.status, found.p_value, detail, bears_on=metrics, holds_back=doubt)


def findings(tests: Tests, source: SumSource, counts: Counts, arms: Sequence[str]) -> list[Finding]:
    """One for each test and arm that the data allow."""
    found = []
    for phrase, plans in tests.items():
        for of_arm in zip(*(_differences(plan, source, counts, arms) for plan in plans), strict=True):
            measured = [each for each in of_arm if each]
            if len(measured) == len(plans):
                agree = len({effect > 0 for effect, _ in measured}) == 1
                found.append(Finding(max(p_value for _, p_value in measured) if agree else 1.0, phrase))
    return found


def strongest(found: Sequence[Finding]) -> Finding | None:
    """Corrected for their number."""
    return replace(min(found), p_value=bonferroni([each.p_value for each in found])) if found else None


def _differences(
    plan: Plan, source: SumSource, counts: Counts, arms: Sequence[str]
) -> list[tuple[float, float] | None]:
    """Each arm's from the control, and its p-value. Where neither arm has any noise, a difference is certain."""
    found: list[tuple[float, float] | None] = []
    for arm, each in enumerate(compare(plan, [source], counts, arms), start=1):
        if each.contrast:
            found.append((each.contrast.effect, each.contrast.p_value))
        elif each.effect and isinstance(plan.estimator, MeanAmong):
            is_certain = plan.estimator.surely_differs(Sums(plan.requests, source, len(arms)), arm)
            found.append((each.effect, 0.0) if is_certain else None)
        else:
            found.append(None)
    return found
