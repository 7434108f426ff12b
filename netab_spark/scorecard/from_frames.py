"""Scores one look at an experiment from frames in memory, with no Spark."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from netab_spark.aggregate.aggregates import Aggregates, Segment, SegmentSums
from netab_spark.aggregate.analysis import Analysis, check_segments
from netab_spark.aggregate.draw import Draw, Outcome, Prepared, make_design
from netab_spark.config.model import Config
from netab_spark.config.schemes import SATURATION
from netab_spark.inference.baseline import SAMPLE
from netab_spark.inference.communities import COMMUNITY
from netab_spark.inference.metric_edge import MetricEdge, by_place
from netab_spark.inference.terms import Array, Needs
from netab_spark.inference.threads import one_blas_thread
from netab_spark.inference.threshold_grid import ThresholdGrid
from netab_spark.inference.unit import GRAPH_TRAITS
from netab_spark.io.in_memory import sampled_places
from netab_spark.outcomes.frame_totals import FrameTotals, with_pre_period
from netab_spark.randomization.in_memory import Assignment
from netab_spark.results.schema import Scorecard
from netab_spark.scorecard.pipeline import conclude
from netab_spark.scorecard.record import Stopwatch, TableFindings
from netab_spark.table_checks.blank_totals import check_blanks
from netab_spark.units.encoding import label
from netab_spark.units.from_frame import Population, read_features, read_population, read_split
from netab_spark.units.groups_from_frame import read_assignment
from netab_spark.units.row_order import group_count, most_groups

Metrics = dict[str, tuple[MetricEdge | None, list[Prepared]]]


@one_blas_thread()
def score_frames(config: Config, units: Any, edges: Any) -> tuple[Config, Scorecard]:
    """The config comes back with the pre-period that the frame has."""
    watch, population = Stopwatch(), read_population(config, units, edges)
    config = with_pre_period(config, population.table)
    features, of_features = read_features(population.table, config)
    splits = [read_split(population.table, name) for name in config.segments]
    labels = ["all", *(name for split, _ in splits for name in split.labels)]
    check_segments(config, labels, has_triggers=False)

    date = config.end_date or config.start_date
    scheme, assignment = read_assignment(config, population, most_groups(len(labels)))
    design = make_design(
        population.graph, scheme, hops=config.network.hops, covariates=len(features), drawn=assignment.drawn
    )
    has_unassigned = population.has_dangling or not population.all_have_arms(len(design.arms))
    design = replace(design, has_unassigned=has_unassigned, has_outsiders=population.has_dangling)
    analysis = Analysis.of(config, date, design, list(features), assignment.drawn)
    draw = _draw(analysis, population, assignment, list(features.values()), len(labels))
    totals = FrameTotals(config, population.table, draw.level)
    predictions, unreadable = totals.predictions() if analysis.needs(Needs.PREDICTIONS) else ([], {})
    analysis = replace(analysis, has_predictions=len(unreadable) < len(predictions), is_only_look=True)
    health = [*check_blanks(analysis, totals, draw), *population.health, *of_features]
    watch.lap("inputs")

    summing = _Summing(analysis, draw, totals, predictions)
    sums = {"all": summing.of_everyone}
    for split, places in splits:
        sums |= summing.of_split(split.labels, places)
    if analysis.saturations and assignment.kind is not None:
        names = [*(label(SATURATION, name) for name in scheme.names), ""]
        found = summing.of_split(names, assignment.kind[population.graph.cluster], analysis.saturations)
        sums |= {name: replace(each, strata=analysis.strata_of(name)) for name, each in found.items()}
    aggregates = Aggregates(
        analysis=analysis,
        everyone=sums["all"],
        segments={name: Segment.of(name, analysis, each, summing.edges) for name, each in sums.items()},
        pooled=[split.labels[-1] for split, _ in splits if split.is_pooled],
        limits=totals.limits,
        without_pre=totals.without_pre,
        unreadable=unreadable,
    )
    return config, conclude(aggregates, TableFindings(health), watch)


def _draw(
    analysis: Analysis, population: Population, assignment: Assignment, features: Sequence[Array], segments: int
) -> Draw:
    graph, traits = population.graph, {f"x_{index}": each for index, each in enumerate(features)}
    if not analysis.needs(Needs.FIT):
        traits |= dict.fromkeys([*GRAPH_TRAITS, COMMUNITY, *(f"near_{name}" for name in traits)], np.zeros(graph.size))
    return Draw(
        graph,
        analysis.design,
        assignment,
        traits,
        groups=group_count(population.clusters, segments),
        sampled=sampled_places(population.ids, SAMPLE / graph.size),
        second_hop=analysis.has_second_hop,
    )


@dataclass(frozen=True)
class _Summing:
    analysis: Analysis
    draw: Draw
    totals: FrameTotals
    predictions: Sequence[Array]

    @property
    def edges(self) -> dict[str, MetricEdge]:
        return {name: edge for name, (edge, _) in self._for_everyone[0].items() if edge}

    @cached_property
    def of_everyone(self) -> SegmentSums:
        metrics, grids = self._for_everyone
        sums = self._sums(self.draw, metrics, {name: each[0] for name, each in grids.items()})
        # Each check reads everyone's sums again. A segment's are read once, and would only fill the memory.
        return replace(sums, read=cache(sums.read))

    def of_split(self, labels: Sequence[str], places: Array, only: Collection[str] = ()) -> dict[str, SegmentSums]:
        """A quantile is counted afresh, by each segment's own thresholds."""
        quantiles, grids = self._quantiles(places, self._for_everyone[0])
        metrics = self._for_everyone[0] | quantiles
        return {
            name: self._sums(self.draw.within(places == at), metrics, {key: own[at] for key, own in grids.items()})
            for at, name in enumerate(labels)
            if name in (only or labels) and (places == at).any()
        }

    def _sums(self, draw: Draw, metrics: Metrics, grids: Mapping[str, ThresholdGrid]) -> SegmentSums:
        series = by_place([metrics[name] for name in self.analysis.config.metrics])
        return SegmentSums(
            lambda place: draw.sums(series[place]), len(self.analysis.design.arms), grids, {}, draw.strata
        )

    @cached_property
    def _for_everyone(self) -> tuple[Metrics, dict[str, list[ThresholdGrid]]]:
        config, totals = self.analysis.config, self.totals
        quantiles, grids = self._quantiles(np.zeros(self.draw.graph.size, int), None)

        def of_mean(name: str) -> tuple[MetricEdge | None, list[Prepared]]:
            values = ([totals.value(prefix, index) for prefix in config.prefixes] for index in config.parts[name])
            return self.draw.prepare(
                [self._outcome(index, *own) for index, own in zip(config.parts[name], values, strict=True)]
            )

        return {name: quantiles.get(name) or of_mean(name) for name in config.metrics}, grids

    def _quantiles(self, segment: Array, everyones: Metrics | None) -> tuple[Metrics, dict[str, list[ThresholdGrid]]]:
        """What a unit's neighbours were like is always counted by everyone's thresholds."""
        config, metrics, grids = self.analysis.config, {}, {}
        for name in (name for name, metric in config.metrics.items() if metric.quantile):
            ys, grids[name] = self.totals.counts("y", name, segment)
            pres = self.totals.counts("pre", name, segment)[0] if config.network.pre_days else [None] * len(ys)
            parts = list(map(self._outcome, config.parts[name], ys, pres))
            if everyones:
                nears = (series.columns.get("near_pre") for series in everyones[name][1])
                parts = [replace(part, near_pre=near) for part, near in zip(parts, nears, strict=True)]
            metrics[name] = self.draw.prepare(parts)
        return metrics, grids

    def _outcome(self, index: int, y: Array, pre: Array | None = None) -> Outcome:
        return Outcome(
            y,
            pre=pre,
            predictions=self.predictions[index] if self.analysis.has_predictions else None,
            near_pre=None if self.analysis.needs(Needs.FIT) else np.zeros(len(y)),
        )
