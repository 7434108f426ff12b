"""Joins one block's table batches to the profile, by row index."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, groupby

import numpy as np
import pyarrow as pa

from netab_spark.inference.terms import Array
from netab_spark.shuffle.table_batches import TableBatch, in_runs

Parts = Iterable[tuple[int, Iterable[pa.Table]]]
"""Each table's number, and its rows."""


@dataclass(frozen=True)
class Columns:
    """What one table adds to the profile. After its `row_index`, a row has a value for each name."""

    names: Sequence[str] = ()
    missing: float = 0.0

    def arrange(self, row_indexes: Array, parts: Iterable[pa.Table]) -> dict[str, Array]:
        """In the order of the sorted `row_indexes`. A cell that should have one row, and has several, is infinite."""
        values = np.full((len(self.names), len(row_indexes)), self.missing)
        times_given = np.zeros(values.shape, np.intp)
        for rows in in_runs(parts):
            row_index, *cells = map(np.asarray, rows.columns)
            unit = np.searchsorted(row_indexes, row_index)
            if (row_indexes.take(unit, mode="clip") != row_index).any():
                raise ValueError("a table has rows that the profile lacks; run with --fresh")
            self._enter(values, times_given, unit, cells)
        values[times_given > 1] = np.inf
        return dict(zip(self.names, values, strict=True))

    def _enter(self, values: Array, times_given: Array, unit: Array, cells: Sequence[Array]) -> None:
        values[:, unit] = cells
        times_given += np.bincount(unit, minlength=values.shape[1])


class LongColumns(Columns):
    """A row has a `cell`, which is a place among the names, and its `value`."""

    def _enter(self, values: Array, times_given: Array, unit: Array, cells: Sequence[Array]) -> None:
        places = np.ravel_multi_index((cells[0], unit), values.shape)
        values.ravel()[places] = cells[1]
        np.add.at(times_given.ravel(), places, 1)


class StepColumns(Columns):
    """A row has a `step`, and values. Each of those has a name for every step, which is its sum through that step."""

    def _enter(self, values: Array, times_given: Array, unit: Array, cells: Sequence[Array]) -> None:
        step, *added = cells
        by_step = values.reshape(len(added), -1, values.shape[1])
        places = np.ravel_multi_index((step, unit), by_step.shape[1:])
        for totals, own in zip(by_step, added, strict=True):
            totals += list(accumulate(np.bincount(places, own, totals.size).reshape(totals.shape)))


def joined(tables: Sequence[Columns], table_batches: Iterable[TableBatch]) -> pa.Table:
    """The profile's rows in the order of their row indexes, with all other columns. The table batches come by table."""
    parts = _by_table(table_batches)
    profile = pa.concat_tables(next(parts)[1]).sort_by("row_index")
    columns = _arranged(tables, np.asarray(profile["row_index"]), parts)
    return pa.table(dict(zip(profile.column_names, profile.columns, strict=True)) | columns)


def of_unmatched(tables: Sequence[Columns], table_batches: Iterable[TableBatch]) -> dict[str, Array]:
    """The columns of a block that has no profile."""
    held = {table: [_added_up(own)] for table, own in _by_table(table_batches)}
    return _arranged(tables, np.unique(np.concatenate([rows["row_index"] for (rows,) in held.values()])), held.items())


def _by_table(table_batches: Iterable[TableBatch]) -> Iterator[tuple[int, Iterator[pa.Table]]]:
    return (
        (table, (table_batch.rows for table_batch in own))
        for table, own in groupby(table_batches, lambda table_batch: table_batch.table)
    )


def _arranged(tables: Sequence[Columns], row_indexes: Array, parts: Parts) -> dict[str, Array]:
    found = {table: tables[table].arrange(row_indexes, own) for table, own in parts}
    every = (found.get(table) or each.arrange(row_indexes, ()) for table, each in enumerate(tables))
    return {name: values for columns in every for name, values in columns.items()}


def _added_up(parts: Iterable[pa.Table]) -> pa.Table:
    """One row for each row index and step, however many it has. Two ids whose row indexes clash count as one."""
    so_far: list[pa.Table] = []
    for rows in in_runs(parts):
        keys = [name for name in rows.column_names if name in ("row_index", "step")]
        summed = rows.column_names[len(keys) :]
        sums = (
            pa.concat_tables([*so_far, rows]).group_by(keys, use_threads=False).aggregate([(n, "sum") for n in summed])
        )
        so_far = [pa.table([sums[name] for name in (*keys, *(f"{n}_sum" for n in summed))], schema=rows.schema)]
    return so_far[0]
