"""One drawn assignment, scored in NumPy by the same estimator plugins as the Spark scorecard."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse

from netab_spark.graph.groups import group_count
from netab_spark.graph.memory import MemoryGraph, quartiles
from netab_spark.inference.baseline import SAMPLE, fit_baseline, formulas, unit_formulas
from netab_spark.inference.compare import Comparison, Count, Counts, Plan, compare
from netab_spark.inference.sums import Source
from netab_spark.inference.terms import Array, Products, Reach, Term
from netab_spark.inference.unit import Design, describe_unit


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


class Draw:
    def __init__(self, graph: MemoryGraph, design: Design, cluster_level: Array) -> None:
        self.graph, self.design, self.cluster_level = graph, design, cluster_level
        self.level = cluster_level[graph.cluster]
        """Each unit's arm, or the number of arms if it has none."""
        self.columns = graph.exposure(cluster_level, design.chances, design.levels, design.hops)
        self._groups = group_count(graph.clusters)
        cell = graph.cluster % self._groups * design.levels + self.level
        self._order = np.argsort(cell, kind="stable")
        self._cell = cell[self._order]
        self._cells, self._starts = np.unique(self._cell, return_index=True)
        self.counts = self.counts_among(np.full(graph.size, True))

    def counts_among(self, segment: Array) -> Counts:
        graph, design = self.graph, self.design

        def count(flag: Array) -> Count:
            members = flag & segment
            clusters = np.flatnonzero(np.bincount(graph.cluster[members]))
            return Count(int(members.sum()), len(clusters), len(np.unique(clusters % self._groups)))

        sets = {"arm": True, "clean": self.columns["clean"] > 0, "interior": graph.interior}
        arms = range(len(design.arms))
        counts = {name: [count(flag & (self.level == arm)) for arm in arms] for name, flag in sets.items()}
        return counts | {"population": [count(segment)] * len(arms)}

    @classmethod
    def random(cls, graph: MemoryGraph, design: Design, rng: np.random.Generator) -> Draw:
        """Independent draws for the clusters."""
        level = np.searchsorted(np.cumsum(design.chances), rng.random(graph.clusters), side="right")
        return cls(graph, design, np.minimum(level, design.levels - 1))

    def source(
        self, y: Array, *, early_y: Array | None = None, predictions: Array | None = None, **more: Array
    ) -> Source:
        """Sums for one metric. `early_y` is the metric on the baseline's fitting day, if that was an earlier one;
        `predictions` is shaped (unit, arm); `more` holds `pre` and `x_<i>`."""
        columns = {**self.columns, "y": y, **more}
        if predictions is not None:
            columns |= {f"f_{arm}": values for arm, values in enumerate(predictions.T)}
            columns["f_own"] = np.pad(predictions, ((0, 0), (0, 1)))[np.arange(len(y)), self.level]
        columns = {name: values[self._order] for name, values in columns.items()}

        @cache
        def baseline() -> dict[str, Array]:
            return self._with_baseline(columns, (y if early_y is None else early_y)[self._order])

        @cache
        def matrix(terms: tuple[Term, ...]) -> Array:
            known = columns if all(term.columns <= columns.keys() for term in terms) else baseline()
            return np.stack([np.broadcast_to(term.evaluate(known), y.shape) for term in terms])

        @cache
        def sums(block: Products) -> Array:
            left, right = matrix(block.left), matrix(block.right)
            if isinstance(block, Reach):
                by_cell = self._reached(left, right, by_share=block.by_share)
            else:
                by_cell = self._owned(left, right)
            return by_cell.reshape(self._groups, self.design.levels, len(left), len(right))

        return sums

    def _with_baseline(self, columns: Mapping[str, Array], early_y: Array) -> dict[str, Any]:
        unit = describe_unit(self.design, has_pre="pre" in columns)
        sampled = slice(None, None, -(-self.graph.size // SAMPLE))
        sample = {name: values[sampled] for name, values in {**columns, "y": early_y}.items()}
        known: dict[str, Any] = {**columns, **fit_baseline(unit, sample, self._cell[sampled])}
        for name, formula in (unit_formulas(unit) | formulas(unit)).items():
            known[name] = formula.evaluate(known)
        return known

    def _owned(self, left: Array, right: Array) -> Array:
        result = np.zeros((self._groups * self.design.levels, len(left), len(right)))
        if min(len(left), len(right)) == 1:
            result[self._cells] = np.add.reduceat(left[:, None] * right, self._starts, axis=2).transpose(2, 0, 1)
            return result
        for cell, start, stop in zip(self._cells, self._starts, [*self._starts[1:], self.graph.size], strict=True):
            result[cell] = left[:, start:stop] @ right[:, start:stop].T
        return result

    @cached_property
    def _shares(self) -> sparse.csc_array:
        """Shaped (cell, unit): the cells that each unit is charged to, with their share of its neighbours."""
        reach, levels = self.graph.reach[self._order], self.design.levels
        cells = reach.indices % self._groups * levels + np.repeat(self._cell % levels, np.diff(reach.indptr))
        return sparse.csc_array((reach.data, cells, reach.indptr), shape=(self._groups * levels, self.graph.size))

    def _reached(self, left: Array, right: Array, *, by_share: bool) -> Array:
        charges = self._shares
        if not by_share:
            charges = sparse.csc_array((np.ones(charges.nnz), charges.indices, charges.indptr), shape=charges.shape)
        return np.stack([charges @ (right * factor).T for factor in left], axis=1)

    def compare(self, plan: Plan, sources: Sequence[Source]) -> list[Comparison]:
        return compare(plan, sources, self.counts, self.design.arms)
