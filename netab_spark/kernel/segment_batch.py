"""Sums a batch of units by cell: one segment, one group of clusters, and one level (an arm, or none)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise

import numpy as np

from netab_spark.inference.heed import HEED_COLUMNS, STRENGTH
from netab_spark.inference.terms import ONE, Array, Term, call, column
from netab_spark.kernel.aggregation_plan import Matrix, Reduction
from netab_spark.kernel.exposure import Arms, Units, expose
from netab_spark.kernel.values import Definitions, Values, lazy

UNIT_SETS = {"arm": ONE, "clean": column("clean"), "interior": column("interior")}
"""For each, the column `<set>_in_cluster` counts those of a unit's cluster and segment."""
SMALL_CELL = 100
"""Below this many units, a call for each cell costs more than its matrix product saves."""
LONG_RUN = 300
"""If runs are shorter than this on average, sorting the units by cell costs less than it saves."""


class SegmentBatch:
    """The units that are in some segment, in *runs* that each lie in one cell."""

    def __init__(
        self, units: Units, arms: Arms, groups: int, segment: Array, defined: Definitions, whole: Array | None = None
    ) -> None:
        """`segment` is each unit's, or -1. If they are a part of one cluster, `whole` is its `tally`."""
        self._slot_groups = arms.groups_of_slots(groups)
        cell = (segment * groups + self._slot_groups[units.home]) * arms.levels + arms.level[units.home]
        self.rows = np.flatnonzero(segment >= 0)
        """The units' places in the batch."""
        # Large clusters are runs as they come, and all experiments then share the batch's arrays.
        if len(self.rows) < len(cell) or len(cell) < LONG_RUN * len(_firsts(cell)):
            self.rows = self.rows[np.argsort(cell[self.rows], kind="stable")]
            units, segment, cell = units.take(self.rows), segment[self.rows], cell[self.rows]
        self._units, self._segment, self._size = units, segment, len(cell)
        self._arms, self._groups, self._runs = arms, groups, _firsts(cell)
        self._run_cells = cell[self._runs]

        self._columns = {**expose(arms, units), **_in_cluster(units, segment, whole), **defined}
        self._values = Values(self._size, self._columns, cache(lambda name: np.asarray(units.columns[name], float)))
        self._heeded: dict[object, Values] = {}

    @lazy
    def _reached_cells(self) -> Array:
        per_segment = self._groups * self._arms.levels
        return np.arange(self._segment.min() * per_segment, (self._segment.max() + 1) * per_segment)

    @lazy
    def _charge(self) -> Callable[[Array, Array], Array]:
        units, levels = self._units, self._arms.levels
        own = (self._segment - self._segment.min()) * self._groups * levels + self._arms.level[units.home]
        reaches = own[units.owners] + (self._slot_groups * levels)[units.slots]
        return _charger(reaches, units, len(self._reached_cells))

    def set_deepest(self, deepest: Sequence[float]) -> None:
        """The largest `c` of each arm's clean units, which `relative_weight` needs."""
        self._columns["deepest"] = np.append(deepest, 0.0)[self._values["arm"].astype(int)]

    def tally(self, segments: int) -> Array:
        """The number of units, shaped (set, segment)."""
        flags = self._values.stack(tuple(UNIT_SETS.values()))[0]
        return np.array([np.bincount(self._segment, flag, segments) for flag in flags])

    def with_series(self, defined: Definitions, series: int = 1) -> Values:
        """For series with the same heed. All that have it share the terms that depend on nothing else of theirs."""
        of_heed = {name: meaning for name, meaning in defined.items() if name in HEED_COLUMNS}
        heeded = self._heeded.setdefault(defined.get(STRENGTH), Values(self._size, of_heed, self._values))
        return Values(self._size, {name: defined[name] for name in defined.keys() - of_heed.keys()}, heeded, series)

    def sum(self, kind: Reduction, matrices: Sequence[Matrix], values: Values) -> tuple[Array, Array]:
        """Some cells, and a row for each: the sums of one series, and then those of the next."""
        step = {Reduction.REACHED: self._reached, Reduction.LARGEST: self._largest}.get(kind, self._own)
        parts = (step(matrix, values) for matrix in matrices)
        sums = np.concatenate([each.reshape(*each.shape[:2], -1) for each in parts], axis=2)
        sums = sums.reshape(len(sums), -1)
        if kind == Reduction.REACHED:
            return self._reached_cells, sums
        if kind == Reduction.UNGROUPED:
            of_group, level = np.divmod(self._run_cells, self._arms.levels)
            return _by_cell(np.add, of_group // self._groups * self._arms.levels + level, sums)
        return _by_cell(np.maximum if kind == Reduction.LARGEST else np.add, self._run_cells, sums)

    def _by_run(self, reduction: np.ufunc, terms: Sequence[Term], values: Values) -> Array:
        return np.stack([reduction.reduceat(values.spread(term), self._runs, axis=1) for term in terms]).T

    def _largest(self, matrix: Matrix, values: Values) -> Array:
        return self._by_run(np.maximum, matrix.left, values)

    def _own(self, matrix: Matrix, values: Values) -> Array:
        if matrix.right == (ONE,):
            return self._by_run(np.add, matrix.left, values)
        left, right = values.stack(matrix.left), values.stack(matrix.right)
        if self._size < SMALL_CELL * len(self._runs) and len(matrix.left) * len(matrix.right) < 40:
            return np.moveaxis(np.add.reduceat(left[:, :, None] * right[:, None], self._runs, axis=3), 3, 0)
        if len(matrix.right) == len(left) == 1:
            # Each series is one row of the same product.
            left, right = right.swapaxes(0, 1), left
        by_unit, runs = right.swapaxes(1, 2), pairwise([*self._runs.tolist(), self._size])
        sums = np.array([left[..., start:stop] @ by_unit[:, start:stop] for start, stop in runs])
        return sums.reshape(len(sums), -1, len(matrix.left), len(matrix.right))

    def _reached(self, matrix: Matrix, values: Values) -> Array:
        """One sparse product for each series and each term of the shorter side; or one for all, if that is just 1."""
        few, many = sorted((matrix.left, matrix.right), key=len)
        shares = self._units.shares if matrix.by_share else np.ones(len(self._units.slots))
        if few == (ONE,):
            by_unit = values.by_unit(many)
            return self._charge(shares, by_unit.reshape(self._size, -1)).reshape(-1, *by_unit.shape[1:])
        factors, by_unit = values.stack(few), np.ascontiguousarray(values.stack(many).swapaxes(1, 2))
        sums = [
            [
                self._charge(factor[self._units.owners] * shares, by_unit[series % len(by_unit)])
                for factor in factors[series % len(factors)]
            ]
            for series in range(max(len(by_unit), len(factors)))
        ]
        return np.transpose(sums, (2, 0, 1, 3) if few is matrix.left else (2, 0, 3, 1))


def _in_cluster(units: Units, segment: Array, whole: Array | None) -> Definitions:
    if whole is not None:
        return {f"{name}_in_cluster": counts[segment] for name, counts in zip(UNIT_SETS, whole, strict=True)}
    peers = units.cluster * (np.ptp(segment) + 1) + segment - segment.min()

    def in_cluster(flag: Array | float) -> Array:
        return np.asarray(np.bincount(peers, np.broadcast_to(flag, len(peers)))[peers])

    return {f"{name}_in_cluster": call(in_cluster, flag) for name, flag in UNIT_SETS.items()}


def _firsts(keys: Array) -> Array:
    """Where each run of equal keys begins."""
    return np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))


def _by_cell(merge: np.ufunc, cells: Array, sums: Array) -> tuple[Array, Array]:
    """The distinct cells in their order, each with the rows of its runs as one."""
    order = np.argsort(cells, kind="stable")
    firsts, ordered = _firsts(cells[order]), sums[order]
    return cells[order[firsts]], merge.reduceat(ordered, firsts) if len(firsts) < len(cells) else ordered


def _charger(reaches: Array, units: Units, cells: int) -> Callable[[Array, Array], Array]:
    """The function that adds each unit's row to the cell that each of its touches reaches, times a charge."""
    try:
        from scipy import sparse
    except ImportError:
        # An executor need not have SciPy.
        unit = units.owners
        return lambda charges, rows: np.column_stack([np.bincount(reaches, charges * x[unit], cells) for x in rows.T])
    matrix = sparse.csc_array((np.empty(len(reaches)), reaches, units.starts), shape=(cells, len(units.home)))

    def charge(charges: Array, rows: Array) -> Array:
        matrix.data = charges
        return np.asarray(matrix @ rows)

    return charge
