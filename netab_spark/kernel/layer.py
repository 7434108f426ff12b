"""Sums a batch of units by cell: one segment, one group of clusters, and one level (an arm, or none)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise

import numpy as np

from netab_spark.inference.heed import STRENGTH
from netab_spark.inference.terms import ONE, Array, Term, column
from netab_spark.kernel.exposure import Arms, Units, expose
from netab_spark.kernel.ledger import Kind, Sheet
from netab_spark.kernel.values import Definitions, Values

UNIT_SETS = {"arm": ONE, "clean": column("clean"), "interior": column("interior")}
"""For each, the column `<set>_in_cluster` counts those of a unit's cluster and segment."""
SMALL_CELL = 100
"""Below this many units, a call for each cell costs more than its matrix product saves."""


class Layer:
    """The units that are in some segment, sorted by cell."""

    def __init__(
        self, units: Units, arms: Arms, groups: int, segment: Array, defined: Definitions, whole: Array | None = None
    ) -> None:
        """`segment` is each unit's, or -1. If they are a part of one cluster, `whole` is its `tally`."""
        level, members = arms.level[units.home].astype(np.int64), np.flatnonzero(segment >= 0)
        cell = (segment * groups + units.home % groups) * arms.levels + level
        rows = members[np.argsort(cell[members], kind="stable")]
        self.rows = rows
        """The units' places in the batch."""
        self._size, self._segment, level = len(rows), segment[rows], level[rows]
        self._firsts = np.flatnonzero(np.diff(cell[rows], prepend=-1))
        self._cells = cell[rows][self._firsts]

        starts, touches = units.touches_of(rows)
        self._unit = np.repeat(np.arange(self._size), np.diff(starts))
        slots, weights = units.slots[touches], units.weights[touches]
        lowest, per_segment = self._segment[0], groups * arms.levels
        self._reached_cells = np.arange(lowest * per_segment, (self._segment[-1] + 1) * per_segment)
        reaches = ((self._segment - lowest) * per_segment + level)[self._unit] + slots % groups * arms.levels
        self._charge = _charger(reaches, self._unit, starts, len(self._reached_cells))
        self._shares, self._ones = weights / units.columns["strength"][rows][self._unit], np.ones(len(weights))

        self._columns = columns = {
            **expose(arms, level, self._unit, arms.level[slots].astype(np.int64), weights),
            **defined,
        }
        self._values = Values(self._size, columns, cache(lambda name: np.asarray(units.columns[name][rows], float)))
        self._heeded: dict[object, Values] = {}
        self._flags = self._values.stack(tuple(UNIT_SETS.values()))[0]
        peers = units.cluster[rows] * (self._segment[-1] + 1) + self._segment
        for place, name in enumerate(UNIT_SETS):
            here = np.bincount(peers, self._flags[place])[peers]
            columns[f"{name}_in_cluster"] = here if whole is None else whole[place, self._segment]

    def set_deepest(self, deepest: Sequence[float]) -> None:
        """The largest `c` of each arm's clean units, which `relative_weight` needs."""
        self._columns["deepest"] = np.append(deepest, 0.0)[self._values["arm"].astype(int)]

    def tally(self, segments: int) -> Array:
        """The number of units, shaped (set, segment)."""
        return np.array([np.bincount(self._segment, flag, segments) for flag in self._flags])

    def with_series(self, defined: Definitions, series: int = 1) -> Values:
        """For series with the same heed. All that have it share the terms that depend on nothing else of theirs."""
        of_heed = {name: meaning for name, meaning in defined.items() if "heed" in name}
        heeded = self._heeded.setdefault(defined.get(STRENGTH), Values(self._size, of_heed, self._values))
        return Values(self._size, {name: defined[name] for name in defined.keys() - of_heed.keys()}, heeded, series)

    def sum(self, kind: Kind, sheets: Sequence[Sheet], values: Values) -> tuple[Array, Array]:
        """Some cells, and a row for each: the sums of one series, and then those of the next."""
        cells = self._reached_cells if kind == Kind.REACHED else self._cells
        step = {Kind.OWN: self._own, Kind.REACHED: self._reached, Kind.LARGEST: self._largest}[kind]
        sums = (step(sheet, values) for sheet in sheets)
        return cells, np.concatenate([each.reshape(*each.shape[:2], -1) for each in sums], axis=2).reshape(
            len(cells), -1
        )

    def _by_cell(self, reduction: np.ufunc, terms: Sequence[Term], values: Values) -> Array:
        return np.stack([reduction.reduceat(values.spread(term), self._firsts, axis=1) for term in terms]).T

    def _largest(self, sheet: Sheet, values: Values) -> Array:
        return self._by_cell(np.maximum, sheet.left, values)

    def _own(self, sheet: Sheet, values: Values) -> Array:
        if sheet.right == (ONE,):
            return self._by_cell(np.add, sheet.left, values)
        left, right = values.stack(sheet.left), values.stack(sheet.right)
        if self._size < SMALL_CELL * len(self._cells) and len(sheet.left) * len(sheet.right) < 40:
            return np.moveaxis(np.add.reduceat(left[:, :, None] * right[:, None], self._firsts, axis=3), 3, 0)
        by_unit = right.swapaxes(1, 2)
        return np.array([left[..., a:b] @ by_unit[:, a:b] for a, b in pairwise([*self._firsts.tolist(), self._size])])

    def _reached(self, sheet: Sheet, values: Values) -> Array:
        """One sparse product for each series and each term of the shorter side; or one for all, if that is just 1."""
        few, many = sorted((sheet.left, sheet.right), key=len)
        shares, rows = self._shares if sheet.by_share else self._ones, values.stack(many)
        if few == (ONE,):
            return self._charge(shares, rows.reshape(-1, self._size).T).reshape(-1, *rows.shape[:2])
        factors, by_unit = values.stack(few), np.ascontiguousarray(rows.swapaxes(1, 2))
        sums = [
            [
                self._charge(factor[self._unit] * shares, by_unit[series % len(rows)])
                for factor in factors[series % len(factors)]
            ]
            for series in range(max(len(rows), len(factors)))
        ]
        return np.transpose(sums, (2, 0, 1, 3) if few is sheet.left else (2, 0, 3, 1))


def _charger(reaches: Array, unit: Array, starts: Array, cells: int) -> Callable[[Array, Array], Array]:
    """The function that adds each unit's row to the cell that each of its touches reaches, times a charge."""
    try:
        from scipy import sparse
    except ImportError:
        # An executor need not have SciPy.
        return lambda charges, rows: np.column_stack([np.bincount(reaches, charges * x[unit], cells) for x in rows.T])
    matrix = sparse.csc_array((np.empty(len(reaches)), reaches, starts), shape=(cells, len(starts) - 1))

    def charge(charges: Array, rows: Array) -> Array:
        matrix.data = charges
        return np.asarray(matrix @ rows)

    return charge
