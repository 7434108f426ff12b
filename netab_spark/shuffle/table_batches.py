"""How the rows of a table reach the task that sums them.

Each unit has a row index, and `BATCH` consecutive ones are a block. A table batch is some rows of one table for one
block. Spark shuffles those as bytes, which costs a small part of what it takes to shuffle, join and sort the rows.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

BATCH = 32_768
"""With fewer, Python's own work shows. With more, a task needs more memory and gains little."""
PARTITION_STRIDE = 2**46
"""The distance between the first row indexes of two partitions, each of which goes to one task."""
PACKED_BYTES = 32 * 2**20
CHUNK = 8192
"""Table batches travel in chunks of this many bytes, since Spark bounds a batch by its rows and not by their size."""
CHUNK_COLUMNS = "block long, is_last boolean, chunk binary"
_CHUNKS = pa.schema({"block": pa.int64(), "is_last": pa.bool_(), "chunk": pa.binary()})


class TableBatch(NamedTuple):
    block: int
    """Negative for unmatched ids, which are not in the population."""
    table: int
    """The profile is 0."""
    rows: pa.Table


def in_runs(parts: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Fewer and larger tables, of a bounded size."""
    held: list[pa.Table] = []
    size = 0
    for part in parts:
        held.append(part)
        if (size := size + 8 * len(part) * part.num_columns) > PACKED_BYTES:
            yield pa.concat_tables(held).combine_chunks()
            held, size = [], 0
    if size:
        yield pa.concat_tables(held).combine_chunks()


def into_table_batches(table: int, batches: Iterable[pa.RecordBatch]) -> Iterator[TableBatch]:
    """If the rows come in the order of their row indexes, the table batches come in that of their blocks."""
    for rows in in_runs(pa.Table.from_batches([batch]) for batch in batches):
        row_indexes = np.asarray(rows["row_index"])
        blocks = np.where(row_indexes < 0, row_indexes // PARTITION_STRIDE * PARTITION_STRIDE, row_indexes) // BATCH
        order = np.argsort(blocks, kind="stable")
        rows, blocks = rows.take(order), blocks[order]
        for start, stop in pairwise([0, *np.flatnonzero(np.diff(blocks)) + 1, len(blocks)]):
            yield TableBatch(int(blocks[start]), table, rows.slice(start, stop - start))


def pack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """From a table's rows to the chunks of its table batches."""
    options = pa.ipc.IpcWriteOptions(compression="zstd" if pa.Codec.is_available("zstd") else None, use_threads=False)
    for block, _, rows in into_table_batches(0, batches):
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, rows.schema, options=options) as writer:
            writer.write_table(rows)
        content = sink.getvalue()
        ends = np.append(np.arange(0, content.size, CHUNK), content.size).astype(np.int32)
        chunks = pa.Array.from_buffers(pa.binary(), len(ends) - 1, [None, pa.py_buffer(ends), content])
        yield pa.record_batch([np.full(len(chunks), block), ends[1:] == content.size, chunks], schema=_CHUNKS)


def unpack(batches: Iterable[pa.RecordBatch]) -> Iterator[TableBatch]:
    """From chunks that have their `table`, and in which each table batch's lie together and in order."""
    content, options = pa.BufferOutputStream(), pa.ipc.IpcReadOptions(use_threads=False)
    for batch in batches:
        about = (batch[name].to_pylist() for name in ("block", "table", "is_last"))
        for block, table, is_last, chunk in zip(*about, batch["chunk"], strict=True):
            content.write(chunk.as_buffer())
            if is_last:
                yield TableBatch(block, table, pa.ipc.open_stream(content.getvalue(), options=options).read_all())
                content = pa.BufferOutputStream()
