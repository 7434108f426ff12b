"""All that was measured of one experiment on one date. Estimates, checks and the decision are functions of it alone."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from netab_spark.aggregate.analysis import Analysis
from netab_spark.aggregate.cohorts import closed_windows
from netab_spark.config.model import Config
from netab_spark.config.windows import WHOLE
from netab_spark.inference.compare import Counts, Plan
from netab_spark.inference.metric import ENDS, TOTALS, MetricSums
from netab_spark.inference.metric_edge import MetricEdge
from netab_spark.inference.prediction_probes import faults
from netab_spark.inference.quantiles import QuantileSums
from netab_spark.inference.strata import Strata
from netab_spark.inference.sums import SumSource
from netab_spark.inference.terms import Array, Products
from netab_spark.inference.threshold_grid import ThresholdGrid
from netab_spark.kernel.counts import counts_of
from netab_spark.outcomes.limits import Limits
from netab_spark.results.schema import Scorecard

CALIBRATED = "amii_cal"
"""It lets the experiment decide how far to trust predictions, so those of everyone's thresholds do no harm."""


class Reading(NamedTuple):
    """A metric, over all its days or over one of their periods."""

    metric: str
    period: str = WHOLE


@dataclass(frozen=True, eq=False)
class SegmentSums:
    read: Callable[[int], SumSource]
    """By place: each series, and then each metric's distance from its edge."""
    arms: int
    grids: Mapping[str, ThresholdGrid] = field(default_factory=dict)
    """Of each quantile."""
    readings: Mapping[Reading, SegmentSums] = field(default_factory=dict)
    """Those that have sums of their own, as they are of other days or of only some of the units."""
    strata: Strata | None = None

    def source(self, series: int = 0) -> SumSource:
        return self.read(series)

    @cached_property
    def counts(self) -> Counts:
        return counts_of(self.source(), self.arms, self.strata)


@dataclass(frozen=True)
class Segment:
    """Some units, and the estimators that are run on them."""

    name: str
    counts: Counts
    plans: Mapping[str, Plan]
    primary: str
    source: Callable[[int], SumSource] | None = None
    """The sums of a series. Without them, every plan has a failure."""
    metric: Callable[[str], MetricSums | QuantileSums] | None = None
    readings: Mapping[Reading, Segment] = field(default_factory=dict)
    """As those of its sums."""

    @staticmethod
    def of(name: str, analysis: Analysis, sums: SegmentSums, edges: Mapping[str, MetricEdge]) -> Segment:
        analysis = analysis.for_saturations if name in analysis.saturations else analysis
        parts, plans = analysis.config.parts, analysis.plans
        distances = {metric: sum(map(len, parts.values())) + place for place, metric in enumerate(edges)}
        trusting = [plan.estimator for key, plan in plans.items() if plan.needs_predictions and key != CALIBRATED]

        def sums_of(metric: str) -> MetricSums | QuantileSums:
            sources = [sums.source(index) for index in parts[metric]]
            if metric in sums.grids:
                return QuantileSums(sources, sums.grids[metric], [] if name == "all" else trusting)
            return MetricSums(sources, edges.get(metric), sums.source(distances[metric]) if metric in edges else None)

        of_periods = analysis.for_periods if sums.readings else analysis
        readings = {
            each: Segment.of(name, analysis if each.period == WHOLE else of_periods, own, edges)
            for each, own in sums.readings.items()
        }
        return Segment(name, sums.counts, plans, analysis.primary, sums.source, sums_of, readings)

    def for_metric(self, metric: str) -> Segment:
        """Without the units whose own window is still open."""
        return self.readings.get(Reading(metric), self)

    def closed(self, analysis: Analysis, metric: str) -> Array | None:
        """Shaped (group, level, 2): the triggered units, and those whose window counts. None if it has no such."""
        block = closed_windows(analysis, metric)
        return self.source(0)(block)[..., 0] if block and self.source else None

    def share_closed(self, analysis: Analysis, metric: str) -> float:
        """Outside `triggered`, the rest of the triggered units have 0 so far."""
        if (closed := self.closed(analysis, metric)) is None:
            return 1.0
        triggered, counted = closed.sum(axis=(0, 1))
        return float(counted / max(triggered, 1))

    def unavailable(self, reason: str) -> Segment:
        plans = {name: replace(plan, failure=reason) for name, plan in self.plans.items()}
        return replace(self, plans=plans, source=None, metric=None, readings={})


@dataclass(frozen=True, kw_only=True, eq=False)
class Aggregates:
    analysis: Analysis
    everyone: SegmentSums
    segments: Mapping[str, Segment]
    pooled: Collection[str] = ()
    """The segments that hold many small values."""
    limits: Limits = field(default_factory=dict)
    outside: Mapping[int, float] = field(default_factory=dict)
    """By series, its total size over the ids that are not in the population."""
    active_rows: Mapping[int, float] = field(default_factory=dict)
    """By series, the rows of its days that have a value other than 0. Only tables show that."""
    without_pre: Sequence[str] = ()
    """The series that have no value in a pre-period that has rows."""
    unreadable: Mapping[str, str] = field(default_factory=dict)
    """For each series whose predictions are wanted and could not be read, the reason."""
    published: Scorecard | None = None
    """The earlier runs, if the experiment has an output."""

    @property
    def config(self) -> Config:
        return self.analysis.config

    @property
    def arms(self) -> Sequence[str]:
        return self.analysis.design.arms

    @property
    def deciding(self) -> Segment:
        """The segment that gets the verdict; `all`, if that has no sums."""
        segment = self.segments[self.config.decision.segment]
        return segment if segment.source else self.segments["all"]

    def metrics_with(self, series: str) -> tuple[str, ...]:
        return self.config.metrics_of([list(self.config.series).index(series)])

    def label(self, series: str) -> str:
        """Its name in a sentence."""
        return self.config.label_of(list(self.config.series).index(series))

    def varying(self) -> Iterator[tuple[str, SumSource]]:
        """The checked series that are not the same for every unit, with their sums over everyone."""
        return ((name, self.everyone.source(index)) for index, name in self._varying.items())

    @cached_property
    def _varying(self) -> dict[int, str]:
        def varies(index: int) -> bool:
            highest, minus_lowest = self.everyone.source(index)(ENDS).max(axis=(0, 1, 3))
            return bool(highest != -minus_lowest)

        return {index: name for index, name in self.config.checked_series.items() if varies(index)}

    @cached_property
    def unpredicted(self) -> dict[str, str]:
        """For each series whose predictions are wanted and cannot be used, the reason."""
        reasons = {}
        for index, name in enumerate(self.config.series if self.analysis.has_predictions else ()):
            units = self.everyone.source(index)(_faults(self.analysis)).sum(axis=(0, 1, 3))
            if found := [f"{fault} for {n:,.0f} units" for fault, n in zip(faults(()), units, strict=True) if n]:
                reasons[name] = f"predictions: those of {name!r} are {' and '.join(found)}"
        return reasons | dict(self.unreadable)


def own_sums(analysis: Analysis) -> list[Products]:
    """Those that `Aggregates` and `MetricSums` read, whatever the estimators."""
    if not analysis.is_scored:
        return []
    of_windows = filter(None, (closed_windows(analysis, metric) for metric in analysis.config.metrics))
    return [ENDS, TOTALS, *of_windows, *([_faults(analysis)] if analysis.has_predictions else [])]


def _faults(analysis: Analysis) -> Products:
    return Products(list(faults(analysis.unit.predictions).values()), [1])
