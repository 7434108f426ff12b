"""A task that adds some days' rows to each unit's earlier sums, from chunks to chunks."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, groupby

import numpy as np
import pyarrow as pa

from netab_spark.inference.terms import Array
from netab_spark.shuffle.table_batches import (
    CHUNK_COLUMNS,
    CHUNKS,
    TableBatch,
    as_chunks,
    as_records,
    in_runs,
    layout,
    unpack,
)

SUM_COLUMNS = f"{CHUNK_COLUMNS}, checksums binary"
"""Each group of columns is a `part`. A task's last row has nothing but its checksums."""


@dataclass(frozen=True)
class Adding:
    tables: Sequence[Sequence[str]]
    """The names of the columns that come in. Those with the same name are added up."""
    groups: Sequence[Sequence[str]]
    """Of those that go out."""
    weight: tuple[str, str]
    """The two whose ratio weighs a unit in the checksums."""

    def __call__(self, chunks: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        names = list(dict.fromkeys(chain(*self.groups)))
        checksums = dict.fromkeys(names, 0.0)
        table_batches = unpack([[layout(len(columns))] for columns in self.tables], chunks)
        for _, block in groupby(table_batches, lambda table_batch: table_batch.block):
            with np.errstate(all="ignore"):
                row_indexes, sums = self._add_up(names, block)
                weight = sums[self.weight[0]] / np.maximum(sums[self.weight[1]], 1)
                checksums = {name: so_far + (sums[name] * weight).sum() for name, so_far in checksums.items()}
            for part, group in enumerate(self.groups):
                records = as_records(layout(len(group)), [row_indexes, *map(sums.__getitem__, group)])
                yield _with_checksums(as_chunks(part, records), None)
        no_chunk = pa.RecordBatch.from_pylist([{}], CHUNKS)
        in_order = np.array([checksums[name] for name in chain(*self.groups)])
        yield _with_checksums(no_chunk, in_order.tobytes())

    def _add_up(self, names: Sequence[str], block: Iterable[TableBatch]) -> tuple[Array, dict[str, Array]]:
        row_indexes, sums = np.empty(0, np.int64), np.empty((len(names), 0))
        for table, own in groupby(block, lambda table_batch: table_batch.table):
            for records in map(np.concatenate, in_runs(each.records for each in own)):
                known, earlier = len(row_indexes), sums
                row_indexes, places = np.unique(np.append(row_indexes, records["row_index"]), return_inverse=True)
                if len(row_indexes) > known:
                    sums = np.zeros((len(names), len(row_indexes)))
                    sums[:, places[:known]] = earlier
                for name, values in zip(self.tables[table], records["values"].T, strict=True):
                    if name in names:
                        sums[names.index(name)] += np.bincount(places[known:], values, len(row_indexes))
        return row_indexes, dict(zip(names, sums, strict=True))


def _with_checksums(chunks: pa.RecordBatch, checksums: bytes | None) -> pa.RecordBatch:
    column = pa.array([checksums] * len(chunks), pa.binary())
    return pa.record_batch([*chunks.columns, column], names=[*chunks.schema.names, "checksums"])
