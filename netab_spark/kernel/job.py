"""What to sum for one experiment, and where each sum lies in the one long vector that holds them all."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from netab_spark.inference.heed import STRENGTH
from netab_spark.inference.sums import Source
from netab_spark.inference.terms import Array, Products, Scope, Term
from netab_spark.kernel.exposure import Arms, Units
from netab_spark.kernel.layer import Layer
from netab_spark.kernel.ledger import Kind, Ledger, Table
from netab_spark.kernel.values import Definitions, Values


class Piece(NamedTuple):
    """Some rows of one table."""

    kind: Kind
    start: int
    """The table's place in the vector."""
    cells: Array
    sums: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Job:
    ledger: Ledger
    arms: Arms
    groups: int
    layers: Sequence[Term]
    """Each gives a unit the number of one segment, or -1."""
    segments: int = 1
    deepest: Sequence[float] = ()
    defined: Definitions = field(default_factory=dict)
    series: Sequence[Definitions] = ()
    only_daily: bool = False
    """Whether the `steady` part of the vector is known already."""

    @property
    def cells(self) -> int:
        return self.segments * self.groups * self.arms.levels

    def _owner(self, table: Table, series: int) -> int:
        if table.scope == Scope.SAME_HEED:
            heeds = [each.get(STRENGTH) for each in self.series]
            return heeds.index(heeds[series])
        return series if table.scope == Scope.ONE else 0

    @property
    def _tables(self) -> dict[tuple[Table, int], slice]:
        """One that several series share is listed under the first of them."""
        ledger, every = self.ledger, range(len(self.series) or 1)
        tables = sorted(ledger.sheets, key=lambda table: table.daily)
        tables = [table for table in tables if self.series or table.scope == Scope.ALL]
        keys = [(table, series) for table in tables for series in every if self._owner(table, series) == series]
        ends = accumulate(self.cells * ledger.widths[table] for table, _ in keys)
        return {key: slice(end - self.cells * ledger.widths[key[0]], end) for key, end in zip(keys, ends, strict=True)}

    @property
    def size(self) -> int:
        return max((place.stop for place in self._tables.values()), default=0)

    @property
    def steady(self) -> slice:
        """The part of the vector that does not change from day to day."""
        return slice(max((place.stop for (table, _), place in self._tables.items() if not table.daily), default=0))

    def layers_of(self, units: Units, whole: Array | None = None) -> Iterator[Layer]:
        size = len(units.home)
        values = Values(size, self.defined, units.columns.__getitem__)
        for segment in values.stack(tuple(self.layers)).astype(np.int64):
            if (segment >= 0).any():
                yield Layer(units, self.arms, self.groups, segment, self.defined, whole)

    def tally(self, units: Units) -> Array:
        """The units of each set and segment."""
        return sum((layer.tally(self.segments) for layer in self.layers_of(units)), np.zeros(1))

    def pieces(self, units: Units, tally: Array | None = None) -> Iterator[Piece]:
        """If these units are only a part of their cluster, `tally` is that of the whole."""
        places = {key: place for key, place in self._tables.items() if key[0].daily or not self.only_daily}
        for layer in self.layers_of(units, tally):
            if self.deepest:
                layer.set_deepest(self.deepest)
            for series, defined in enumerate(self.series or [{}]):
                values = layer.with_series(defined)
                for table, sheets in self.ledger.sheets.items():
                    if place := places.get((table, series)):
                        yield Piece(table.kind, place.start, *layer.sum(table.kind, sheets, values))

    def nothing(self) -> Array:
        """The vector for no units."""
        vector = np.zeros(self.size)
        for (table, _), place in self._tables.items():
            if table.kind == Kind.LARGEST:
                vector[place] = -np.inf
        return vector

    def source(self, vector: Array, series: int, segment: int) -> Source:
        tables: Mapping[Table, Array] = {
            table: vector[place].reshape(self.segments, self.groups * self.arms.levels, -1)[segment]
            for (table, own), place in self._tables.items()
            if own == self._owner(table, series)
        }

        @cache
        def sums(block: Products) -> Array:
            found = self.ledger.read(block, tables)
            return found.reshape(self.groups, self.arms.levels, *found.shape[1:])

        return sums
