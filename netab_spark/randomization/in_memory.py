"""A scheme on arrays: it draws as the real one was drawn, and describes what came out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from netab_spark.config.schemes import Scheme
from netab_spark.inference.terms import Array
from netab_spark.randomization.drawn import Drawn
from netab_spark.randomization.layout import Layout

NEARLY_ONE = 0.9


@dataclass(frozen=True)
class Assignment:
    """Of those that have an arm of their own: the clusters; or the units, in a test by unit or under saturations."""

    level: Array
    kind: Array | None = None
    group: Array | None = None
    drawn: Drawn | None = None
    """These three are None if each drew alone."""
    chances: Array | None = None
    """Shaped (kind, arm)."""


@dataclass(frozen=True)
class Randomizer:
    scheme: Scheme
    block: Array
    """Each drawer's, in the text order of their ids."""
    blocks: Sequence[str] = ("",)
    cluster: Array | None = None
    """Under saturations, each unit's drawer."""
    drawers: str = "cluster"

    def draw(self, rng: np.random.Generator, most_groups: int) -> Assignment:
        scheme, lot = self.scheme, rng.random(len(self.block))
        if scheme.block_column:
            lot = (_ranks(self.block, lot) + rng.random(len(self.blocks))[self.block]) / np.bincount(self.block)[
                self.block
            ]
        option = _choose(self._chances[self.block], lot)
        if self.cluster is None:
            return self.describe(option, option, most_groups)
        arms = np.array(scheme.chances_by_kind)
        table = np.column_stack([arms, (1 - arms.sum(axis=1)).round(9)])
        return self.describe(option, _choose(table[option[self.cluster]], rng.random(len(self.cluster))), most_groups)

    @property
    def why_too_small(self) -> str | None:
        """Scoring refuses a block that lacks an option."""
        scheme, sizes = self.scheme, np.bincount(self.block, minlength=len(self.blocks))
        due = sizes * self._chances[:, :-1].min(axis=1)
        if not scheme.block_column or not (small := np.flatnonzero((sizes > 0) & (due < NEARLY_ONE))).size:
            return None
        return (
            f"the block {self.blocks[small[0]]!r} has {sizes[small[0]]} {self.drawers}s, too few to give each arm one"
        )

    @property
    def _chances(self) -> Array:
        """Shaped (block, option)."""
        own = {} if self.scheme.is_two_stage else self.scheme.names
        return np.array([self.scheme.chances_of_options(own.get(name, 0)) for name in self.blocks])

    def layout(self, option: Array, most_groups: int) -> Layout:
        return Layout(
            self.scheme,
            self.blocks,
            _table(self.block, len(self.blocks), option, len(self.scheme.options) + 1),
            most_groups,
        )

    def describe(self, option: Array, level: Array, most_groups: int, numbers: Array | None = None) -> Assignment:
        """`option` is each drawer's. Under saturations, the units' `numbers` deal them into parts."""
        if self.scheme.is_independent:
            return Assignment(level)
        layout = self.layout(option, most_groups)
        scheme, table = layout.scheme, np.array(layout.scheme.chances_by_kind)
        rank = _ranks(self.block * layout.counts.shape[1] + option, np.arange(len(option)))
        cell = {name: each[self.block, option] for name, each in layout.cells.items()}
        group, kind = layout.group(rank, cell).astype(np.int64), layout.kinds[self.block]
        groups = layout.positions * layout.strata
        by_group = _table(group, groups, kind, 1 if scheme.is_two_stage else len(scheme.kinds))
        if self.cluster is None:
            return Assignment(level, kind, group, Drawn.of(layout, by_group, None, self.drawers), table)
        kind, part = option[self.cluster], (np.arange(len(level)) if numbers is None else numbers) % layout.parts
        drawn = Drawn.of(layout, by_group, _table(kind, len(table), level, table.shape[1] + 1), self.drawers)
        return Assignment(level, kind, part * groups + group[self.cluster], drawn, table)


def _choose(chances: Array, lot: Array) -> Array:
    """Rounding must not give an option that has no chance."""
    last = chances.shape[1] - 1 - (chances[:, ::-1] > 0).argmax(axis=1)
    return np.asarray(np.minimum((chances.cumsum(axis=1) <= lot[:, None]).sum(axis=1), last))


def _ranks(within: Array, by: Array) -> Array:
    """From 0."""
    order = np.lexsort((by, within))
    ranks = np.empty(len(order), np.int64)
    ranks[order] = np.arange(len(order)) - np.searchsorted(within[order], within[order])
    return ranks


def _table(rows: Array, height: int, columns: Array, width: int) -> Array:
    return np.bincount(rows * width + columns, minlength=height * width).reshape(height, width)
