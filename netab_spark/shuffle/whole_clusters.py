"""Turns a stream of Arrow tables, in which each cluster's rows are together, into the kernel's units."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator
from itertools import chain, groupby

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from netab_spark.inference.terms import Array
from netab_spark.kernel.exposure import Units
from netab_spark.shuffle.table_batches import BATCH, TOUCHES_IN_ROW

_STRUCTURE = ("number", "home", "touched", "ties")


def whole_clusters(blocks: Iterable[pa.Table]) -> Iterator[pa.Table | Spooled]:
    """A cluster that is too large for a batch waits on disk, since it must be counted before it is summed."""
    for giant, tables in groupby(_cut(blocks), key=lambda pair: pair[0]):
        if giant is None:
            yield from (table for _, table in tables)
        else:
            with tempfile.NamedTemporaryFile(prefix="netab-") as file:
                yield Spooled(file.name, (table for _, table in tables))


def _cut(blocks: Iterable[pa.Table]) -> Iterator[tuple[int | None, pa.Table]]:
    """Tables of whole clusters; and the parts of each large cluster, with its `number`."""
    held, giant = None, None
    for block in blocks:
        rows = pa.concat_tables([held, block]) if held else block
        if giant is not None:
            end = int((np.asarray(rows["number"]) == giant).sum())
            yield giant, rows[:end]
            rows, giant = rows[end:], giant if end == len(rows) else None
        held = rows
        if len(rows) + (np.asarray(rows["c"]) // TOUCHES_IN_ROW).sum() >= BATCH:
            number = np.asarray(rows["number"])
            last = int((number != number[-1]).sum())
            giant = None if last else int(number[0])
            yield giant, rows[: last or None]
            held = rows[last:] if last else None
    if held:
        yield None, held


class Spooled:
    def __init__(self, path: str, tables: Iterator[pa.Table]) -> None:
        self._path, first = path, next(tables)
        with pa.ipc.new_stream(path, first.schema) as writer:
            for table in chain([first], tables):
                writer.write_table(table.combine_chunks())

    def __iter__(self) -> Iterator[pa.Table]:
        with pa.OSFile(self._path) as file:
            yield from (pa.Table.from_batches([batch]) for batch in pa.ipc.open_stream(file) if len(batch))


def units_of(rows: pa.Table) -> Units:
    """`touched` lists each unit's slots, with -1 for the neighbours in no cluster, and `ties` their weights."""
    size, home = len(rows), np.asarray(rows["home"]).astype(np.int64)
    columns = {name: np.asarray(rows[name]) for name in rows.column_names if name not in _STRUCTURE}
    slots, ties = (np.asarray(pc.list_flatten(rows[name])) for name in ("touched", "ties"))
    unit, known = np.repeat(np.arange(size), pc.list_value_length(rows["touched"])), slots >= 0
    columns["dangles"] = np.bincount(unit[~known], minlength=size) > 0

    # A unit with no friend in its own cluster gets a touch there all the same.
    apart = np.flatnonzero(columns["inside"] == 0)
    owners = np.concatenate([unit[known], apart])
    by_unit, starts = np.argsort(owners, kind="stable"), np.append(0, np.bincount(owners, minlength=size).cumsum())
    all_slots, weights = np.append(slots[known], home[apart]), np.append(ties[known], np.zeros(len(apart)))
    return Units(columns, _runs(np.asarray(rows["number"])), home, starts, all_slots[by_unit], weights[by_unit])


def lone_units(columns: dict[str, Array]) -> Units:
    """Each in a cluster of its own, with no neighbours."""
    size = len(next(iter(columns.values())))
    each, zeros, ones = np.arange(size + 1), np.zeros(size, np.int64), np.ones(size)
    profile = {"degree": zeros, "inside": zeros, "dangles": zeros, "c": ones, "interior": ones, "strength": ones}
    return Units(columns | profile, each[:-1], zeros, each, zeros, zeros * 1.0)


def _runs(keys: Array) -> Array:
    return np.asarray((np.diff(keys, prepend=keys[0]) != 0).cumsum())
