"""The profile, and every table that some experiment reads, with each row's row index in place of its id."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import partial

from pyspark.sql import DataFrame

from netab_spark.inference.terms import column
from netab_spark.io.frames import join_ids
from netab_spark.outcomes.prefix_sums import PrefixSum
from netab_spark.shuffle.join import Columns, LongColumns, ProfileColumns, StepColumns
from netab_spark.shuffle.shipping import by_value
from netab_spark.shuffle.table_batches import CHUNK_COLUMNS, PARTITION_STRIDE, pack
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

    def packed(self, row_indexes: DataFrame) -> DataFrame:
        """Its chunks."""
        return self.rows(row_indexes).mapInArrow(by_value(partial(pack, self.columns.encode)), CHUNK_COLUMNS)


def indexed(exposure: Exposure, lookups: Iterable[LookupTable], wanted: Collection[str]) -> list[Indexed]:
    """The profile, and then the lookup tables that have some of the `wanted` columns."""
    distinct = {lookup.name: lookup for lookup in lookups}.values()
    most = max((lookup.most_unmatched for lookup in distinct if not isinstance(lookup.table, PrefixSum)), default=0)

    def of(lookup: LookupTable) -> Indexed | None:
        own = _of_lookup(lookup, _row_index_or_unmatched(most) if lookup.most_unmatched else "row_index", wanted)
        # Its stored chunks have all its columns, and row indexes of their own for the unmatched ids.
        return whole_table(lookup) if own and isinstance(lookup.table, PrefixSum) else own

    return [_of_profile(exposure), *filter(None, map(of, distinct))]


def whole_table(lookup: LookupTable) -> Indexed:
    """With all its columns, which are doubles and never null."""
    own = lookup.columns[1:]
    columns = Columns([name for each in own for name in lookup.names_of(each)])
    return Indexed(lookup, columns, [_row_index_or_unmatched(lookup.most_unmatched), *own])


def _of_profile(exposure: Exposure) -> Indexed:
    worked_out = {
        "home": "home" if exposure.cluster_ids is None else "number",
        "lot": "float(pmod(xxhash64(string(unit_id)), 65536) / 65536)",
    }
    own = ["number", "degree", "c", "interior", "strength", "inside"]
    selection = ["row_index", *own, *(f"{sql} AS {name}" for name, sql in worked_out.items()), "touched", "ties"]
    return Indexed(exposure.profile, ProfileColumns([*own, *worked_out], cluster_ids=exposure.cluster_ids), selection)


def _of_lookup(lookup: LookupTable, row_index: str, wanted: Collection[str]) -> Indexed | None:
    used = [name for name in lookup.cells or lookup.columns if any(each in wanted for each in lookup.names_of(name))]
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
