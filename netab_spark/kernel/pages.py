"""A task's sums leave it as *pages* of the jobs' vectors, which are then merged."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Iterable, Iterator
from functools import reduce
from itertools import groupby, islice, pairwise

import numpy as np
import pyarrow as pa

from netab_spark.inference.terms import Array
from netab_spark.kernel.job import Piece
from netab_spark.kernel.ledger import Kind

PAGE = 1024
"""The most numbers in a page, which bounds the size of a batch of pages."""
STRIPE = 16 * PAGE
"""A task holds a table in stripes of whole rows, with about this many numbers."""
HELD_BYTES = 128 * 2**20
PAGE_COLUMNS = "job int, start long, is_largest boolean, numbers binary"
_PAGES = pa.schema({"job": pa.int32(), "start": pa.int64(), "is_largest": pa.bool_(), "numbers": pa.binary()})

Page = tuple[int, int, bool, bytes]


def paginate(pieces: Iterable[tuple[int, Piece]]) -> Iterator[pa.RecordBatch]:
    """Each piece comes with its job's number."""
    return _as_batches(_pages(pieces))


def _pages(pieces: Iterable[tuple[int, Piece]]) -> Iterator[Page]:
    """Stripes are held, and added to, while there is room. The one that has waited longest is handed on first."""
    held: OrderedDict[tuple[int, int, bool], Array] = OrderedDict()
    room = HELD_BYTES
    for number, (kind, place, cells, sums) in pieces:
        is_largest, width = kind == Kind.LARGEST, sums.shape[1]
        height = max(STRIPE // width, 1)
        stripes, rows = np.divmod(cells, height)
        for first, stop in pairwise([0, *np.flatnonzero(np.diff(stripes)) + 1, len(cells)]):
            start = place.start + int(stripes[first]) * height * width
            key = (number, start, is_largest)
            if key not in held:
                held[key] = np.full(min(height * width, place.stop - start), -np.inf if is_largest else 0.0)
                room -= held[key].nbytes
            held.move_to_end(key)
            stripe, own = held[key].reshape(-1, width), rows[first:stop]
            stripe[own] = _combine(is_largest)(stripe[own], sums[first:stop])
            while room < 0:
                key, oldest = held.popitem(last=False)
                room += oldest.nbytes
                yield from _paged(*key, oldest)
    for key, stripe in held.items():
        yield from _paged(*key, stripe)


def _combine(is_largest: bool) -> np.ufunc:
    return np.maximum if is_largest else np.add


def _paged(job: int, start: int, is_largest: bool, numbers: Array) -> Iterator[Page]:
    for offset in range(0, len(numbers), PAGE):
        if (page := numbers[offset : offset + PAGE]).any() or is_largest:
            yield job, start + offset, is_largest, page.tobytes()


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
