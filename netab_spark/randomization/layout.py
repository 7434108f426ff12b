"""Deals the drawers into the jackknife's groups, so that those which were drawn together can be left out together.

Each block is dealt into as many *sets* as its rarest option allows, so each set is a small block of its own. Since the
draw within a block was random, so are the sets. Runs of sets make the strata.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from netab_spark.config.schemes import Scheme
from netab_spark.errors import InputError
from netab_spark.inference.strata import Strata
from netab_spark.inference.terms import Array

MOST_POSITIONS, MOST_PARTS, FEWEST_STRATA = 8, 8, 16
"""The first is for each option."""


@dataclass(frozen=True)
class Layout:
    scheme: Scheme
    blocks: Sequence[str]
    """Their names. Without blocks, there is one."""
    counts: Array
    """Of the drawers, shaped (block, option). The last option is none."""
    most_groups: int

    @cached_property
    def kinds(self) -> Array:
        """Each block's."""
        own = {} if self.scheme.is_two_stage else self.scheme.names
        return np.array([own.get(name, 0) for name in self.blocks])

    def require_every_option(self, drawers: str) -> None:
        """A block that drew nothing at all is outside the experiment."""
        is_drawn = self.counts[:, :-1].sum(axis=1, keepdims=True) > 0
        if self.scheme.has_unequal_chances and (
            unknown := [name for name in self.scheme.names if name not in self.blocks]
        ):
            raise InputError(
                f"blocks.arms: no {drawers} is in the block {unknown[0]!r}, as `{self.scheme.block_column}` spells it"
            )
        lacking = np.argwhere(is_drawn & (self.counts[:, :-1] == 0))
        if self.scheme.block_column and len(lacking):
            block, option = self.blocks[lacking[0, 0]], self.scheme.options[lacking[0, 1]]
            what = "saturation" if self.scheme.is_two_stage else "arm"
            raise InputError(
                f"blocks: the {what} {option!r} has no {drawers} in the block {block!r}, so that block allows no "
                f"comparison; {len(set(lacking[:, 0])):,} of {len(self.blocks):,} blocks are so. "
                "Join each with a block like it, or leave it out of the tables"
            )

    @cached_property
    def _sets(self) -> Array:
        """Of each block. Without blocks, each drawer is a set."""
        if not self.scheme.block_column:
            return np.asarray(self.counts.sum(axis=1))
        return np.asarray(np.maximum(self.counts[:, :-1].min(axis=1), self.counts[:, :-1].any(axis=1)))

    @cached_property
    def _widths(self) -> Array:
        """The positions of each option."""
        in_sets = self.counts[self._sets > 0] / self._sets[self._sets > 0, None]
        room = self.most_groups // (FEWEST_STRATA * self.counts.shape[1] * (1 + self.scheme.is_two_stage))
        widths = np.rint(in_sets.max(axis=0, initial=1)).clip(1, min(MOST_POSITIONS, max(room, 1)))
        return np.asarray(widths * self.counts.any(axis=0), np.int64)

    @property
    def positions(self) -> int:
        return int(self._widths.sum()) if self.scheme.block_column else 1

    @cached_property
    def strata(self) -> int:
        room = self.most_groups // (self.positions * (1 + self.scheme.is_two_stage))
        return max(min(int(self._sets.sum()), room), 1)

    @property
    def parts(self) -> int:
        return (
            max(min(self.most_groups // (self.positions * self.strata), MOST_PARTS), 2)
            if self.scheme.is_two_stage
            else 1
        )

    @cached_property
    def cells(self) -> dict[str, Array]:
        """What `group` needs to know of each block and option."""
        shape, total = self.counts.shape, int(self._sets.sum())
        if not self.scheme.block_column:
            # The options take turns over the strata.
            first = self.counts.cumsum(axis=1) - self.counts
            return {
                "first_set": first,
                "sets": np.full(shape, total),
                "first_position": 0 * first,
                "width": 0 * first + 1,
            }
        order = np.lexsort((np.argsort(np.argsort(np.array(self.blocks, object))), self.kinds))
        first_sets = (self._sets[order].cumsum() - self._sets[order])[np.argsort(order)]
        of_blocks = {"first_set": first_sets * (self._sets > 0), "sets": np.where(self._sets, self._sets, total)}
        of_options = {"first_position": self._widths.cumsum() - self._widths, "width": np.maximum(self._widths, 1)}
        by_cell = {name: each[:, None] for name, each in of_blocks.items()} | of_options
        return {name: np.broadcast_to(each, shape) for name, each in by_cell.items()}

    def group(self, rank: Any, cell: Any) -> Any:
        """For arrays, or Spark's columns. `rank` is a drawer's within its block and option, from 0, and `cell` has the
        `cells`. The result is a whole number, but not of an integer type."""
        own_set = cell["first_set"] + rank % cell["sets"]
        position = cell["first_position"] + _quotient(rank, cell["sets"]) % cell["width"]
        if not self.scheme.block_column:
            return own_set % self.strata
        return position * self.strata + _quotient(own_set * self.strata, int(self._sets.sum()))

    def with_sizes(self, drawers: Array) -> Strata:
        """`drawers` counts those of each group and block's kind."""
        scheme, by_kind = self.scheme, drawers.reshape(self.positions, self.strata, -1)
        table = np.array([scheme.chances_of_options(kind) for kind in range(by_kind.shape[-1])])
        mixes = by_kind.sum(axis=0) + 1e-12
        saturations = np.array(scheme.chances_by_kind) if scheme.is_two_stage else None
        chances = mixes @ table / mixes.sum(axis=1, keepdims=True)
        return Strata(by_kind.sum(axis=2), chances, bool(scheme.block_column), saturations, self.parts)


def _quotient(top: Any, bottom: Any) -> Any:
    return (top - top % bottom) / bottom
