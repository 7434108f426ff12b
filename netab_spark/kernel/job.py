"""What to sum for one experiment, and where each sum lies in the one long vector that holds them all."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import NamedTuple, Protocol

import numpy as np

from netab_spark.inference.heed import STRENGTH
from netab_spark.inference.sums import SumSource
from netab_spark.inference.terms import Array, Scope, Term
from netab_spark.kernel.aggregation_plan import AggregationPlan, Reduction, SumTable
from netab_spark.kernel.entry import CountedDays
from netab_spark.kernel.exposure import Arms, Units
from netab_spark.kernel.segment_batch import SegmentBatch
from netab_spark.kernel.values import Definitions, Values, lazy, side_by_side

MOST_SERIES, MOST_ARRAYS = 10, 500
"""A *bundle* of series is summed at once. These bound its size, and so a task's memory."""


class Vector(Protocol):
    def __getitem__(self, place: slice, /) -> Array: ...

    def __setitem__(self, place: slice, values: Array | float, /) -> None: ...


class Piece(NamedTuple):
    """Some rows of one table."""

    kind: Reduction
    place: slice
    """The table's, in the vector."""
    cells: Array
    sums: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Job:
    plan: AggregationPlan
    arms: Arms
    groups: int
    segmentations: Sequence[Term] = (Term.of(0),)
    """Each gives a unit the number of one segment, or -1."""
    segments: int = 1
    deepest: Sequence[float] = ()
    defined: Definitions = field(default_factory=dict)
    series: Sequence[Mapping[str, Term | float]] = ({},)
    days: CountedDays | None = None
    """Only if units enter over days."""
    of_unmatched: bool = False
    """Whether it sums the ids that are not in the population, and not the units."""
    only_daily: bool = False
    """Whether the `steady` part of the vector is known already."""
    only_segments: range | None = None
    """If given, the others are left out."""
    _bundles: list[list[int]] = field(init=False, default_factory=list)
    """The series that are summed together. They have the same heed."""
    _tables: dict[tuple[SumTable, int], slice] = field(init=False, default_factory=dict)
    """By bundle. One that several share is listed under the first of them."""

    def __post_init__(self) -> None:
        by_heed: dict[object, list[int]] = {}
        for series, defined in enumerate(self.series):
            by_heed.setdefault(defined.get(STRENGTH), []).append(series)
        most = self.bundle_size
        self._bundles.extend(same[at : at + most] for same in by_heed.values() for at in range(0, len(same), most))
        end = 0
        for table in sorted(self.plan.matrices, key=lambda table: table.daily):
            for owner in dict.fromkeys(self._owner(table, bundle) for bundle in range(len(self._bundles))):
                series = len(self._bundles[owner]) if table.scope == Scope.ONE else 1
                start, end = end, end + self._cells(table) * series * self.plan.widths[table]
                self._tables[table, owner] = slice(start, end)

    @property
    def bundle_size(self) -> int:
        return min(max(MOST_ARRAYS // (self.plan.arrays_per_series or 1), 1), MOST_SERIES)

    def _cells(self, table: SumTable) -> int:
        return self.segments * table.kind.groups(self.groups) * self.arms.levels

    def _owner(self, table: SumTable, bundle: int) -> int:
        if table.scope == Scope.SAME_HEED:
            heeds = [self.series[first].get(STRENGTH) for first, *_ in self._bundles]
            return heeds.index(heeds[bundle])
        return bundle if table.scope == Scope.ONE else 0

    @property
    def size(self) -> int:
        return max(place.stop for place in self._tables.values())

    @property
    def steady(self) -> slice:
        """The part of the vector that does not change from day to day."""
        return slice(max((place.stop for (table, _), place in self._tables.items() if not table.daily), default=0))

    @property
    def summed_bytes(self) -> int:
        of_all = 8 * (self.size - self.steady.stop * self.only_daily)
        return of_all // self.segments * len(self.only_segments or range(self.segments))

    def in_parts(self, most_bytes: int) -> list[Job]:
        """Jobs for the same vector, each with as many segments as fit, and at least one."""
        every, step = range(self.segments), max(most_bytes * self.segments // (self.summed_bytes or 1), 1)
        return [replace(self, only_segments=every[first : first + step]) for first in every[::step]]

    @lazy
    def _bundled(self) -> list[Definitions]:
        return [side_by_side([self.series[each] for each in members]) for members in self._bundles]

    def batches_of(self, units: Units, whole: Array | None = None) -> Iterator[SegmentBatch]:
        if self.days and self.arms.entry is not None:
            units = self.days.lived(units, self.arms.entry, self.defined)
        values = Values(len(units.home), self.defined, units.columns.__getitem__)
        for segment in values.stack(tuple(self.segmentations))[0].astype(np.int64):
            if kept := self.only_segments:
                segment[(segment < kept.start) | (segment >= kept.stop)] = -1
            if (segment >= 0).any():
                yield SegmentBatch(units, self.arms, self.groups, segment, self.defined, whole)

    def tally(self, units: Units) -> Array:
        """The units of each set and segment."""
        return sum((batch.tally(self.segments) for batch in self.batches_of(units)), np.zeros(1))

    def pieces(self, units: Units, tally: Array | None = None) -> Iterator[Piece]:
        """If these units are only a part of their cluster, `tally` is that of the whole."""
        places = {key: place for key, place in self._tables.items() if key[0].daily or not self.only_daily}
        for batch in self.batches_of(units, tally):
            if self.deepest:
                batch.set_deepest(self.deepest)
            for bundle, members in enumerate(self._bundles):
                values = batch.with_series(self._bundled[bundle], len(members))
                for table, matrices in self.plan.matrices.items():
                    if place := places.get((table, bundle)):
                        yield Piece(table.kind, place, *batch.sum(table.kind, matrices, values))

    def nothing(self, zeros: Callable[[int], Vector]) -> Vector:
        """The vector for no units."""
        vector = zeros(self.size)
        for (table, _), place in self._tables.items():
            if table.kind == Reduction.LARGEST:
                vector[place] = -np.inf
        return vector

    def source(self, vector: Vector, series: int = 0, segment: int = 0) -> SumSource:
        bundle = next(number for number, members in enumerate(self._bundles) if series in members)

        @cache
        def rows_of(table: SumTable) -> Array:
            place = self._tables[table, self._owner(table, bundle)]
            size = (place.stop - place.start) // self.segments
            start = place.start + segment * size
            cells = self._cells(table) // self.segments
            by_series = vector[start : start + size].reshape(cells, -1, self.plan.widths[table])
            return by_series[:, self._bundles[bundle].index(series) if table.scope == Scope.ONE else 0]

        return cache(partial(self.plan.read, rows_of=rows_of, groups=self.groups, levels=self.arms.levels))


def columns_of(jobs: Iterable[Job]) -> set[str]:
    """Those that their definitions read."""
    meanings = (meaning for job in jobs for defined in (job.defined, *job.series) for meaning in defined.values())
    return {name for meaning in meanings if isinstance(meaning, Term) for name in meaning.columns}
