"""The profile, and every table that some experiment reads, with each row's row index in place of its id."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass

from pyspark.sql import DataFrame

from netab_spark.inference.terms import column
from netab_spark.io.frames import join_ids
from netab_spark.shuffle.join import Columns, LongColumns, ProfileColumns, StepColumns
from netab_spark.shuffle.table_batches import PARTITION_STRIDE
from netab_spark.units.exposed_profile import Exposure
from netab_spark.units.lookup import LookupTable

UNMATCHED_IN_PARTITION = 100_000
LOT = column("lot")
"""A number from 0 to 1 that the id decides."""


@dataclass(frozen=True)
class Indexed:
    lookup: LookupTable
    columns: Columns
    selection: list[str]

    @property
    def cache_key(self) -> object:
        return self.lookup.stored and (self.lookup.stored, self.selection)

    def rows(self, row_indexes: DataFrame, *, with_unmatched: bool = True) -> DataFrame:
        how = "left" if with_unmatched and self.lookup.most_unmatched else "inner"
        return join_ids(self.lookup.frame, row_indexes, "unit_id", how).selectExpr(*self.selection)


def indexed(exposure: Exposure, lookups: Iterable[LookupTable], wanted: Collection[str]) -> list[Indexed]:
    """The profile, and then the lookup tables that have some of the `wanted` columns."""
    distinct = {lookup.name: lookup for lookup in lookups}.values()
    row_index = _row_index_or_unmatched(max((lookup.most_unmatched for lookup in distinct), default=0))
    others = (_of_lookup(lookup, row_index if lookup.most_unmatched else "row_index", wanted) for lookup in distinct)
    return [_of_profile(exposure), *filter(None, others)]


def _of_profile(exposure: Exposure) -> Indexed:
    worked_out = {
        "home": "home" if exposure.cluster_ids is None else "number",
        "lot": "float(pmod(xxhash64(string(unit_id)), 65536) / 65536)",
    }
    own = ["number", "degree", "c", "interior", "strength", "inside"]
    selection = ["row_index", *own, *(f"{sql} AS {name}" for name, sql in worked_out.items()), "touched", "ties"]
    return Indexed(exposure.profile, ProfileColumns([*own, *worked_out], cluster_ids=exposure.cluster_ids), selection)


def _of_lookup(lookup: LookupTable, row_index: str, wanted: Collection[str]) -> Indexed | None:
    used = [
        name for name in lookup.cells or lookup.frame.columns if any(each in wanted for each in lookup.names_of(name))
    ]
    if not used:
        return None
    names = [each for name in lookup.cells or used for each in lookup.names_of(name)]
    if lookup.cells:
        return Indexed(lookup, LongColumns(names, lookup.missing), [row_index, "cell", "value"])
    values = [f"coalesce(double({name}), double('{lookup.missing}')) AS {name}" for name in used]
    if lookup.steps:
        return Indexed(lookup, StepColumns(names, steps=lookup.steps), [row_index, "step", *values])
    return Indexed(lookup, Columns(names, lookup.missing), [row_index, *values])


def _row_index_or_unmatched(most_unmatched: int) -> str:
    """An unmatched id's is negative, and comes from a hash of its id. Each of their partitions is one block."""
    partitions = min(most_unmatched // UNMATCHED_IN_PARTITION + 1, 2**62 // PARTITION_STRIDE)
    return f"coalesce(row_index, -1 - pmod(xxhash64(string(unit_id)), {partitions * PARTITION_STRIDE})) AS row_index"
