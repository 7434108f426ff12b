"""Shares out an experiment's segments, metrics and periods among the kernel's jobs."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.aggregate.aggregates import Reading
from netab_spark.aggregate.cohorts import Cohort, cohort_of, everyone
from netab_spark.aggregate.inputs import Inputs
from netab_spark.config.fields import TRIGGERED
from netab_spark.config.schemes import SATURATION
from netab_spark.config.windows import WHOLE
from netab_spark.inference.terms import ONE, Term, column
from netab_spark.io.frames import join_ids
from netab_spark.outcomes.thresholds import Thresholds
from netab_spark.units.encoding import column_of


@dataclass(frozen=True, eq=False)
class Division:
    """What one job sums."""

    segments: Sequence[str]
    segmentations: Sequence[Term]
    """Each gives a unit its place among the segments, or -1."""
    cohort: Cohort
    thresholds: Thresholds | None = None
    """None where everyone's serve."""
    column: str | None = None
    """The covariate that divides the units, if they have thresholds of their own."""
    readings: Sequence[Reading] = ()
    """With none, it has every metric over all its days, and the sums of the checks."""


class Family(NamedTuple):
    """Segments that share no unit."""

    segments: Sequence[str]
    place: Term
    """A unit's among them, or -1."""
    column: str | None = None

    def only(self, wanted: Collection[str]) -> Iterator[Family]:
        for at, name in enumerate(self.segments):
            if name in wanted:
                yield Family([name], _is(self.place, at) - 1, self.column)

    def within(self, cohort: Cohort) -> Family:
        counts = cohort.counts * (cohort.counts_if_triggered if TRIGGERED in self.segments else ONE)
        return self if counts == ONE else self._replace(place=(self.place + 1) * counts - 1)


def _is(term: Term, number: int) -> Term:
    return term.exceeds(number - 0.5) - term.exceeds(number + 0.5)


def divide(inputs: Inputs) -> list[Division]:
    """The first has `all`. A quantile is counted afresh for each way of dividing the units, so each is then a division
    of its own."""
    families, usual = list(_families(inputs)), everyone(inputs.analysis) if inputs.totals else Cohort()
    if not inputs.totals:
        return [_together(families, usual)]
    if inputs.totals.has_quantiles:
        main = [_together(families[:1], usual), *(_alone(inputs, each, usual, ()) for each in families[1:])]
    else:
        main = [_together(families, usual)]
    return [*main, *further(inputs, families, lambda *of: _alone(inputs, *of))]


def further(
    inputs: Inputs, families: Sequence[Family], alone: Callable[[Family, Cohort, Sequence[Reading]], Division]
) -> Iterator[Division]:
    """For the periods, and for the metrics that have a cohort of their own. `alone` makes one for quantiles."""
    analysis, metrics, usual = inputs.analysis, inputs.analysis.config.metrics, everyone(inputs.analysis)
    alike: dict[tuple[Cohort, bool, bool], list[Reading]] = {}
    for name, metric in metrics.items():
        for period in analysis.periods_of(name):
            key = cohort_of(analysis, name, period), period == WHOLE, bool(metric.quantile)
            alike.setdefault(key, []).append(Reading(name, period))
    for (cohort, is_whole, are_quantiles), readings in alike.items():
        if not is_whole:
            wanted = [some for each in families for some in each.only(("all", analysis.config.decision.segment))]
        elif replace(cohort, counts_if_triggered=ONE) == usual:
            wanted = [each for each in families if TRIGGERED in each.segments and cohort != usual]
        else:
            wanted = list(families)
        if are_quantiles:
            yield from (alone(each.within(cohort), cohort, readings) for each in wanted)
        elif wanted:
            yield _together([each.within(cohort) for each in wanted], cohort, readings)


def _families(inputs: Inputs) -> Iterator[Family]:
    labels, columns = inputs.experiment.covariates.segments, inputs.analysis.config.segments
    yield Family(labels[:1], Term.of(0))
    for index, name in enumerate(columns):
        segments = [label for label in labels[1:] if column_of(label, columns) == name]
        yield Family(segments, column(f"segment_{index}") - labels.index(segments[0]), name)
    for name, number in inputs.analysis.saturations.items():
        yield Family([name], _is(column(SATURATION), number) - 1)
    if inputs.triggered is not None:
        yield Family([TRIGGERED], column("triggered") - 1)


def _together(families: Sequence[Family], cohort: Cohort, readings: Sequence[Reading] = ()) -> Division:
    firsts = accumulate((len(each.segments) for each in families), initial=0)
    places = [
        each.place + each.place.exceeds(-0.5) * first if first else each.place
        for each, first in zip(families, firsts, strict=False)
    ]
    return Division([name for each in families for name in each.segments], places, cohort, readings=readings)


def _alone(inputs: Inputs, family: Family, cohort: Cohort, readings: Sequence[Reading]) -> Division:
    assert inputs.totals and inputs.totals.levels
    thresholds = inputs.totals.thresholds_of(
        _placed(inputs, inputs.totals.levels, family.place), len(family.segments), readings
    )
    return Division(family.segments, [family.place], cohort, thresholds, family.column, readings)


def _placed(inputs: Inputs, units: DataFrame, place: Term) -> DataFrame:
    """Those that have a place, with it as their `segment`."""
    for lookup in inputs.traits[0]:
        if names := sorted(place.columns & set(lookup.frame.columns)):
            units = join_ids(units, lookup.frame.select("unit_id", *names), "unit_id", "left").fillna(0, names)
    return units.select("unit_id", "level", F.expr(f"int({place.sql}) AS segment")).where("segment >= 0")
