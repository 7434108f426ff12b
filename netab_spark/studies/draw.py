"""One drawn assignment, scored by the same kernel and estimators as the scorecard."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, lru_cache

import numpy as np

from netab_spark.graph.groups import group_count
from netab_spark.graph.memory import MemoryGraph, quartiles
from netab_spark.inference.baseline import SAMPLE, Parameters, fit_baseline, formulas
from netab_spark.inference.compare import Comparison, Plan, compare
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

    def source(
        self, y: Array, *, early_y: Array | None = None, pre: Array | None = None, predictions: Array | None = None
    ) -> Source:
        """Sums for one metric. `early_y` is the metric on the baseline's fitting day, if that was an earlier one;
        `predictions` is shaped (unit, arm)."""
        unit, before = describe_unit(self.design, has_pre=pre is not None), {} if pre is None else {"pre": pre}
        given = {"y": y, **before} | {
            f"f_{arm}": each for arm, each in enumerate(() if predictions is None else predictions.T)
        }
        defined = {**formulas(unit), **{name: values[self._layer.rows] for name, values in given.items()}}

        @cache
        def values(with_baseline: bool) -> Values:
            fitted = self._baseline(unit, {"y": y if early_y is None else early_y, **before}) if with_baseline else {}
            return self._layer.with_series({**defined, **fitted})

        return self._sums(values)

    def _baseline(self, unit: Unit, outcomes: Mapping[str, Array]) -> Parameters:
        every = slice(None, None, -(-self.graph.size // SAMPLE))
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

    def compare(self, plan: Plan, sources: Sequence[Source]) -> list[Comparison]:
        return compare(plan, sources, self.counts, self.design.arms)
