"""Joins tables to the profile, in NumPy.

Each unit has a *seat*, and `BATCH` seats in a row are a *block*. A *parcel* is some rows of one table for one block.
Spark shuffles parcels as bytes, which costs a small part of what it takes to shuffle, join and sort their rows.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from itertools import accumulate, groupby, pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from netab_spark.inference.terms import Array

BATCH = 16_384
"""A few dozen columns of this length fit in a processor's cache."""
LANE = 2**46
"""The distance between the first seats of two lanes, each of which goes to one task."""
PACKED_BYTES = 32 * 2**20
SHRED = 8192
"""Parcels travel in shreds of this many bytes, since Spark bounds a batch by its rows and not by their size."""
SHRED_COLUMNS = "block long, is_last boolean, shred binary"
_SHREDS = pa.schema({"block": pa.int64(), "is_last": pa.bool_(), "shred": pa.binary()})


class Parcel(NamedTuple):
    block: int
    """Negative for *strangers*: ids that are not in the population."""
    table: int
    """The profile is 0."""
    rows: pa.Table


class Columns(NamedTuple):
    """What one table adds to the profile. After its `seat`, a row has one of these:

    - a value for each name;
    - a `cell`, which is a place among the names, and its `value`;
    - a `step`, and values. Each has a name for every step, which is its sum through that step.
    """

    names: Sequence[str]
    missing: float

    def arrange(self, seats: Array, parts: Iterable[pa.Table]) -> dict[str, Array]:
        """In the order of the sorted `seats`. A cell that should have one row, and has several, is infinite."""
        values = np.full((len(self.names), len(seats)), self.missing)
        times_given = np.zeros(values.shape, np.intp)
        for rows in _in_runs(parts):
            unit, own = np.searchsorted(seats, rows["seat"]), [np.asarray(each) for each in rows.columns[1:]]
            if rows.column_names[1] == "step":
                steps, places = len(values) // len(own[1:]), own[0].astype(np.intp) * len(seats) + unit
                for total, added in zip(values.reshape(-1, steps, len(seats)), own[1:], strict=True):
                    total += list(accumulate(np.bincount(places, added, total.size).reshape(total.shape)))
            elif rows.column_names[1] == "cell":
                values[own[0], unit] = own[1]
                np.add.at(times_given.ravel(), own[0].astype(np.intp) * len(seats) + unit, 1)
            else:
                values[:, unit] = own
                times_given += np.bincount(unit, minlength=len(seats))
        values[times_given > 1] = np.inf
        return dict(zip(self.names, values, strict=True))


def _arranged(
    tables: Sequence[Columns], seats: Array, parts: Iterable[tuple[int, Iterable[pa.Table]]]
) -> dict[str, Array]:
    found = {table: tables[table].arrange(seats, own) for table, own in parts}
    every = (found.get(table) or each.arrange(seats, ()) for table, each in enumerate(tables))
    return {name: values for columns in every for name, values in columns.items()}


def _by_table(parcels: Iterable[Parcel]) -> Iterator[tuple[int, Iterator[pa.Table]]]:
    return ((table, (parcel.rows for parcel in own)) for table, own in groupby(parcels, lambda parcel: parcel.table))


def joined(tables: Sequence[Columns], parcels: Iterable[Parcel]) -> pa.Table:
    """One block's rows of the profile, in the order of their seats, with all other columns."""
    parts = _by_table(parcels)
    profile = pa.concat_tables(next(parts)[1]).sort_by("seat")
    columns = _arranged(tables, np.asarray(profile["seat"]), parts)
    return pa.table(dict(zip(profile.column_names, profile.columns, strict=True)) | columns)


def of_strangers(tables: Sequence[Columns], parcels: Iterable[Parcel]) -> dict[str, Array]:
    """The columns of one block that has no profile."""

    def added_up(so_far: pa.Table, more: pa.Table) -> pa.Table:
        """However many rows a stranger has, it takes up one for each step."""
        rows = pa.concat_tables([so_far, more])
        keys = [name for name in ("seat", "step") if name in rows.column_names]
        sums = rows.group_by(keys, use_threads=False).aggregate(
            [(name, "sum") for name in rows.column_names[len(keys) :]]
        )
        return sums.rename_columns([name.removesuffix("_sum") for name in sums.column_names]).select(rows.column_names)

    held = {table: [reduce(added_up, _in_runs(own))] for table, own in _by_table(parcels)}
    return _arranged(tables, np.unique(np.concatenate([rows["seat"] for (rows,) in held.values()])), held.items())


def _in_runs(parts: Iterable[pa.Table]) -> Iterator[pa.Table]:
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


def into_parcels(table: int, batches: Iterable[pa.RecordBatch]) -> Iterator[Parcel]:
    """If the rows come in the order of their seats, the parcels come in that of their blocks."""
    for rows in _in_runs(pa.Table.from_batches([batch]) for batch in batches):
        seats = np.asarray(rows["seat"])
        blocks = np.where(seats < 0, seats // LANE * LANE, seats) // BATCH
        order = np.argsort(blocks, kind="stable")
        rows, blocks = rows.take(order), blocks[order]
        for start, stop in pairwise([0, *np.flatnonzero(np.diff(blocks)) + 1, len(blocks)]):
            yield Parcel(int(blocks[start]), table, rows.slice(start, stop - start))


def pack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """From a table's rows to the shreds of its parcels."""
    options = pa.ipc.IpcWriteOptions(compression="zstd" if pa.Codec.is_available("zstd") else None, use_threads=False)
    for block, _, rows in into_parcels(0, batches):
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, rows.schema, options=options) as writer:
            writer.write_table(rows)
        content = sink.getvalue()
        ends = np.append(np.arange(0, content.size, SHRED), content.size).astype(np.int32)
        shreds = pa.Array.from_buffers(pa.binary(), len(ends) - 1, [None, pa.py_buffer(ends), content])
        yield pa.record_batch([np.full(len(shreds), block), ends[1:] == content.size, shreds], schema=_SHREDS)


def unpack(batches: Iterable[pa.RecordBatch]) -> Iterator[Parcel]:
    """From shreds that have their `table`, and in which each parcel's lie together and in order."""
    content, options = pa.BufferOutputStream(), pa.ipc.IpcReadOptions(use_threads=False)
    for batch in batches:
        about = (batch[name].to_pylist() for name in ("block", "table", "is_last"))
        for block, table, is_last, shred in zip(*about, batch["shred"], strict=True):
            content.write(shred.as_buffer())
            if is_last:
                yield Parcel(block, table, pa.ipc.open_stream(content.getvalue(), options=options).read_all())
                content = pa.BufferOutputStream()
