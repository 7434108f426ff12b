"""How the rows of a table reach the task that sums them.

Each unit has a row index, and `BATCH` consecutive ones are a block. Spark shuffles *chunks*: some rows of one table
for one block, as records of a fixed width with no header. A chunk of one row costs what Spark's own row does, so a
row's cost does not grow with the population, and a full chunk costs far less.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise, starmap
from operator import attrgetter
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from netab_spark.inference.terms import Array

BATCH = 32_768
"""With fewer, Python's own work shows. With more, a task needs more memory and gains little."""
TOUCHES_IN_ROW = 32
"""For each so many clusters that a unit touches, it takes up one more row index. That bounds a block's touches."""
PARTITION_STRIDE = 2**46
"""The distance between the first row indexes of two partitions, each of which goes to one task."""
PACKED_BYTES = 32 * 2**20
CHUNK = 4096
"""In bytes. Spark bounds an Arrow batch by its rows, and not by their size."""
CHUNK_COLUMNS = "block long, part int, chunk binary"
CHUNKS = pa.schema({"block": pa.int64(), "part": pa.int32(), "chunk": pa.binary()})

Encode = Callable[[pa.Table], Sequence[Array]]
"""From a table's rows to the records of each of its parts."""
Sized = TypeVar("Sized", pa.RecordBatch, Array)


class TableBatch(NamedTuple):
    block: int
    """Negative for unmatched ids, which are not in the population."""
    table: int
    """The profile is 0."""
    part: int
    """Only the profile has a second: its touches."""
    records: Array


def layout(width: int, *, keyed: bool = False) -> np.dtype:
    return np.dtype([("row_index", "<i8"), *[("key", "<i4")] * keyed, ("values", "<f8", (width,))])


def as_records(form: np.dtype, columns: Sequence[Array]) -> Array:
    """The columns come in the order of the layout. The records come in that of their row indexes."""
    records, leading = np.empty(len(columns[0]), form), len(form.names or ()) - 1
    for name, values in zip(("row_index", "key"), columns[:leading], strict=False):
        records[name] = values
    records["values"] = np.array(columns[leading:], float).T
    return records.take(np.argsort(columns[0], kind="stable"))


def in_runs(parts: Iterable[Sized]) -> Iterator[list[Sized]]:
    """Several at a time, up to a bounded size."""
    held: list[Sized] = []
    size = 0
    for part in filter(len, parts):
        held.append(part)
        if (size := size + part.nbytes) > PACKED_BYTES:
            yield held
            held, size = [], 0
    if held:
        yield held


def _encoded(encode: Encode, batches: Iterable[pa.RecordBatch]) -> Iterator[list[tuple[int, Array]]]:
    for run in in_runs(batches):
        yield [(part, records) for part, records in enumerate(encode(pa.Table.from_batches(run))) if len(records)]


def _blocks(records: Array) -> Array:
    """All the unmatched ids of a partition are one block."""
    row_indexes = records["row_index"]
    return np.where(row_indexes < 0, row_indexes // PARTITION_STRIDE * PARTITION_STRIDE, row_indexes) // BATCH


def _bounds(*keys: Array) -> Array:
    """Where each run of equal keys begins, and where the last ends."""
    changes = np.any([key[1:] != key[:-1] for key in keys], axis=0)
    return np.flatnonzero(np.concatenate([[True], changes, [True]]))


def into_table_batches(table: int, encode: Encode, batches: Iterable[pa.RecordBatch]) -> Iterator[TableBatch]:
    """Without a shuffle. The rows must come in the order of their row indexes."""
    for parts in _encoded(encode, batches):
        found = []
        for part, records in parts:
            blocks = _blocks(records)
            found += [TableBatch(int(blocks[a]), table, part, records[a:b]) for a, b in pairwise(_bounds(blocks))]
        yield from sorted(found, key=attrgetter("block"))


def pack(encode: Encode, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """From a table's rows to its chunks."""
    for parts in _encoded(encode, batches):
        yield from starmap(as_chunks, parts)


def as_chunks(part: int, records: Array) -> pa.RecordBatch:
    """The records are in the order of their row indexes."""
    blocks = _blocks(records)
    bounds = _bounds(blocks, np.arange(len(records)) // max(CHUNK // records.itemsize, 1))
    buffers = [None, pa.py_buffer((bounds * records.itemsize).astype(np.int32)), pa.py_buffer(records)]
    chunks = pa.Array.from_buffers(pa.binary(), len(bounds) - 1, buffers)
    return pa.record_batch([blocks[bounds[:-1]], np.full(len(chunks), part, np.int32), chunks], schema=CHUNKS)


def unpack(layouts: Sequence[Sequence[np.dtype]], batches: Iterable[pa.RecordBatch]) -> Iterator[TableBatch]:
    """From chunks that have their `table`. `layouts` has those of each table's parts."""
    for batch in filter(len, batches):
        keys = [np.asarray(batch[name]) for name in ("block", "table", "part")]
        chunks = batch["chunk"].cast(pa.large_binary())
        _, offsets, content = chunks.buffers()
        starts = np.frombuffer(offsets, np.int64)[chunks.offset :]
        for first, stop in pairwise(_bounds(*keys)):
            block, table, part = (int(key[first]) for key in keys)
            records = np.frombuffer(content[int(starts[first]) : int(starts[stop])], layouts[table][part])
            yield TableBatch(block, table, part, records)
