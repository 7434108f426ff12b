"""What a task does: it sums its batches for every job, and hands on *pages* of their vectors to be merged."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from itertools import groupby, islice

import numpy as np
import pyarrow as pa

from netab_spark.inference.terms import Array
from netab_spark.kernel.batches import Spooled, units_of, whole_clusters
from netab_spark.kernel.job import Job, Piece
from netab_spark.kernel.ledger import Kind

PAGE = 512
"""The most numbers in a page, which bounds the size of a batch of pages."""
HELD_BYTES = 128 * 2**20
PAGE_COLUMNS = "job int, start long, is_largest boolean, numbers binary"
_PAGES = pa.schema({"job": pa.int32(), "start": pa.int64(), "is_largest": pa.bool_(), "numbers": pa.binary()})

Page = tuple[int, int, bool, bytes]


def sum_batches(
    jobs: Sequence[Job], cluster_ids: pa.Array | None, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    return _as_batches(_pages(jobs, _pieces(jobs, cluster_ids, batches)))


def _pieces(
    jobs: Sequence[Job], cluster_ids: pa.Array | None, batches: Iterable[pa.RecordBatch]
) -> Iterator[tuple[int, Piece]]:
    for run in whole_clusters(batches):
        tallies: Sequence[Array | None] = [None] * len(jobs)
        if isinstance(run, Spooled):
            tallies = [np.zeros(1) for _ in jobs]
            for units in (units_of(rows, cluster_ids) for rows in run):
                tallies = [so_far + job.tally(units) for so_far, job in zip(tallies, jobs, strict=True)]
        for units in (units_of(rows, cluster_ids) for rows in (run if isinstance(run, Spooled) else [run])):
            for number, job in enumerate(jobs):
                yield from ((number, piece) for piece in job.pieces(units, tallies[number]))


def _pages(jobs: Sequence[Job], pieces: Iterable[tuple[int, Piece]]) -> Iterator[Page]:
    """Tables are held, and added up, while there is room."""
    held: dict[tuple[int, int, bool], Array] = {}
    room = HELD_BYTES
    for number, (kind, start, cells, sums) in pieces:
        is_largest, shape = kind == Kind.LARGEST, (jobs[number].cells, sums.shape[1])
        # A batch fills few of its own cells, and finishes most of those.
        if kind == Kind.OWN and 8 * math.prod(shape) > HELD_BYTES // 100:
            for cell, row in zip(cells.tolist(), sums, strict=True):
                yield from _paged(number, start + cell * len(row), is_largest, row)
            continue
        key = (number, start, is_largest)
        if key not in held:
            if room < 0:
                yield from _release(held)
                room = HELD_BYTES
            held[key] = np.full(shape, -np.inf) if is_largest else np.zeros(shape)
            room -= held[key].nbytes
        held[key][cells] = _combine(is_largest)(held[key][cells], sums)
    yield from _release(held)


def _combine(is_largest: bool) -> np.ufunc:
    return np.maximum if is_largest else np.add


def _release(held: dict[tuple[int, int, bool], Array]) -> Iterator[Page]:
    while held:
        key, table = held.popitem()
        yield from _paged(*key, table.ravel())


def _paged(job: int, start: int, is_largest: bool, numbers: Array) -> Iterator[Page]:
    for offset in range(0, len(numbers), PAGE):
        yield job, start + offset, is_largest, numbers[offset : offset + PAGE].tobytes()


def _as_batches(pages: Iterator[Page]) -> Iterator[pa.RecordBatch]:
    def take() -> list[Page]:
        # Overflow and 0 / 0 are results like any other; the estimators meet them later.
        with np.errstate(all="ignore"):
            return list(islice(pages, 2048))

    for some in iter(take, []):
        yield pa.record_batch([list(column) for column in zip(*some, strict=True)], schema=_PAGES)


def read_pages(batches: Iterable[pa.RecordBatch]) -> Iterator[Page]:
    for batch in batches:
        yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)


def merge_pages(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """They come sorted by job and start."""

    def merged() -> Iterator[Page]:
        for (job, start, is_largest), same in groupby(read_pages(batches), key=lambda page: page[:3]):
            total = reduce(_combine(is_largest), (np.frombuffer(page[3]) for page in same))
            yield job, start, is_largest, total.tobytes()

    return _as_batches(merged())


def add_page(vector: Array, page: Page) -> None:
    _, start, is_largest, numbers = page
    place = vector[start : start + len(numbers) // 8]
    _combine(is_largest)(place, np.frombuffer(numbers), out=place)
