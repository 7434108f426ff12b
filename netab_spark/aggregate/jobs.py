"""The kernel's job for a division: which sums, of which columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from netab_spark.aggregate.aggregates import Reading
from netab_spark.aggregate.divisions import Division
from netab_spark.aggregate.indexed import LOT
from netab_spark.aggregate.inputs import Inputs, outcomes_of
from netab_spark.aggregate.nuisance import Nuisance
from netab_spark.config.windows import WHOLE
from netab_spark.inference.baseline import as_columns, formulas
from netab_spark.inference.compare import UNITS
from netab_spark.inference.terms import Needs, Products, Term, column
from netab_spark.inference.unit import PRE, Unit, Y
from netab_spark.kernel.aggregation_plan import AggregationPlan
from netab_spark.kernel.counts import CENSUS
from netab_spark.kernel.job import Job
from netab_spark.outcomes.facts import Facts
from netab_spark.outcomes.presence import rows_on

SAMPLED_UNITS = 100_000
SIZE = Products([abs(Y), PRE], [1])
"""A series with a value that is not a number makes one of these NaN."""
Place = tuple[str, int]
"""A period, and a place among all the series, or among the distances from an edge that follow them."""


class Wanted(NamedTuple):
    """The sums that will be read."""

    of_metrics: Sequence[Products]
    of_periods: Sequence[Products]
    of_checks: Sequence[Products]


def rows_block(table: int) -> Products:
    """The number of rows of the fact table in this place."""
    return Products([column(f"so_far_{table}_rows", Needs.DAY)], [1])


def presence_block(table: int, facts: Facts, unit: Unit) -> Products:
    """The units; and for each recent day, those with a row and their rows."""
    days = (rows_on(day, table) for day in facts.sums.counted_days)
    return Products([1, *(term for rows in days for term in (rows.exceeds(0), rows))], [unit.design_weight])


def job_for(inputs: Inputs, known: Nuisance, wanted: Wanted, division: Division) -> Job:
    totals, defined = inputs.totals, dict(inputs.traits_over(division.cohort))
    if division.readings:
        blocks = [*(wanted.of_metrics if division.readings[0].period == WHOLE else wanted.of_periods)]
    else:
        tables = list(totals.facts.values()) if totals else []
        for place, facts in enumerate(tables):
            defined |= {f"so_far_{place}_{name}": facts.sums.terms[name] for name in facts.sums.counts}
        blocks = [*map(rows_block, range(len(tables))), *[SIZE] * bool(tables)]
        blocks += [*wanted.of_metrics, *wanted.of_periods, *wanted.of_checks]
    return Job(
        plan=_plan_for((UNITS, CENSUS, *blocks)),
        arms=inputs.arms,
        deepest=known.deepest,
        groups=inputs.experiment.groups,
        segmentations=division.segmentations,
        segments=len(division.segments),
        defined=defined,
        series=_series(inputs, known, division) if totals else [{}],
        days=division.cohort.days,
    )


def jobs_for_checks(inputs: Inputs, population: Job) -> tuple[Job, Job]:
    """For the unmatched ids, and for a sample of the population."""
    tables = inputs.totals.facts.values() if inputs.totals else []
    of_unmatched = _plan_for((SIZE if inputs.totals else UNITS,))
    of_sample = _plan_for((UNITS, *(presence_block(*each, inputs.analysis.unit) for each in enumerate(tables))))
    is_sampled = (SAMPLED_UNITS / inputs.experiment.exposure.units - LOT).exceeds(0)
    whole = replace(population, segments=1, days=None)
    return (
        replace(whole, plan=of_unmatched, groups=1, segmentations=[Term.of(0)], of_unmatched=True),
        replace(whole, plan=of_sample, segmentations=[is_sampled - 1], series=[{}]),
    )


@lru_cache(maxsize=8)
def _plan_for(blocks: tuple[Products, ...]) -> AggregationPlan:
    """Experiments with the same design send the executors one."""
    return AggregationPlan(blocks)


def _readings(inputs: Inputs, division: Division) -> Sequence[Reading]:
    return division.readings or list(map(Reading, inputs.analysis.config.metrics))


def _distances(inputs: Inputs, known: Nuisance) -> dict[str, int]:
    return {metric: place for place, metric in enumerate(known.edges, start=len(inputs.analysis.config.series))}


def places_in(inputs: Inputs, known: Nuisance, division: Division) -> list[Place]:
    """Of the series of its job, in their order."""
    parts, distances, readings = inputs.analysis.config.parts, _distances(inputs, known), _readings(inputs, division)
    of_series = [(period, place) for metric, period in readings for place in parts[metric]]
    return of_series + [(period, distances[metric]) for metric, period in readings if metric in distances]


def _series(inputs: Inputs, known: Nuisance, division: Division) -> list[dict[str, Term | float]]:
    totals, unit, parts = inputs.totals, inputs.analysis.unit, inputs.analysis.config.parts
    assert totals
    lookup, distances = inputs.predictions and inputs.predictions.lookup, _distances(inputs, known)
    columns: dict[Place, dict[str, Term]] = {}
    for metric, period in _readings(inputs, division):
        for index in parts[metric]:
            predicted = {f"f_{arm}": lookup.column(f"f{index}_{arm}") for arm in range(len(unit.chances)) if lookup}
            columns[period, index] = outcomes_of(totals, index, division.thresholds, period) | predicted
        if edge := known.edges.get(metric):
            of_parts = [columns[period, index] for index in parts[metric]]
            columns[period, distances[metric]] = edge.of_parts(of_parts, column("drawn"))
    baselines = known.by_column[division.column] if division.column else known.baselines
    return [
        {"pre": 0.0, **formulas(unit), **columns[period, place], **as_columns(baselines[place])}
        for period, place in places_in(inputs, known, division)
    ]
