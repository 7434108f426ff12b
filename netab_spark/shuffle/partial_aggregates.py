"""A task's sums leave it as *partial aggregates* of the jobs' vectors, which are then merged."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Iterable, Iterator
from functools import reduce
from itertools import groupby, islice, pairwise

import numpy as np
import pyarrow as pa

from netab_spark.inference.terms import Array
from netab_spark.kernel.aggregation_plan import Reduction
from netab_spark.kernel.job import Piece, Vector

MOST_NUMBERS = 1024
"""The most numbers in a partial aggregate, which bounds the size of a batch of partial aggregates."""
STRIPE = 16 * MOST_NUMBERS
"""A task holds a table in stripes of whole rows, with about this many numbers."""
HELD_BYTES = 128 * 2**20
PARTIAL_COLUMNS = "job int, start long, is_largest boolean, numbers binary"
_PARTIALS = pa.schema({"job": pa.int32(), "start": pa.int64(), "is_largest": pa.bool_(), "numbers": pa.binary()})

PartialAggregate = tuple[int, int, bool, bytes]


def into_partials(pieces: Iterable[tuple[int, Piece]]) -> Iterator[pa.RecordBatch]:
    """Each piece comes with its job's number."""
    return _as_batches(_partials(pieces))


def _partials(pieces: Iterable[tuple[int, Piece]]) -> Iterator[PartialAggregate]:
    """Stripes are held, and added to, while there is room. The one that has waited longest is handed on first."""
    held: OrderedDict[tuple[int, int, bool], Array] = OrderedDict()
    room = HELD_BYTES
    for number, (kind, place, cells, sums) in pieces:
        is_largest, width = kind == Reduction.LARGEST, sums.shape[1]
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
                yield from _cut_up(*key, oldest)
    for key, stripe in held.items():
        yield from _cut_up(*key, stripe)


def _combine(is_largest: bool) -> np.ufunc:
    return np.maximum if is_largest else np.add


def _cut_up(job: int, start: int, is_largest: bool, numbers: Array) -> Iterator[PartialAggregate]:
    for offset in range(0, len(numbers), MOST_NUMBERS):
        if (partial := numbers[offset : offset + MOST_NUMBERS]).any() or is_largest:
            yield job, start + offset, is_largest, partial.tobytes()


def _as_batches(partials: Iterator[PartialAggregate]) -> Iterator[pa.RecordBatch]:
    def take() -> list[PartialAggregate]:
        # Overflow and 0 / 0 are results like any other; the estimators meet them later.
        with np.errstate(all="ignore"):
            return list(islice(partials, 2048))

    for some in iter(take, []):
        yield pa.record_batch([list(column) for column in zip(*some, strict=True)], schema=_PARTIALS)


def read_partials(batches: Iterable[pa.RecordBatch]) -> Iterator[PartialAggregate]:
    for batch in batches:
        yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)


def merge_partials(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """They come sorted by job and start."""

    def merged() -> Iterator[PartialAggregate]:
        for (job, start, is_largest), same in groupby(read_partials(batches), key=lambda partial: partial[:3]):
            total = reduce(_combine(is_largest), (np.frombuffer(partial[3]) for partial in same))
            yield job, start, is_largest, total.tobytes()

    return _as_batches(merged())


def add_partial(vector: Vector, partial: PartialAggregate) -> None:
    _, start, is_largest, numbers = partial
    place = vector[start : start + len(numbers) // 8]
    _combine(is_largest)(place, np.frombuffer(numbers), out=place)
