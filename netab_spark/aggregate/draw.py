"""Runs the kernel on a graph in memory, for `analyze` and the studies. A sum is worked out when it is first read."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache, partial
from threading import RLock

import numpy as np

from netab_spark.config.schemes import Scheme
from netab_spark.graph.memory import MemoryGraph, quartiles
from netab_spark.inference.baseline import SAMPLE, Parameters, as_columns, fit_metric, formulas
from netab_spark.inference.communities import COMMUNITY
from netab_spark.inference.compare import Comparison, Plan
from netab_spark.inference.heed import STRENGTH
from netab_spark.inference.metric import MetricSums
from netab_spark.inference.metric_edge import MetricEdge, find_edge
from netab_spark.inference.quantiles import QuantileSums
from netab_spark.inference.sample import Sample
from netab_spark.inference.sums import SumSource
from netab_spark.inference.terms import Array, Needs, Products, Scope
from netab_spark.inference.threshold_grid import ThresholdGrid
from netab_spark.inference.unit import Design, Unit, describe_unit
from netab_spark.kernel.aggregation_plan import AggregationPlan, Reduction, SumTable
from netab_spark.kernel.counts import counts_of, deepest_of
from netab_spark.kernel.entry import PRESENCE, CountedDays
from netab_spark.kernel.exposure import Arms
from netab_spark.kernel.fitting_sample import sample_of
from netab_spark.kernel.segment_batch import SegmentBatch
from netab_spark.kernel.values import Values
from netab_spark.randomization.drawn import Drawn, how_drawn
from netab_spark.randomization.in_memory import Assignment
from netab_spark.units.row_order import group_count

KeptSums = dict[tuple[Products, SumTable, object], Array]


def make_design(
    graph: MemoryGraph,
    arms: Mapping[str, float] | Scheme,
    *,
    hops: int = 1,
    covariates: int = 0,
    drawn: Drawn | None = None,
) -> Design:
    """`arms` may be just each arm's chance, the control first."""
    how = how_drawn(arms if isinstance(arms, Scheme) else Scheme((dict(arms),)), drawn)
    return Design(
        **how,
        has_unassigned=sum(how["chances"]) < 1 - 1e-9 or bool(graph.dangling.any()),
        hops=hops,
        covariates=covariates,
        degree_quartiles=quartiles(*np.unique(graph.degree, return_counts=True)),
        has_isolated=not graph.degree.all(),
        has_outsiders=bool(graph.dangling.any()),
        has_no_interior=bool(np.bincount(graph.cluster).max() == 1 and graph.degree.any()),
    )


@dataclass(frozen=True)
class Outcome:
    """One series, for every unit."""

    y: Array
    early_y: Array | None = None
    """Through the baseline's fitting day, if that was an earlier one."""
    pre: Array | None = None
    predictions: Array | None = None
    """Shaped (unit, arm)."""
    near_pre: Array | None = None
    """By default, worked out from the graph."""

    @property
    def fitted_to(self) -> Array:
        return self.y if self.early_y is None else self.early_y


@dataclass(frozen=True)
class Prepared:
    """A series as the kernel takes it."""

    unit: Unit
    columns: Mapping[str, Array]
    parameters: Callable[[], Parameters]
    """Of its baseline, which is fitted only if a sum needs it."""


class Draw:
    """One assignment of arms."""

    def __init__(
        self,
        graph: MemoryGraph,
        design: Design,
        assignment: Assignment | Array,
        traits: Mapping[str, Array] | None = None,
        *,
        groups: int | None = None,
        sampled: Array | None = None,
        second_hop: bool = True,
        days: CountedDays | None = None,
    ) -> None:
        """The `assignment` may be just each cluster's level.

        `traits` are further columns, such as `x_<i>`; without the GRAPH_TRAITS, the surroundings are worked out.
        Baselines are fitted to the `sampled` units. With `days`, each unit's `entry` is among the traits."""
        assignment = assignment if isinstance(assignment, Assignment) else Assignment(assignment)
        cluster_level, kind, by_kind = assignment.level, assignment.kind, assignment.chances
        self.graph, self.design, self.cluster_level = graph, design, cluster_level
        self.strata = assignment.drawn.strata if assignment.drawn else None
        self.level = cluster_level[graph.cluster]
        """Each unit's arm, or the number of arms if it has none."""
        columns = {**graph.units.columns, **(traits or {})}
        if second_hop:
            shares = (graph.treated_share(cluster_level == arm) for arm in range(len(design.arms)))
            columns |= {f"share2_{arm}": graph.one_hop_further(share) for arm, share in enumerate(shares)}
            columns["lonely2"] = graph.lonely
        if second_hop and design.has_unequal_chances and by_kind is not None:
            expected = map(graph.treated_share, by_kind[kind].T)
            columns |= {f"expected2_{arm}": graph.one_hop_further(share) for arm, share in enumerate(expected)}
        if "reach" not in columns:
            covariates = (f"x_{index}" for index in range(design.covariates))
            columns |= graph.traits | {f"near_{name}": graph.neighbour_mean(columns[name]) for name in covariates}
        if design.has_communities and COMMUNITY not in columns:
            columns[COMMUNITY] = graph.community
        self._units, self._arms = (
            replace(graph.units, columns=columns),
            Arms(cluster_level, design.chances, design.levels, None, kind, by_kind, assignment.group),
        )
        if days:
            lived = days.lived(self._units, columns["entry"], {})
            further = {
                name: columns[name] * lived.columns[PRESENCE.sql] for name in columns if name.startswith("share2")
            }
            self._units = replace(lived, columns={**lived.columns, **further})
        self._groups = self.strata.groups if self.strata else groups or group_count(graph.clusters)
        self._sampled = _random_units(graph.size) if sampled is None else sampled
        self._deepest: Sequence[float] = ()
        self._keep_to(np.full(graph.size, True))

    @classmethod
    def random(
        cls, graph: MemoryGraph, design: Design, rng: np.random.Generator, traits: Mapping[str, Array] | None = None
    ) -> Draw:
        """Independent draws for the clusters."""
        level = np.searchsorted(np.cumsum(design.chances), rng.random(graph.clusters), side="right")
        return cls(graph, design, np.minimum(level, design.levels - 1), traits)

    def within(self, members: Array) -> Draw:
        """The same draw, summed over one segment. Its baselines are still fitted to everyone."""
        segment = copy(self)
        segment._keep_to(members)
        return segment

    def _keep_to(self, members: Array) -> None:
        self._batch, self._lock = SegmentBatch(self._units, self._arms, self._groups, members - 1, {}), RLock()
        self._shared: KeptSums = {}
        of_nothing = self._source(lambda _: self._batch.with_series({}), lambda: None, {})
        self._deepest = self._deepest or deepest_of(of_nothing, len(self.design.arms))
        self._batch.set_deepest(self._deepest)
        self.counts = counts_of(of_nothing, len(self.design.arms), self.strata)

    # From outcomes to comparisons

    def source(self, outcome: Outcome) -> SumSource:
        return self.sums(self._prepare([outcome], None)[0])

    def metric(self, *parts: Outcome) -> MetricSums:
        """Of one series, or of a ratio's two."""
        edge, series = self.prepare(parts)
        sources = list(map(self.sums, series))
        return MetricSums(sources[: len(parts)], edge, sources[-1] if edge else None)

    def quantile(self, grid: ThresholdGrid, parts: Sequence[Outcome]) -> QuantileSums:
        return QuantileSums(list(map(self.sums, self.prepare(parts)[1])), grid)

    def later(self, first: Outcome, ys: Sequence[Array]) -> list[MetricSums]:
        """Of other outcomes of the same series. They share its baseline, as the days after the fitting day do."""
        (series,), steady = self._prepare([first], None), KeptSums()
        return [MetricSums([self.sums(replace(series, columns={**series.columns, "y": y}), steady)]) for y in ys]

    def compare(self, plan: Plan, metric: MetricSums | QuantileSums) -> list[Comparison]:
        return metric.compare(plan, self.counts, self.design.arms)

    # The steps

    def prepare(self, parts: Sequence[Outcome]) -> tuple[MetricEdge | None, list[Prepared]]:
        """One metric's edge, and its series. With an edge, the distance from it comes last."""
        edge = find_edge(self.level[self._sampled], [part.fitted_to[self._sampled] for part in parts])
        return edge, self._prepare(parts, edge)

    def _prepare(self, parts: Sequence[Outcome], edge: MetricEdge | None) -> list[Prepared]:
        unit, columns = describe_unit(self.design, has_pre=parts[0].pre is not None), list(map(self._columns, parts))

        @cache
        def fitted() -> list[Parameters]:
            early = ({**own, "y": part.fitted_to} for part, own in zip(parts, columns, strict=True))
            sampled = [{name: values[self._sampled] * 1.0 for name, values in own.items()} for own in early]
            with np.errstate(all="ignore"):
                return fit_metric(unit, self._sample, sampled, edge)

        def prepared(place: int, own: Mapping[str, Array]) -> Prepared:
            return Prepared(unit, own, lambda: fitted()[place])

        distance = [edge.of_parts(columns, self.graph.treated_share(np.ones(self.graph.clusters)))] if edge else []
        return [prepared(*each) for each in enumerate([*columns, *distance])]

    def _columns(self, outcome: Outcome) -> dict[str, Array]:
        predicted = () if outcome.predictions is None else outcome.predictions.T
        columns = {"y": outcome.y, **{f"f_{arm}": each for arm, each in enumerate(predicted)}}
        if outcome.pre is None:
            return columns
        near = self.graph.neighbour_mean(outcome.pre) if outcome.near_pre is None else outcome.near_pre
        return columns | {"pre": outcome.pre, "near_pre": near}

    @cached_property
    def _sample(self) -> Sample:
        part = len(self._sampled) / self.graph.size
        return sample_of(self._units, self._sampled, self._arms, self._groups, self._units.columns, part)

    def sums(self, series: Prepared, steady: KeptSums | None = None) -> SumSource:
        """`steady` keeps the sums that do not depend on `y`."""
        own = {name: values[self._batch.rows] * 1.0 for name, values in series.columns.items()}

        @cache
        def values(with_fit: bool) -> Values:
            return self._batch.with_series(
                {**formulas(series.unit), **own, **as_columns(series.parameters() if with_fit else {})}
            )

        return self._source(values, lambda: series.parameters()[STRENGTH], {} if steady is None else steady)

    def _source(self, values: Callable[[bool], Values], heed: Callable[[], object], steady: KeptSums) -> SumSource:
        def table_of(block: Products, table: SumTable) -> Array:
            key = (block, table, heed() if table.scope == Scope.SAME_HEED else None)
            kept = self._shared if table.scope != Scope.ONE else {} if table.daily else steady
            if key not in kept:
                kept[key] = self._sum(block, table, values(Needs.FIT in block.needs))
            return kept[key]

        @cache
        def sums(block: Products) -> Array:
            # Metrics are scored in threads, and the kernel reuses its arrays.
            with self._lock, np.errstate(all="ignore"):
                return _plan_for(block).read(block, cache(partial(table_of, block)), self._groups, self.design.levels)

        return sums

    def _sum(self, block: Products, table: SumTable, values: Values) -> Array:
        cells, sums = self._batch.sum(table.kind, _plan_for(block).matrices[table], values)
        shape = table.kind.groups(self._groups) * self.design.levels, sums.shape[1]
        found = np.full(shape, -np.inf if table.kind == Reduction.LARGEST else 0.0)
        found[cells] = sums
        return found


@lru_cache(maxsize=4)
def _random_units(units: int) -> Array:
    """At random, since every nth unit of a table may be all of one kind."""
    return np.sort(np.random.default_rng(0).choice(units, min(units, SAMPLE), replace=False))


@lru_cache(maxsize=256)
def _plan_for(block: Products) -> AggregationPlan:
    return AggregationPlan([block])
