"""Every experiment's sums, from one pass over the units that they share."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import islice

from netab_spark.aggregate.aggregates import SegmentSums
from netab_spark.aggregate.indexed import LOT, indexed
from netab_spark.aggregate.inputs import Division, Inputs, outcomes_of
from netab_spark.aggregate.nuisance import Nuisance, fit_nuisance, with_distances
from netab_spark.aggregate.passes import run_jobs
from netab_spark.cache.entries import AsArray
from netab_spark.cache.keys import cache_key
from netab_spark.errors import InputError
from netab_spark.fingerprint import digest
from netab_spark.inference.baseline import formulas
from netab_spark.inference.compare import UNITS
from netab_spark.inference.terms import Needs, Products, Term, column
from netab_spark.inference.threshold_grid import ThresholdGrid
from netab_spark.inference.unit import PRE, Y
from netab_spark.kernel.aggregation_plan import AggregationPlan
from netab_spark.kernel.counts import CENSUS
from netab_spark.kernel.job import Job, Vector, columns_of
from netab_spark.outcomes.facts import Facts
from netab_spark.outcomes.presence import rows_on
from netab_spark.units.exposed_profile import Exposure
from netab_spark.units.lookup import LookupTable

SAMPLED_UNITS = 100_000
MAX_STORED_BYTES = 64 * 2**20
SIZE = Products([abs(Y), PRE], [1])
"""A series with a value that is not a number makes one of these NaN."""


@dataclass(frozen=True)
class Found:
    segments: Mapping[str, SegmentSums]
    unmatched: SegmentSums
    """The sums of SIZE over the ids that are not in the population."""
    sample: SegmentSums
    """Those of `presence_block`."""
    nuisance: Nuisance


def gather(asked: Mapping[Inputs, Sequence[Products]]) -> Iterator[Found]:
    """The experiments' exposures have the same frame, and their totals the same table."""
    members, nuisances = list(asked), fit_nuisance(list(asked))
    jobs: list[Job] = []
    entries: dict[Division, AsArray] = {}
    will_hold: dict[str, str] = {}
    for each, known in zip(members, nuisances, strict=True):
        store, own = each.experiment.store, [_job(each, known, asked[each], division) for division in each.divisions]
        for division, job in zip(each.divisions, own, strict=True):
            entry = entries[division] = _steady_entry(each, known, division, job)
            # An earlier date of the same experiment stores its sums before this one's are put together.
            is_known = will_hold[entry.slot] == entry.key if entry.slot in will_hold else entry.read() is not None
            will_hold |= {entry.slot: entry.key} if entry.key and store.writable else {}
            jobs.append(replace(job, only_daily=is_known))
        jobs += _further_jobs(each, own[0])

    exposure, store = members[0].experiment.exposure, members[0].experiment.store
    tables = indexed(exposure, [lookup for each in members for lookup in _lookups(each)], columns_of(jobs))
    done = zip(jobs, run_jobs(jobs, tables, exposure, store), strict=True)
    for each, known in zip(members, nuisances, strict=True):
        segments: dict[str, SegmentSums] = {}
        for division in each.divisions:
            job, vector = next(done)
            _fill_steady(job, vector, entries[division])
            for number, name in enumerate(division.segments):
                segments[name] = _sums_of(job, vector, number, _grids(each, division, number))
        outside, sample = islice(done, 2)
        yield Found(segments, _sums_of(*outside), _sums_of(*sample), known)


def _grids(inputs: Inputs, division: Division, segment: int) -> dict[str, ThresholdGrid]:
    if not (inputs.totals and inputs.totals.has_quantiles):
        return {}
    grids = (division.thresholds or inputs.totals.thresholds).grids
    return {metric: each[segment] for (prefix, metric), each in grids.items() if prefix == "y"}


def _steady_entry(inputs: Inputs, known: Nuisance, division: Division, job: Job) -> AsArray:
    """For the sums that involve neither the day's outcomes nor its predictions."""
    store, matrices = inputs.experiment.store, [each for each in job.plan.matrices.items() if not each[0].daily]
    key = cache_key(store, known, repr(matrices), job.bundle_size, job.cells, job.arms.chances, version=1)
    can_keep = inputs.triggered is None and 8 * job.steady.stop <= MAX_STORED_BYTES
    suffix = f"-{digest(division.column)}" if division.thresholds else ""
    return AsArray(store, f"{inputs.experiment.slot}/steady{suffix}", key if can_keep else None)


def _fill_steady(job: Job, vector: Vector, entry: AsArray) -> None:
    if not job.only_daily:
        entry.write(vector[job.steady])
    elif (steady := entry.read()) is not None:
        vector[job.steady] = steady
    else:
        raise InputError(f"store: another run has just replaced {entry.slot}; run again")


def _sums_of(
    job: Job, vector: Vector, segment: int = 0, grids: Mapping[str, ThresholdGrid] | None = None
) -> SegmentSums:
    return SegmentSums(partial(job.source, vector, segment=segment), len(job.arms.chances), grids or {})


def gather_cohort(inputs: Inputs, known: Nuisance, cohort: Exposure, blocks: Sequence[Products]) -> SegmentSums:
    """The sums over units from outside the population, which have no traits but their triggers."""
    assert inputs.totals
    units = cohort.profile.frame.selectExpr("unit_id", f"home div {cohort.groups} AS level", "0 AS segment")
    division = Division([cohort.profile.name], [Term.of(0)], inputs.totals.thresholds_of(units))
    whole = _job(inputs, known, blocks, division)
    triggers = [inputs.trigger_lookup] if inputs.trigger_lookup else []
    lacking = inputs.traits[1].keys() - {name for lookup in triggers for name in lookup.frame.columns}
    defined = {name: 0.0 if name in lacking else meaning for name, meaning in whole.defined.items()}
    job = replace(whole, arms=replace(whole.arms, level=cohort.level), groups=cohort.groups, defined=defined)
    lookups = [replace(lookup, most_unmatched=0) for lookup in (*inputs.totals.lookups, *triggers, *_counts(division))]
    vector = next(run_jobs([job], indexed(cohort, lookups, columns_of([job])), cohort, inputs.experiment.store))
    return _sums_of(job, vector, grids=_grids(inputs, division, 0))


def _counts(division: Division) -> list[LookupTable]:
    return list(division.thresholds.lookups.values()) if division.thresholds else []


def _lookups(inputs: Inputs) -> list[LookupTable]:
    totals = inputs.totals.lookups if inputs.totals else []
    counts = (lookup for division in inputs.divisions for lookup in _counts(division))
    return [*inputs.traits[0], *totals, *counts, *([inputs.predictions.lookup] if inputs.predictions else [])]


def _job(inputs: Inputs, known: Nuisance, blocks: Sequence[Products], division: Division) -> Job:
    totals, defined = inputs.totals, dict(inputs.traits[1])
    tables = list(totals.facts.values()) if totals else []
    for place, facts in enumerate(tables):
        defined |= {f"so_far_{place}_{name}": facts.sums.terms[name] for name in facts.sums.counts}
    of_rows = (*map(rows_block, range(len(tables))), SIZE) if totals else ()
    return Job(
        plan=_plan_for((UNITS, CENSUS, *of_rows, *blocks)),
        arms=inputs.arms,
        deepest=known.deepest,
        groups=inputs.experiment.groups,
        segmentations=division.segmentations,
        segments=len(division.segments),
        defined=defined,
        series=_series(inputs, known, division),
    )


def _further_jobs(inputs: Inputs, population: Job) -> tuple[Job, Job]:
    """For the unmatched ids, and for a sample of the population."""
    tables = inputs.totals.facts.values() if inputs.totals else []
    of_unmatched = _plan_for((SIZE if inputs.totals else UNITS,))
    of_sample = _plan_for((UNITS, *(presence_block(*each) for each in enumerate(tables))))
    is_sampled = (SAMPLED_UNITS / inputs.experiment.exposure.units - LOT).exceeds(0)
    return (
        replace(population, plan=of_unmatched, groups=1, segmentations=[Term.of(0)], segments=1, of_unmatched=True),
        replace(population, plan=of_sample, segmentations=[is_sampled - 1], segments=1, series=[{}]),
    )


@lru_cache(maxsize=8)
def _plan_for(blocks: tuple[Products, ...]) -> AggregationPlan:
    """Experiments with the same design send the executors one."""
    return AggregationPlan(blocks)


def _series(inputs: Inputs, known: Nuisance, division: Division) -> list[dict[str, Term | float]]:
    totals, lookup, arms = (
        inputs.totals,
        inputs.predictions and inputs.predictions.lookup,
        range(len(inputs.analysis.unit.chances)),
    )
    if totals is None:
        return [{}]
    series = [
        outcomes_of(totals, index, division.thresholds)
        | {f"f_{arm}": lookup.column(f"f{index}_{arm}") for arm in arms if lookup}
        for index in range(len(totals.config.series))
    ]
    baselines = known.by_column[division.column] if division.column else known.baselines
    measured = zip(with_distances(series, inputs.experiment.config.parts, known.edges), baselines, strict=True)
    return [{"pre": 0.0, **formulas(inputs.analysis.unit), **own, **baseline} for own, baseline in measured]


def rows_block(table: int) -> Products:
    """The number of rows of the fact table in this place."""
    return Products([column(f"so_far_{table}_rows", Needs.DAY)], [1])


def presence_block(table: int, facts: Facts) -> Products:
    """For each recent day, the units with a row and their rows."""
    days = (rows_on(day, table) for day in facts.sums.counted_days)
    return Products([term for rows in days for term in (rows.exceeds(0), rows)], [1])
