"""One drawn assignment, scored by the same kernel and estimators as the scorecard."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any

import numpy as np

from netab_spark.graph.groups import group_count
from netab_spark.graph.memory import MemoryGraph, quartiles
from netab_spark.inference.baseline import SAMPLE, Parameters, fit_baseline, formulas
from netab_spark.inference.compare import Comparison, Plan
from netab_spark.inference.edges import find_edge
from netab_spark.inference.metric import MetricSums
from netab_spark.inference.sums import Source
from netab_spark.inference.terms import Array, Products
from netab_spark.inference.unit import Design, Unit, describe_unit
from netab_spark.kernel.census import counts_of, deepest_of
from netab_spark.kernel.exposure import Arms
from netab_spark.kernel.layer import Layer
from netab_spark.kernel.ledger import Kind, Ledger, Table
from netab_spark.kernel.values import Values


def make_design(graph: MemoryGraph, arms: Mapping[str, float], *, hops: int = 1, covariates: int = 0) -> Design:
    """`arms` gives each arm's chance, the control first."""
    return Design(
        arms=tuple(arms),
        chances=tuple(arms.values()),
        has_unassigned=sum(arms.values()) < 1 - 1e-9 or bool(graph.dangling.any()),
        hops=hops,
        covariates=covariates,
        degree_quartiles=quartiles(*np.unique(graph.degree, return_counts=True)),
        has_isolated=not graph.degree.all(),
    )


@lru_cache(maxsize=256)
def _ledger(block: Products) -> Ledger:
    return Ledger([block])


@dataclass(frozen=True)
class Outcome:
    """One series, for every unit."""

    y: Array
    early_y: Array | None = None
    """Through the baseline's fitting day, if that was an earlier one."""
    pre: Array | None = None
    predictions: Array | None = None
    """Shaped (unit, arm)."""

    @property
    def fitted_to(self) -> Array:
        return self.y if self.early_y is None else self.early_y


class Draw:
    def __init__(
        self,
        graph: MemoryGraph,
        design: Design,
        cluster_level: Array,
        traits: Mapping[str, Array] | None = None,
        members: Array | None = None,
    ) -> None:
        """`traits` are further columns, such as `x_<i>`. With `members`, only that segment is scored."""
        self.graph, self.design, self.cluster_level = graph, design, cluster_level
        self.level = cluster_level[graph.cluster]
        """Each unit's arm, or the number of arms if it has none."""
        self._groups, self._traits, count = group_count(graph.clusters), dict(traits or {}), len(design.arms)
        for arm in range(count if design.hops == 2 else 0):
            self._traits[f"share2_{arm}"] = graph.neighbour_mean(graph.treated_share(cluster_level == arm))
        if design.hops == 2:
            self._traits["lonely2"] = graph.neighbour_mean(graph.degree == 0)
        self._every = slice(None, None, -(-graph.size // SAMPLE))
        units = replace(graph.units, columns={**graph.units.columns, **self._traits})
        segment = np.zeros(graph.size, int) if members is None else members - 1
        self._layer = Layer(units, Arms(cluster_level, design.chances, design.levels), self._groups, segment, {})
        self._shared: dict[tuple[Products, Table], Array] = {}
        plain = self._sums(lambda _: self._layer.with_series({}))
        self._layer.set_deepest(deepest_of(plain, count))
        self.counts = counts_of(plain, count)

    @classmethod
    def random(
        cls, graph: MemoryGraph, design: Design, rng: np.random.Generator, traits: Mapping[str, Array] | None = None
    ) -> Draw:
        """Independent draws for the clusters."""
        level = np.searchsorted(np.cumsum(design.chances), rng.random(graph.clusters), side="right")
        return cls(graph, design, np.minimum(level, design.levels - 1), traits)

    def metric(self, *parts: Outcome) -> MetricSums:
        """Of one series, or of a ratio's two."""
        sources = [self.source(part) for part in parts]
        edge = find_edge(self.level[self._every], *(part.fitted_to[self._every] for part in parts))
        if edge is None:
            return MetricSums(sources)
        fields = zip(*((part.y, part.fitted_to, part.pre, part.predictions) for part in parts), strict=True)
        distances: list[Any] = [None if each[0] is None else edge.distance(*each) for each in fields]
        return MetricSums(sources, edge, self.source(Outcome(*distances)))

    def source(self, outcome: Outcome) -> Source:
        unit = describe_unit(self.design, has_pre=outcome.pre is not None)
        before = {} if outcome.pre is None else {"pre": outcome.pre}
        predicted = () if outcome.predictions is None else outcome.predictions.T
        given = {"y": outcome.y, **before, **{f"f_{arm}": each for arm, each in enumerate(predicted)}}
        defined = {**formulas(unit), **{name: values[self._layer.rows] * 1.0 for name, values in given.items()}}

        @cache
        def values(with_baseline: bool) -> Values:
            fitted = self._baseline(unit, {"y": outcome.fitted_to, **before}) if with_baseline else {}
            return self._layer.with_series({**defined, **fitted})

        return self._sums(values)

    def _baseline(self, unit: Unit, outcomes: Mapping[str, Array]) -> Parameters:
        every = self._every
        known = {**self.graph.units.columns, **self._traits, **outcomes}
        cell = self.graph.cluster % self._groups * self.design.levels + self.level
        return fit_baseline(unit, {name: values[every] * 1.0 for name, values in known.items()}, cell[every])

    def _sums(self, values: Callable[[bool], Values]) -> Source:
        """Each block is summed when it is first asked for."""
        shape = (self._groups, self.design.levels)

        def table_of(block: Products, table: Table) -> Array:
            if (block, table) in self._shared:
                return self._shared[block, table]
            needs_baseline = any(term.columns & {"baseline", "scale"} for term in block.left + block.right)
            cells, sums = self._layer.sum(table.kind, _ledger(block).sheets[table], values(needs_baseline))
            found = np.full((np.prod(shape), sums.shape[1]), -np.inf if table.kind == Kind.LARGEST else 0.0)
            found[cells] = sums
            return found if table.of_series else self._shared.setdefault((block, table), found)

        @cache
        def sums(block: Products) -> Array:
            found = _ledger(block).read(block, {table: table_of(block, table) for table in _ledger(block).sheets})
            return found.reshape(*shape, *found.shape[1:])

        return sums

    def compare(self, plan: Plan, metric: MetricSums) -> list[Comparison]:
        return metric.compare(plan, self.counts, self.design.arms)
