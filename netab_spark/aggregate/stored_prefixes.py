"""Builds the prefix sums as chunks, each from the nearest earlier one, and keeps those that later days will read."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, islice, pairwise

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.aggregate.indexed import whole_table
from netab_spark.aggregate.routing import numbered, task_count, to_tasks
from netab_spark.cache.entries import AsTable, Described
from netab_spark.cache.keys import cache_key
from netab_spark.cache.leases import Leases
from netab_spark.cache.store import Store, Stored
from netab_spark.fingerprint import digest
from netab_spark.io.join_hints import for_join
from netab_spark.outcomes.audit import WrongTotals, start_epoch
from netab_spark.outcomes.prefix_sums import ROWS, WEIGHTS, PrefixSum, PrefixSums
from netab_spark.outcomes.states import ROWS_A_UNIT
from netab_spark.shuffle.adding import SUM_COLUMNS, Adding
from netab_spark.shuffle.shipping import by_value
from netab_spark.shuffle.table_batches import BATCH
from netab_spark.units.exposed_profile import Exposure
from netab_spark.units.lookup import LookupTable

log = logging.getLogger(__name__)

MOST_DAYS_KEPT = 28
"""Further back, only those in use are kept, and moving one on by a day takes a job."""
HASH = f"sum(pmod(xxhash64(block, part, chunk), {2**31}))"


def prefix_chunks(wanted: PrefixSum, exposure: Exposure, store: Store) -> DataFrame:
    """The first call builds all that the run will want. Raises WrongTotals if the audit finds any."""
    sums, order = wanted.of, exposure.row_indexes.identity
    if sums.has_failed_audit:
        raise WrongTotals
    if order not in sums.built:
        sums.built[order] = _Prefixes(sums, exposure, store).build()
    chunks = sums.built[order][wanted.stop].frame
    return chunks.where(f"part = {wanted.group}").selectExpr("block", "0 AS part", "chunk")


@dataclass(frozen=True)
class _Prefixes:
    """Each is named by its `stop`, the first day that it leaves out."""

    sums: PrefixSums
    exposure: Exposure
    store: Store

    def build(self) -> dict[int, Stored]:
        days, in_use = self.sums.days, self.sums.stops
        leases = Leases.beside(self.store, self.sums.slot)
        kept = (stop for stop in range(1, in_use[-1] + 1) if will_be_read(stop, in_use))
        leases.renew(map(self._slot, kept), days.shared.last)
        if not days.is_store_trusted:
            leases.forget(self._family)
            return self._extend_each({}, is_audited=False)
        try:
            return self._extend_each(self._stored(), is_audited=True)
        except WrongTotals:
            # Each experiment will go on by itself, so it is for the next run to build the shared ones again.
            start_epoch(days.shared.outcomes.source, self.store)
            leases.forget(self._family)
            self.sums.has_failed_audit = True
            raise

    def _stored(self) -> dict[int, Stored]:
        """Those that are wanted, or the nearest before them. Each must be as it was when it gave its checksums."""
        stored: dict[int, Stored] = {}
        for previous, stop in pairwise([0, *self.sums.stops]):
            nearest = ((each, found) for each in range(stop, previous, -1) if (found := self._entry(each).read()))
            stored |= dict(islice(nearest, 1))
        _require_unchanged(list(stored.values()))
        return stored

    def _extend_each(self, stored: Mapping[int, Stored], *, is_audited: bool) -> dict[int, Stored]:
        built = dict(stored)
        for stop in (stop for stop in self.sums.stops if stop not in stored):
            start = max((each for each in built if each < stop), default=0)
            log.info("adding days %d to %d to the prefix sums", start + 1, stop)
            chunks = self._extended(built.get(start), range(start, stop))
            made = Described(chunks, partial(self._describe, stop, is_audited))
            built[stop] = self._entry(stop).write(made)
        return built

    @cached_property
    def _family(self) -> str:
        name = digest(self.sums.days.shared.definition, self.exposure.row_indexes.slot)
        return f"{self.sums.slot}-prefixes/{name[:12]}"

    def _slot(self, stop: int) -> str:
        return f"{self._family}-{stop}"

    def _entry(self, stop: int) -> AsTable:
        key = cache_key(self.store, self.sums.content(stop), self.exposure.row_indexes, BATCH, version=1)
        return AsTable(self.store, self._slot(stop), key)

    @cached_property
    def _row_indexes(self) -> DataFrame:
        return for_join(self.exposure.row_indexes.frame, self.exposure.units, self.exposure.id_bytes)

    def _extended(self, earlier: Stored | None, days: range) -> DataFrame:
        sums, units = self.sums, self.exposure.units
        before, after = sums.groups(days.start) if earlier else [], sums.groups(days.stop)
        addends = [each for each in dict.fromkeys(chain(*after)) if each.among(days)]
        rows = sums.added(addends, days, by_unit=sum(sums.days.rows(days)) > ROWS_A_UNIT * units)
        new = whole_table(LookupTable("added", rows, most_unmatched=sums.most_ids)).packed(self._row_indexes)
        chunks = new.withColumn("table", F.lit(0))
        if earlier:
            # A cached table keeps its plan, so reading it once for each group would multiply the plan each time.
            own = earlier.frame.where("chunk IS NOT NULL")
            chunks = chunks.union(own.selectExpr("block", "0 AS part", "chunk", "1 + part AS table"))
        tables, groups = ([[each.name for each in own] for own in some] for some in ([addends, *before], after))
        adding = by_value(Adding(tables, groups, (WEIGHTS.name, ROWS.name)))
        return to_tasks(chunks, task_count(chunks.sparkSession, units)).mapInArrow(adding, SUM_COLUMNS)

    def _describe(self, stop: int, is_audited: bool, written: DataFrame) -> dict[str, int]:
        hashed, of_tasks = written.selectExpr(HASH, "collect_list(checksums)").collect()[0]
        # Days with no rows may get no task.
        of_nothing = np.zeros(sum(map(len, self.sums.groups(stop))))
        checksums = sum(map(np.frombuffer, of_tasks), of_nothing)
        if is_audited and not self.sums.are_sound(stop, checksums.tolist()):
            raise WrongTotals
        return {"hash": hashed}


def _require_unchanged(tables: Sequence[Stored]) -> None:
    if not tables:
        return
    found = numbered(each.frame for each in tables).groupBy("table").agg(F.expr(HASH)).collect()
    hashes = {row[0]: row[1] for row in found}
    if any(hashes.get(place) != each.facts["hash"] for place, each in enumerate(tables)):
        raise WrongTotals


def will_be_read(stop: int, in_use: Sequence[int]) -> bool:
    """Windows and thirds only move forward."""
    return stop in in_use or max(min(in_use), max(in_use) - MOST_DAYS_KEPT) < stop
