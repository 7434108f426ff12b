"""Every experiment's sums, from one pass over the units that they share."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import islice

import numpy as np

from netab_spark.aggregate.aggregates import Reading, SegmentSums
from netab_spark.aggregate.cohorts import Cohort
from netab_spark.aggregate.divisions import Division, Family, divide, further
from netab_spark.aggregate.indexed import indexed
from netab_spark.aggregate.inputs import Inputs
from netab_spark.aggregate.jobs import Wanted, job_for, jobs_for_checks, places_in
from netab_spark.aggregate.nuisance import Nuisance, fit_nuisance
from netab_spark.aggregate.passes import run_jobs
from netab_spark.cache.entries import AsArray
from netab_spark.cache.keys import cache_key
from netab_spark.config.windows import WHOLE
from netab_spark.errors import InputError
from netab_spark.fingerprint import digest
from netab_spark.inference.sums import SumSource
from netab_spark.inference.terms import Array, Needs, Products, Term
from netab_spark.inference.threshold_grid import ThresholdGrid
from netab_spark.kernel.job import Job, Vector, columns_of
from netab_spark.units.exposed_profile import Exposure
from netab_spark.units.lookup import LookupTable

MAX_STORED_BYTES = 64 * 2**20
Done = tuple[Job, Vector]


@dataclass(frozen=True)
class Found:
    segments: Mapping[str, SegmentSums]
    unmatched: SegmentSums
    """The sums of SIZE over the ids that are not in the population."""
    sample: SegmentSums
    """Those of `presence_block`."""
    nuisance: Nuisance


def gather(asked: Mapping[Inputs, Wanted]) -> Iterator[Found]:
    """The experiments' exposures have the same frame, and their totals the same table."""
    members = list(asked)
    divisions = {each: divide(each) for each in members}
    nuisances = fit_nuisance(divisions)
    jobs: list[Job] = []
    entries: dict[Division, AsArray] = {}
    will_hold: dict[str, str] = {}
    for each, known in zip(members, nuisances, strict=True):
        store, own = each.experiment.store, [job_for(each, known, asked[each], one) for one in divisions[each]]
        for division, job in zip(divisions[each], own, strict=True):
            if division.readings:
                jobs.append(replace(job, only_daily=_borrows(division)))
                continue
            entry = entries[division] = _steady_entry(each, known, division, job)
            # An earlier date of the same experiment stores its sums before this one's are put together.
            is_known = will_hold[entry.slot] == entry.key if entry.slot in will_hold else entry.read() is not None
            will_hold |= {entry.slot: entry.key} if entry.key and store.writable else {}
            jobs.append(replace(job, only_daily=is_known))
        jobs += jobs_for_checks(each, own[0])

    exposure, store = members[0].experiment.exposure, members[0].experiment.store
    lookups = [lookup for each in members for lookup in _lookups(each, divisions[each])]
    done = zip(jobs, run_jobs(jobs, indexed(exposure, lookups, columns_of(jobs)), exposure, store), strict=True)
    for each, known in zip(members, nuisances, strict=True):
        summed = {division: next(done) for division in divisions[each]}
        for division in filter(entries.__contains__, summed):
            _fill_steady(*summed[division], entries[division])
        outside, sample = (SegmentSums(partial(job.source, vector), 0) for job, vector in islice(done, 2))
        yield Found(_segments(each, known, summed), outside, sample, known)


def gather_cohort(inputs: Inputs, known: Nuisance, cohort: Exposure, wanted: Wanted) -> SegmentSums:
    """The sums over units from outside the population, which have no traits but their triggers."""
    totals, name = inputs.totals, cohort.profile.name
    assert totals
    units = cohort.profile.frame.selectExpr("unit_id", f"home div {cohort.groups} AS level", "0 AS segment")

    def alone(family: Family, own: Cohort, readings: Sequence[Reading]) -> Division:
        return Division(family.segments, [family.place], own, totals.thresholds_of(units, 1, readings), None, readings)

    whole = Family([name], Term.of(0))
    divisions = [alone(whole, Cohort(), ()), *further(inputs, [whole], alone)]
    triggers = [inputs.trigger_lookup] if inputs.trigger_lookup else []
    lacking = inputs.traits[1].keys() - {name for lookup in triggers for name in lookup.frame.columns}

    def job(division: Division) -> Job:
        usual = job_for(inputs, known, wanted, division)
        defined = {name: 0.0 if name in lacking else meaning for name, meaning in usual.defined.items()}
        kind = None if usual.arms.kind is None else 0 * cohort.level
        return replace(
            usual, arms=replace(usual.arms, level=cohort.level, kind=kind), groups=cohort.groups, defined=defined
        )

    jobs = list(map(job, divisions))
    lookups = [replace(lookup, most_unmatched=0) for lookup in (*totals.lookups, *triggers, *_counts(divisions))]
    vectors = run_jobs(jobs, indexed(cohort, lookups, columns_of(jobs)), cohort, inputs.experiment.store)
    return _segments(inputs, known, dict(zip(divisions, zip(jobs, vectors, strict=True), strict=True)))[name]


def _counts(divisions: Iterable[Division]) -> list[LookupTable]:
    return [lookup for each in divisions if each.thresholds for lookup in each.thresholds.lookups.values()]


def _lookups(inputs: Inputs, divisions: Iterable[Division]) -> list[LookupTable]:
    totals = inputs.totals.lookups if inputs.totals else []
    return [
        *inputs.traits[0],
        *totals,
        *_counts(divisions),
        *([inputs.predictions.lookup] if inputs.predictions else []),
    ]


# The sums that involve neither the day's outcomes nor its predictions


def _steady_entry(inputs: Inputs, known: Nuisance, division: Division, job: Job) -> AsArray:
    store, matrices = inputs.experiment.store, [each for each in job.plan.matrices.items() if not each[0].daily]
    layout = repr(matrices), job.bundle_size, job.segments, job.groups, job.arms.levels
    key = cache_key(store, known, layout, job.arms.chances, version=2)
    can_keep = inputs.triggered is None and job.days is None and 8 * job.steady.stop <= MAX_STORED_BYTES
    suffix = f"-{digest(division.column or division.segments)}" if division.thresholds else ""
    return AsArray(store, f"{inputs.experiment.slot}/steady{suffix}", key if can_keep else None)


def _fill_steady(job: Job, vector: Vector, entry: AsArray) -> None:
    if not job.only_daily:
        entry.write(vector[job.steady])
    elif (steady := entry.read()) is not None:
        vector[job.steady] = steady
    else:
        raise InputError(f"store: another run has just replaced {entry.slot}; run again")


def _borrows(division: Division) -> bool:
    """Whether it differs from its segments' usual sums in nothing but the outcomes."""
    return division.cohort == Cohort() and division.thresholds is None


def _with_steady(daily: SumSource, usual: SumSource) -> SumSource:
    @cache
    def sums(block: Products) -> Array:
        left, right = ([Needs.DAY in term.needs for term in side] for side in (block.left, block.right))
        is_daily = np.logical_or.outer(left, right)
        return np.where(is_daily, daily(block), usual(block)) if is_daily.any() else usual(block)

    return sums


# From vectors to segments


def _segments(inputs: Inputs, known: Nuisance, summed: Mapping[Division, Done]) -> dict[str, SegmentSums]:
    arms, strata_of = len(inputs.analysis.design.arms), inputs.analysis.strata_of
    usual = {
        name: SegmentSums(partial(job.source, vector, segment=at), arms, _grids(inputs, division, WHOLE, at))
        for division, (job, vector) in summed.items()
        if not division.readings
        for at, name in enumerate(division.segments)
    }

    def of_reading(division: Division, reading: Reading, at: int) -> SegmentSums:
        job, vector = summed[division]
        places = {key: place for place, key in enumerate(places_in(inputs, known, division))}

        def read(series: int) -> SumSource:
            own = job.source(vector, places.get((reading.period, series), 0), at)
            return _with_steady(own, usual[division.segments[at]].source(series)) if job.only_daily else own

        return SegmentSums(
            read, arms, _grids(inputs, division, reading.period, at), {}, strata_of(division.segments[at])
        )

    readings: dict[str, dict[Reading, SegmentSums]] = {name: {} for name in usual}
    for division in summed:
        for at, name in enumerate(division.segments):
            readings[name] |= {each: of_reading(division, each, at) for each in division.readings}
    return {name: replace(sums, readings=readings[name], strata=strata_of(name)) for name, sums in usual.items()}


def _grids(inputs: Inputs, division: Division, period: str, segment: int) -> dict[str, ThresholdGrid]:
    if not (inputs.totals and inputs.totals.has_quantiles) or (division.readings and not division.thresholds):
        return {}
    grids = (division.thresholds or inputs.totals.thresholds).grids
    return {metric: each[segment] for (prefix, metric), each in grids.items() if prefix == period}
