"""Whether units enter alike in every arm. Their metrics count from then, so an arm that enters sooner would gain."""

from __future__ import annotations

from collections.abc import Iterator

from netab_spark.aggregate.aggregates import Aggregates
from netab_spark.aggregate.analysis import Analysis
from netab_spark.aggregate.cohorts import ENTRY, ENTRY_TIME
from netab_spark.checks.trigger_balance import Tests, on_neighbours, rows_before, strongest_on
from netab_spark.inference.compare import make_plan
from netab_spark.inference.probes import MeanAmong
from netab_spark.inference.terms import ONE, Products
from netab_spark.validation.contracts import Health

NAME = "entry_timing"


def _tests(analysis: Analysis) -> Tests:
    config, unit = analysis.config, analysis.unit
    time = ENTRY_TIME if analysis.timed_series else ENTRY
    tests: Tests = {
        "How early a unit enters depends on its own arm": [make_plan(MeanAmong(time, ONE), unit)],
        "How early a unit enters depends on its friends' arms": [on_neighbours(unit, time)],
    }
    for index, part in enumerate(config.series.values()):
        if index in analysis.timed_series and index in config.checked_series and not part.since:
            tests |= rows_before(analysis, index, "the entry", ONE)
    return tests


def sums(analysis: Analysis) -> list[Products]:
    tests = _tests(analysis).values() if analysis.entered else ()
    return [block for plans in tests for plan in plans for block in plan.blocks]


def check(aggregates: Aggregates) -> Iterator[Health]:
    if not aggregates.analysis.entered:
        return
    found = strongest_on(aggregates, _tests(aggregates.analysis), {"all", aggregates.deciding.name})
    if found is None or found.status == "pass":
        yield Health(NAME, "pass", found.p_value if found else None, "No sign that one arm enters sooner.")
        return
    detail = (
        f"{found.phrase}, so counting from the entry favours an arm. Log the entry at a point that the treatment "
        "cannot change; or list everyone who could enter, with no dates."
    )
    doubt = "the arms may not enter alike" if found.status == "warn" else None
    yield Health(
        NAME,
        found.status,
        found.p_value,
        detail,
        bears_on=tuple(aggregates.config.metrics) if doubt else None,
        holds_back=doubt,
    )
