"""Deals the drawers into the jackknife's groups, so that those which were drawn together can be left out together.

Each block is dealt into as many *sets* as its rarest option allows, so each set is a small block of its own. Since the
draw within a block was random, so are the sets. Runs of sets make the strata.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, compress, groupby
from operator import itemgetter
from typing import Any

import numpy as np

from netab_spark.config.schemes import ROUNDING, Scheme
from netab_spark.errors import InputError
from netab_spark.inference.strata import Strata
from netab_spark.inference.terms import Array

MOST_POSITIONS, MOST_PARTS, FEWEST_STRATA = 8, 8, 16
"""The first is for each option."""
MOST_KINDS = 200
"""Of the blocks' shares, only so many of the most common are exact. The errors of rounding the others cancel."""
THIN = 10
"""A block that expects fewer drawers than this for some option may lack it by chance."""
LEANING = 3.5
"""In standard errors."""


@dataclass(frozen=True)
class Layout:
    planned: Scheme
    blocks: Sequence[str]
    """Their names. Without blocks, there is one."""
    counts: Array
    """Of the drawers, shaped (block, option). The last option is none."""
    most_groups: int

    @cached_property
    def scheme(self) -> Scheme:
        """Given the numbers that came out, a block's draw was one of fixed numbers, with those shares as its chances.
        So a block that is off the plan, after a hash or by rounding, gets them as its own."""
        planned, drawn, chances = self.planned, self.counts[:, :-1], self._planned_chances
        is_off = np.asarray((np.abs(self._excess) > ROUNDING).any(axis=1) & drawn.all(axis=1))
        if not (planned.block_column and is_off.any()):
            return planned
        if planned.is_two_stage:
            return planned.without_blocks() if (np.abs(self._excess) > 1 - ROUNDING).any() else planned
        shares = drawn[is_off] / drawn[is_off].sum(axis=1, keepdims=True)
        _, same, times = np.unique(shares, axis=0, return_inverse=True, return_counts=True)
        is_rare = np.argsort(np.argsort(-times, kind="stable"))[same.ravel()] >= MOST_KINDS
        shares[is_rare] = np.maximum(shares.round(2), shares * (shares < 0.05))[is_rare]
        totals = chances[is_off].sum(axis=1, keepdims=True) / planned.width
        own, places = np.unique(shares / shares.sum(axis=1, keepdims=True) * totals, axis=0, return_inverse=True)
        names = dict(
            zip(compress(self.blocks, is_off.tolist()), (len(planned.kinds) + places.ravel()).tolist(), strict=True)
        )
        kinds = (dict(zip(planned.options, each, strict=True)) for each in own.tolist())
        return replace(planned, kinds=(*planned.kinds, *kinds), names={**planned.names, **names})

    @cached_property
    def _planned_chances(self) -> Array:
        """Shaped (block, option), without none."""
        by_kind = [self.planned.chances_of_options(kind)[:-1] for kind in range(len(self.planned.kinds))]
        return np.asarray(np.array(by_kind)[self.planned_kinds])

    @cached_property
    def _expected(self) -> Array:
        """Likewise: the drawers that the plan gives each, of those that drew something."""
        chances = self._planned_chances
        return np.asarray(self.counts[:, :-1].sum(axis=1, keepdims=True) * chances / chances.sum(axis=1, keepdims=True))

    @property
    def _excess(self) -> Array:
        return np.asarray(self.counts[:, :-1] - self._expected)

    def pools(self) -> dict[str, str]:
        """While units enter, a block may lack an arm. The smallest blocks of each kind then count as one, by the name
        of the first: the thin ones, and as many more as keep that pool from being thin. They are chosen by size alone,
        as a choice by their arms would make the arms unlike."""
        drawn = self.counts[:, :-1]
        if (drawn.all(axis=1) | ~drawn.any(axis=1)).all():
            return {}
        blocks = zip(self.planned_kinds.tolist(), self._expected.min(axis=1).tolist(), self.blocks, strict=True)
        pools: dict[str, str] = {}
        for _, alike in groupby(sorted(compress(blocks, drawn.sum(axis=1))), itemgetter(0)):
            _, sizes, names = zip(*alike, strict=True)
            count = max(bisect_left(sizes, THIN), bisect_left(list(accumulate(sizes)), THIN) + 1)
            pools |= dict.fromkeys(names[:count], min(names[:count]))
        return pools

    @cached_property
    def planned_kinds(self) -> Array:
        """Each block's."""
        return _kinds(self.planned, self.blocks)

    @cached_property
    def kinds(self) -> Array:
        return _kinds(self.scheme, self.blocks)

    def require_every_option(
        self, drawers: str, cure: str = "Join each with a block like it, or leave it out of the tables"
    ) -> None:
        """A block that drew nothing at all is outside the experiment."""
        scheme, is_drawn = self.planned, self.counts[:, :-1].sum(axis=1, keepdims=True) > 0
        if scheme.has_unequal_chances and (unknown := sorted(scheme.names.keys() - set(self.blocks))):
            raise InputError(
                f"blocks.arms: no {drawers} is in the block {unknown[0]!r}, as `{scheme.block_column}` spells it"
            )
        lacking = np.argwhere(is_drawn & (self.counts[:, :-1] == 0))
        if scheme.block_column and len(lacking):
            block, option = self.blocks[lacking[0, 0]], scheme.options[lacking[0, 1]]
            what = "saturation" if scheme.is_two_stage else "arm"
            raise InputError(
                f"blocks: the {what} {option!r} has no {drawers} in the block {block!r}, so that block allows no "
                f"comparison; {len(set(lacking[:, 0])):,} of {len(self.blocks):,} blocks are so. {cure}"
            )
        if scheme.block_column and scheme.is_two_stage:
            self._require_fair_rounding()

    def _require_fair_rounding(self) -> None:
        """A block cannot have its own chances of the saturations, so those of one size must not all lean one way."""
        sizes = self.counts[:, :-1].sum(axis=1)
        up = self._expected % 1
        for option, excess, fair in zip(self.planned.options, self._excess.T, (up * (1 - up)).T, strict=True):
            variances = np.maximum(np.bincount(sizes, excess**2), np.bincount(sizes, fair))
            leanings = np.bincount(sizes, excess) / np.sqrt(variances + ROUNDING)
            if leanings.max() > LEANING and len(set(sizes[sizes > 0])) > 1:
                raise InputError(
                    f"blocks: those of {leanings.argmax()} clusters give the saturation {option!r} more than its "
                    "chance, so they are not like the others. Score them as an experiment of their own"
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
            order = np.argsort(np.array(self.blocks, object))
            in_turn = self.counts[order].T
            first = (in_turn.cumsum().reshape(in_turn.shape) - in_turn).T[np.argsort(order)]
            return {"first_set": first, "sets": 0 * first + total, "first_position": 0 * first, "width": 0 * first + 1}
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


def _kinds(scheme: Scheme, blocks: Sequence[str]) -> Array:
    return np.array([0 if scheme.is_two_stage else scheme.names.get(name, 0) for name in blocks])


def _quotient(top: Any, bottom: Any) -> Any:
    return (top - top % bottom) / bottom
