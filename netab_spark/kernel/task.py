"""What a task does with its parcels: it joins them, cuts them into batches, and sums each batch for every job."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

import pyarrow as pa

from netab_spark.inference.terms import Array
from netab_spark.kernel.batches import Spooled, lone_units, units_of, whole_clusters
from netab_spark.kernel.exposure import Units
from netab_spark.kernel.job import Job, Piece
from netab_spark.kernel.join import Columns, joined, of_strangers
from netab_spark.kernel.pages import paginate
from netab_spark.kernel.parcels import Parcel, unpack

Blocks = Iterable[Iterable[Parcel]]
Batch = tuple[Units, dict[int, Array]]
"""Some units; and if they are a part of one large cluster, each job's tally of the whole."""


@dataclass(frozen=True)
class Task:
    jobs: Sequence[Job]
    tables: Sequence[Columns]
    cluster_ids: pa.Array | None

    def __call__(self, shreds: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        return self.sum(unpack(shreds))

    def sum(self, parcels: Iterable[Parcel]) -> Iterator[pa.RecordBatch]:
        """They come in the order of their blocks, and within a block in that of their tables."""
        return paginate(self._pieces(parcels))

    def _pieces(self, parcels: Iterable[Parcel]) -> Iterator[tuple[int, Piece]]:
        for are_strangers, own in groupby(parcels, key=lambda parcel: parcel.block < 0):
            jobs = {number: job for number, job in enumerate(self.jobs) if job.of_strangers == are_strangers}
            blocks = (each for _, each in groupby(own, key=lambda parcel: parcel.block))
            for units, tallies in self._strangers(blocks) if are_strangers else self._members(blocks, jobs):
                for number, job in jobs.items():
                    yield from ((number, piece) for piece in job.pieces(units, tallies.get(number)))

    def _strangers(self, blocks: Blocks) -> Iterator[Batch]:
        return ((lone_units(of_strangers(self.tables, block)), {}) for block in blocks)

    def _members(self, blocks: Blocks, jobs: Mapping[int, Job]) -> Iterator[Batch]:
        for run in whole_clusters(joined(self.tables, block) for block in blocks):
            if not isinstance(run, Spooled):
                yield units_of(run, self.cluster_ids), {}
                continue
            tallies: dict[int, Array] = {}
            for units in (units_of(rows, self.cluster_ids) for rows in run):
                tallies = {number: tallies.get(number, 0) + job.tally(units) for number, job in jobs.items()}
            yield from ((units_of(rows, self.cluster_ids), tallies) for rows in run)
