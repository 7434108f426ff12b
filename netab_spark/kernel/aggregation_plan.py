"""Arranges the blocks that estimators ask for into matrices, in which no metric repeats another's work."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from enum import IntEnum
from itertools import chain, product
from typing import NamedTuple

import numpy as np

from netab_spark.inference.terms import (
    ONE,
    Array,
    Largest,
    Needs,
    Products,
    Reach,
    Scope,
    Term,
    Ungrouped,
    factors,
    scope_of,
)

FEW = 3
"""So few products are no matrix of their own. They join the plain sums."""


class Reduction(IntEnum):
    OWN = 0
    """Sums over the units of a cell."""
    REACHED = 1
    """Sums over the units that a cell's draws reach."""
    LARGEST = 2
    UNGROUPED = 3
    """Sums over the units of a segment and level, whatever their group."""

    @staticmethod
    def of(block: Products) -> Reduction:
        kinds = {Reach: Reduction.REACHED, Largest: Reduction.LARGEST, Ungrouped: Reduction.UNGROUPED}
        return next((kind for form, kind in kinds.items() if isinstance(block, form)), Reduction.OWN)

    def groups(self, groups: int) -> int:
        """How many of an experiment's groups it tells apart."""
        return 1 if self == Reduction.UNGROUPED else groups


class SumTable(NamedTuple):
    """A row for each cell, and its matrices side by side."""

    kind: Reduction
    scope: Scope
    """Which series share one."""
    daily: bool
    """Whether it changes from day to day. The others can be stored."""


class Matrix(NamedTuple):
    """Every product of `left` and `right`."""

    left: tuple[Term, ...]
    right: tuple[Term, ...]
    by_share: bool


class _Part(NamedTuple):
    """Some rows and columns of a block, which lie in one matrix."""

    table: SumTable
    matrix: Matrix
    entries: Array
    """Shaped as the matrix: the places in the flattened block."""


class AggregationPlan:
    def __init__(self, blocks: Iterable[Products]) -> None:
        parts = {block: list(_parts(block)) for block in dict.fromkeys(blocks)}
        # Parts with the same right side are one matrix product.
        rows: dict[tuple[SumTable, tuple[Term, ...], bool], dict[Term, int]] = {}
        for table, (left, right, by_share), _ in chain(*parts.values()):
            rows.setdefault((table, right, by_share), {}).update(dict.fromkeys(left, 0))
        self.matrices: dict[SumTable, list[Matrix]] = {}
        self.widths: dict[SumTable, int] = {}
        for (table, right, by_share), firsts in rows.items():
            start = self.widths.get(table, 0)
            firsts.update({term: start + row * len(right) for row, term in enumerate(firsts)})
            self.matrices.setdefault(table, []).append(Matrix(tuple(firsts), right, by_share))
            self.widths[table] = start + len(firsts) * len(right)
        sides = {side for matrix in chain(*self.matrices.values()) for side in (matrix.left, matrix.right)}
        self.arrays_per_series = sum(scope_of(term) == Scope.ONE for term in chain(*sides))

        def columns(table: SumTable, matrix: Matrix) -> Array:
            firsts = rows[table, matrix.right, matrix.by_share]
            return np.add.outer([firsts[term] for term in matrix.left], np.arange(len(matrix.right)))

        self._places = {
            block: [(table, entries.ravel(), columns(table, matrix).ravel()) for table, matrix, entries in listed]
            for block, listed in parts.items()
        }

    def read(self, block: Products, rows_of: Callable[[SumTable], Array], groups: int, levels: int) -> Array:
        """Shaped (group, level, left, right)."""
        found = np.empty((Reduction.of(block).groups(groups) * levels, len(block.left) * len(block.right)))
        for table, entries, columns in self._places[block]:
            found[:, entries] = rows_of(table)[:, columns]
        return found.reshape(-1, levels, len(block.left), len(block.right))


def _parts(block: Products) -> Iterator[_Part]:
    """Splits each side by how its terms vary."""
    kind = Reduction.of(block)
    by_share = isinstance(block, Reach) and block.by_share
    for (left_varies, rows), (right_varies, columns) in product(_sorts(block.left), _sorts(block.right)):
        left, right = tuple(block.left[row] for row in rows), tuple(block.right[place] for place in columns)
        entries = np.add.outer(np.multiply(rows, len(block.right)), columns)
        table = SumTable(kind, max(left_varies[0], right_varies[0]), left_varies[1] or right_varies[1])
        is_few = entries.size <= FEW
        if kind in (Reduction.OWN, Reduction.UNGROUPED) and table.scope == Scope.ONE and (is_few or 1 in entries.shape):
            for (a, b), entry in zip(product(left, right), entries.flat, strict=True):
                yield _Part(table, _factored(a * b), np.array([[entry]]))
            continue
        if is_few:
            left, right = tuple(a * b for a, b in product(left, right)), (ONE,)
            entries = entries.reshape(-1, 1)
        # What varies less goes on the right, so that the two halves of a symmetric block are one matrix.
        if right != (ONE,) and (left == (ONE,) or right_varies > left_varies):
            left, right, entries = right, left, entries.T
        yield _Part(table, Matrix(left, right, by_share), entries)


def _factored(term: Term) -> Matrix:
    """What all series share, times the rest. The many weighted sums of `y` then are one matrix product."""
    each = sorted(factors(term), key=lambda factor: factor.sql)
    shared = math.prod((factor for factor in each if scope_of(factor) != Scope.ONE), start=ONE)
    own = math.prod((factor for factor in each if scope_of(factor) == Scope.ONE), start=ONE)
    return Matrix((own,), (ONE,), False) if shared == ONE else Matrix((shared,), (own,), False)


def _sorts(terms: tuple[Term, ...]) -> list[tuple[tuple[Scope, bool], list[int]]]:
    places: dict[tuple[Scope, bool], list[int]] = {}
    for place, term in enumerate(terms):
        places.setdefault((scope_of(term), Needs.DAY in term.needs), []).append(place)
    return list(places.items())
