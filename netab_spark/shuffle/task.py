"""What a task does with its table batches: it joins them, cuts them into batches, and sums each batch for every job."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

import pyarrow as pa

from netab_spark.inference.terms import Array
from netab_spark.kernel.exposure import Units
from netab_spark.kernel.job import Job, Piece
from netab_spark.shuffle.join import Columns, joined, of_unmatched
from netab_spark.shuffle.partial_aggregates import into_partials
from netab_spark.shuffle.table_batches import TableBatch, unpack
from netab_spark.shuffle.whole_clusters import Spooled, lone_units, units_of, whole_clusters

Blocks = Iterable[Iterable[TableBatch]]
Batch = tuple[Units, dict[int, Array]]
"""Some units; and if they are a part of one large cluster, each job's tally of the whole."""


@dataclass(frozen=True)
class Task:
    jobs: Sequence[Job]
    tables: Sequence[Columns]

    def __call__(self, chunks: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        return self.sum(unpack([table.layouts for table in self.tables], chunks))

    def sum(self, table_batches: Iterable[TableBatch]) -> Iterator[pa.RecordBatch]:
        """They come in the order of their blocks, and within a block in that of their tables."""
        return into_partials(self._pieces(table_batches))

    def _pieces(self, table_batches: Iterable[TableBatch]) -> Iterator[tuple[int, Piece]]:
        for are_unmatched, own in groupby(table_batches, key=lambda table_batch: table_batch.block < 0):
            jobs = {number: job for number, job in enumerate(self.jobs) if job.of_unmatched == are_unmatched}
            blocks = (each for _, each in groupby(own, key=lambda table_batch: table_batch.block))
            for units, tallies in self._unmatched(blocks) if are_unmatched else self._members(blocks, jobs):
                for number, job in jobs.items():
                    yield from ((number, piece) for piece in job.pieces(units, tallies.get(number)))

    def _unmatched(self, blocks: Blocks) -> Iterator[Batch]:
        return ((lone_units(of_unmatched(self.tables, block)), {}) for block in blocks)

    def _members(self, blocks: Blocks, jobs: Mapping[int, Job]) -> Iterator[Batch]:
        for run in whole_clusters(joined(self.tables, block) for block in blocks):
            if not isinstance(run, Spooled):
                yield units_of(run), {}
                continue
            tallies: dict[int, Array] = {}
            for units in map(units_of, run):
                tallies = {number: tallies.get(number, 0) + job.tally(units) for number, job in jobs.items()}
            yield from ((units_of(rows), tallies) for rows in run)
