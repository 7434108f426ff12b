"""Joins one block's table batches to the profile, by row index."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, groupby

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from netab_spark.inference.terms import Array
from netab_spark.shuffle.table_batches import TableBatch, as_records, in_runs, layout

Parts = Iterable[tuple[int, Iterable[Array]]]
"""Each table's number, and its records."""
Runs = Iterable[tuple[Array, Array]]
"""Some records at a time, each time after the places of their units."""


@dataclass(frozen=True)
class Columns:
    """What one table adds to the profile. After its `row_index`, a row has a value for each name."""

    names: Sequence[str] = ()
    missing: float = 0.0

    @property
    def layouts(self) -> list[np.dtype]:
        return [layout(len(self.names))]

    def encode(self, rows: pa.Table) -> list[Array]:
        return [as_records(self.layouts[0], list(map(np.asarray, rows.columns)))]

    def arrange(self, row_indexes: Array, parts: Iterable[Array]) -> dict[str, Array]:
        """In the order of the sorted `row_indexes`. A cell that should have one row, and has several, is infinite."""
        values = np.full((len(self.names), len(row_indexes)), self.missing)
        runs = map(np.concatenate, in_runs(parts))
        self._enter(values, ((_places(row_indexes, records), records) for records in runs))
        return dict(zip(self.names, values, strict=True))

    def _enter(self, values: Array, runs: Runs) -> None:
        times_given = np.zeros(values.shape[1], np.intp)
        for unit, records in runs:
            for column, own in zip(values, records["values"].T, strict=True):
                column[unit] = own
            times_given += np.bincount(unit, minlength=len(times_given))
        values[:, times_given > 1] = np.inf


class LongColumns(Columns):
    """A row has a `cell`, which is a place among the names, and its `value`."""

    @property
    def layouts(self) -> list[np.dtype]:
        return [layout(1, keyed=True)]

    def _enter(self, values: Array, runs: Runs) -> None:
        times_given = np.zeros(values.shape, np.intp)
        for unit, records in runs:
            places = np.ravel_multi_index((records["key"], unit), values.shape)
            values.ravel()[places] = records["values"][:, 0]
            np.add.at(times_given.ravel(), places, 1)
        values[times_given > 1] = np.inf


@dataclass(frozen=True)
class StepColumns(Columns):
    """A row has a `step`, and values. Each of those has a name for every step, which is its sum through that step."""

    steps: int = 1

    @property
    def layouts(self) -> list[np.dtype]:
        return [layout(len(self.names) // self.steps, keyed=True)]

    def _enter(self, values: Array, runs: Runs) -> None:
        by_step = values.reshape(-1, self.steps, values.shape[1])
        for unit, records in runs:
            places = np.ravel_multi_index((records["key"], unit), by_step.shape[1:])
            for totals, own in zip(by_step, records["values"].T, strict=True):
                totals += list(accumulate(np.bincount(places, own, totals.size).reshape(totals.shape)))


@dataclass(frozen=True)
class ProfileColumns(Columns):
    """A row also lists the clusters that the unit has `touched`, and the weight of its `ties` in them. Those travel
    as a second part, with a slot for each cluster, and -1 for the neighbours in none."""

    cluster_ids: pa.Array | None = None
    """Each slot's. Without them, `touched` names slots."""

    @property
    def layouts(self) -> list[np.dtype]:
        return [layout(len(self.names)), layout(1, keyed=True)]

    def encode(self, rows: pa.Table) -> list[Array]:
        touched, ties = (pc.list_flatten(rows[name]) for name in ("touched", "ties"))
        if self.cluster_ids is not None:
            touched = pc.index_in(touched, self.cluster_ids.cast(touched.type))
        owners = np.repeat(rows["row_index"].to_numpy(), pc.list_value_length(rows["touched"]).fill_null(0))
        touches = as_records(self.layouts[1], [owners, np.asarray(touched.fill_null(-1)), np.asarray(ties)])
        return [*super().encode(rows.select(["row_index", *self.names])), touches]


def _places(row_indexes: Array, records: Array) -> Array:
    if np.array_equal(row_indexes, records["row_index"]):
        return np.arange(len(row_indexes))
    unit = np.searchsorted(row_indexes, records["row_index"])
    if (row_indexes.take(unit, mode="clip") != records["row_index"]).any():
        raise ValueError("a table has rows that the profile lacks; run with --fresh")
    return unit


def joined(tables: Sequence[Columns], table_batches: Iterable[TableBatch]) -> pa.Table:
    """The profile's rows in the order of their row indexes, with all other columns. The table batches come by table."""
    by_table = groupby(table_batches, lambda table_batch: table_batch.table)
    profile = list(next(by_table)[1])
    units, touches = (
        _in_order([np.empty(0, form), *(each.records for each in profile if each.part == part)])
        for part, form in enumerate(tables[0].layouts)
    )
    row_indexes = np.ascontiguousarray(units["row_index"])
    starts = np.append(0, np.bincount(_places(row_indexes, touches), minlength=len(units)).cumsum())
    lists = {"touched": touches["key"], "ties": touches["values"][:, 0]}
    others = ((table, (each.records for each in own)) for table, own in by_table)
    return pa.table(
        _arranged(tables, row_indexes, [(0, [units])], others)
        | {name: pa.ListArray.from_arrays(starts.astype(np.int32), values) for name, values in lists.items()}
    )


def of_unmatched(tables: Sequence[Columns], table_batches: Iterable[TableBatch]) -> dict[str, Array]:
    """The columns of a block that has no profile."""
    by_table = groupby(table_batches, lambda table_batch: table_batch.table)
    held = {table: [_added_up(each.records for each in own)] for table, own in by_table}
    row_indexes = np.unique(np.concatenate([records["row_index"] for (records,) in held.values()]))
    return _arranged(tables, row_indexes, held.items())


def _in_order(parts: Sequence[Array]) -> Array:
    records = np.concatenate(parts)
    return records.take(np.argsort(records["row_index"], kind="stable"))


def _arranged(tables: Sequence[Columns], row_indexes: Array, *parts: Parts) -> dict[str, Array]:
    found = {table: tables[table].arrange(row_indexes, own) for some in parts for table, own in some}
    every = (found.get(table) or each.arrange(row_indexes, ()) for table, each in enumerate(tables))
    return {name: values for columns in every for name, values in columns.items()}


def _added_up(parts: Iterator[Array]) -> Array:
    """One record for each row index and step, however many it has. Two ids whose row indexes clash count as one."""
    so_far: list[Array] = []
    for run in in_runs(parts):
        records = np.concatenate([*so_far, *run])
        keys = np.column_stack([records[name] for name in records.dtype.names or () if name != "values"])
        _, firsts, places = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        summed = records[firsts]
        summed["values"] = np.column_stack([np.bincount(places.ravel(), each) for each in records["values"].T])
        so_far = [summed]
    return so_far[0]
