"""What must be known before the sums, and is stored: baselines, edges, and the deepest clean units."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from functools import cache, partial
from itertools import chain
from typing import Any

import numpy as np

from netab_spark.aggregate.cohorts import Cohort, cohort_of
from netab_spark.aggregate.divisions import Division
from netab_spark.aggregate.indexed import indexed
from netab_spark.aggregate.inputs import Inputs, outcomes_of
from netab_spark.aggregate.passes import fetch_sample, run_jobs
from netab_spark.cache.entries import AsJson
from netab_spark.cache.keys import cache_key
from netab_spark.inference.baseline import SAMPLE, Parameters, fit_metric
from netab_spark.inference.metric_edge import MetricEdge, by_place, find_edge
from netab_spark.inference.sample import Sample
from netab_spark.inference.terms import Array, Needs, Term, column
from netab_spark.inference.threads import in_threads
from netab_spark.kernel.aggregation_plan import AggregationPlan
from netab_spark.kernel.counts import DEEPEST, deepest_of
from netab_spark.kernel.exposure import Units
from netab_spark.kernel.fitting_sample import sample_of
from netab_spark.kernel.job import Job
from netab_spark.kernel.values import Values
from netab_spark.outcomes.facts import Facts, Summed
from netab_spark.outcomes.running import sum_afresh
from netab_spark.outcomes.thresholds import Thresholds
from netab_spark.outcomes.totals import Totals
from netab_spark.version import VERSION

FittedMetrics = tuple[list[Parameters], dict[str, tuple[float, float]], dict[str, list[Parameters]]]
SeriesTerms = list[dict[str, Term]]
Divisions = Mapping[Inputs, Sequence[Division]]


@dataclass(frozen=True)
class Nuisance:
    deepest: tuple[float, ...]
    baselines: list[Parameters]
    """Of each series, and then of each distance from an edge."""
    edges: dict[str, MetricEdge]
    """By metric."""
    by_column: dict[str, list[Parameters]]
    """The baselines for the segments of each covariate. Those of a quantile differ, as its thresholds do."""
    key: str | None
    """Changes whenever anything does that is known before the day's outcomes."""

    @property
    def cache_key(self) -> str | None:
        return self.key and repr(self)


def fit_nuisance(divisions: Divisions) -> list[Nuisance]:
    """For experiments with the same frame of units. Those that have nothing stored share a pass."""
    members = list(divisions)
    deepest = _stored(members, "deepest", _deepest_key, _find_deepest)
    scored = [each for each in members if each.totals]
    fitted = dict(
        zip(scored, _stored(scored, "baselines", _baseline_key, partial(_fit_baselines, divisions)), strict=True)
    )

    def assemble(inputs: Inputs, depths: list[float]) -> Nuisance:
        baselines, edges, by_column = fitted.get(inputs, ([], {}, {}))
        found = {name: MetricEdge(*edge) for name, edge in edges.items()}
        return Nuisance(tuple(depths), baselines, found, by_column, _baseline_key(inputs))

    return list(map(assemble, members, deepest))


def _stored(
    members: Sequence[Inputs],
    name: str,
    key_of: Callable[[Inputs], str | None],
    compute: Callable[[Sequence[Inputs]], list[Any]],
) -> list[Any]:
    """Members with the same slot and key, such as two dates of one experiment, share the result."""
    entries = {each: AsJson(each.experiment.store, f"{each.experiment.slot}/{name}", key_of(each)) for each in members}
    places = {each: (entry.slot, entry.key) if entry.key else each for each, entry in entries.items()}
    firsts = {places[each]: each for each in reversed(members)}
    owners = [firsts[places[each]] for each in members]
    known = {each: entries[each].read() for each in owners}
    if missing := [each for each in known if known[each] is None]:
        known |= {each: entries[each].write(found) for each, found in zip(missing, compute(missing), strict=True)}
    return [known[each] for each in owners]


def _deepest_key(inputs: Inputs) -> str | None:
    return cache_key(inputs.experiment.store, inputs.experiment.profile.stored, inputs.experiment.arms, version=1)


def _find_deepest(members: Sequence[Inputs]) -> list[tuple[float, ...]]:
    exposure, plan = members[0].experiment.exposure, AggregationPlan([DEEPEST])
    jobs = [Job(plan=plan, arms=each.arms, groups=1) for each in members]
    vectors = run_jobs(jobs, indexed(exposure, [], ()), exposure, members[0].experiment.store)
    return [deepest_of(job.source(vector), len(job.arms.chances)) for job, vector in zip(jobs, vectors, strict=True)]


def _fitting_date(totals: Totals) -> dt.date:
    return next(iter(totals.facts.values())).rows.fitting_date(totals.date)


def _baseline_key(inputs: Inputs) -> str | None:
    if inputs.totals is None:
        return None
    experiment, analysis = inputs.experiment, inputs.analysis
    tables = (
        experiment.profile.stored,
        experiment.arms,
        # Another experiment may have built a table that they share again, from rows that changed unseen.
        [lookup.stored for lookup in inputs.traits[0]],
        experiment.entry_days,
        inputs.totals.content(_fitting_date(inputs.totals)),
    )
    settings = (
        experiment.groups,
        analysis.config.parts,
        analysis.needs(Needs.FIT),
        analysis.has_second_hop,
        analysis.entered,
    )
    return cache_key(experiment.store, tables, astuple(analysis.design), settings, VERSION, version=5)


def _early_totals(members: Sequence[Inputs]) -> list[Totals]:
    """Through each one's fitting day. Those that need the same days read them once."""
    todays, store = [each.totals for each in members if each.totals], members[0].experiment.store

    @cache
    def summed(outcomes: object, date: dt.date) -> Summed:
        alike = (each.rows for own in todays if _fitting_date(own) == date for each in own.facts.values())
        return sum_afresh([rows for rows in alike if rows.outcomes is outcomes], [date], store)

    def through(facts: Facts, date: dt.date) -> Facts:
        return facts.through(date) or Facts(facts.rows, date, summed(facts.rows.outcomes, date))

    def early(totals: Totals, date: dt.date) -> Totals:
        return replace(totals, date=date, facts={name: through(each, date) for name, each in totals.facts.items()})

    return [each if _fitting_date(each) == each.date else early(each, _fitting_date(each)) for each in todays]


def _early_thresholds(inputs: Inputs, divisions: Sequence[Division], early: Totals) -> dict[str, Thresholds]:
    """Of the segments of each covariate."""
    todays = {
        each.column: each.thresholds for each in divisions if each.column and each.thresholds and not each.readings
    }
    if early is inputs.totals:
        return todays
    return {name: early.thresholds_of(each.units, each.segments) for name, each in todays.items()}


def _series(totals: Totals, thresholds: Thresholds | None = None) -> SeriesTerms:
    return [outcomes_of(totals, index, thresholds) for index in range(len(totals.config.series))]


def _fit_baselines(divisions: Divisions, members: Sequence[Inputs]) -> list[FittedMetrics]:
    exposure, early = members[0].experiment.exposure, _early_totals(members)
    thresholds = list(map(_early_thresholds, members, map(divisions.__getitem__, members), early))
    series = list(map(_series, early))
    by_column = [
        {name: _series(totals, each) for name, each in own.items()}
        for totals, own in zip(early, thresholds, strict=True)
    ]
    every = chain((each.traits[1] for each in members), *series, *(each for own in by_column for each in own.values()))
    wanted = {name for defined in every for term in defined.values() for name in term.columns}
    lookups = [
        *(lookup for each in early for lookup in each.lookups),
        *(lookup for each in members for lookup in each.traits[0]),
    ]
    lookups += [lookup for own in thresholds for each in own.values() for lookup in each.lookups.values()]
    sample = fetch_sample(indexed(exposure, lookups, wanted), exposure, members[0].experiment.store, SAMPLE)

    def fit(place: int) -> FittedMetrics:
        with np.errstate(all="ignore"):
            return _fit(sample, members[place], series[place], by_column[place])

    return in_threads(fit, range(len(members)))


def _fit(units: Units, inputs: Inputs, series: SeriesTerms, by_column: Mapping[str, SeriesTerms]) -> FittedMetrics:
    experiment, config = inputs.experiment, inputs.analysis.config

    @cache
    def sampled(cohort: Cohort) -> tuple[Sample, Callable[[Mapping[str, Term]], dict[str, Array]]]:
        """With the function that works out terms for its units."""
        traits, entry = inputs.traits_over(cohort), inputs.arms.entry
        own = cohort.days.lived(units, entry, traits) if cohort.days and entry is not None else units
        values = Values(len(own.home), traits, lambda name: own.columns[name] * 1.0)

        def arrays(terms: Mapping[str, Term], rows: Array | slice = slice(None)) -> dict[str, Array]:
            return dict(zip(terms, values.stack(tuple(terms.values()))[0][:, rows], strict=True))

        counts = values.spread(cohort.counts)[0]
        rows = np.flatnonzero(counts if counts.any() else 1 - counts)
        known = arrays({name: column(name) for name in ("degree", "c", "inside", "interior", *traits)})
        part = len(own.home) / experiment.exposure.units
        return sample_of(own, rows, inputs.arms, experiment.groups, known, part), partial(arrays, rows=rows)

    def fit(metric: str, of: SeriesTerms) -> tuple[MetricEdge | None, list[Parameters]]:
        sample, arrays = sampled(cohort_of(inputs.analysis, metric))
        parts = [arrays(of[place]) for place in config.parts[metric]]
        edge = find_edge(sample.level, [part["y"] for part in parts])
        return edge, fit_metric(inputs.analysis.unit, sample, parts, edge)

    fits = {metric: fit(metric, series) for metric in config.metrics}
    quantiles = [name for name, metric in config.metrics.items() if metric.quantile]
    return (
        by_place(fits.values()),
        {metric: (edge.at, edge.sign) for metric, (edge, _) in fits.items() if edge},
        {
            name: by_place((fits | {each: fit(each, own) for each in quantiles}).values())
            for name, own in by_column.items()
        },
    )
