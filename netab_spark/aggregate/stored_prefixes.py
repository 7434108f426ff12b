"""Builds the prefix sums as chunks, each from the nearest earlier one, and keeps those that later days will read."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain

import numpy as np
from pyspark.sql import DataFrame

from netab_spark.aggregate.indexed import whole_table
from netab_spark.aggregate.routing import numbered, task_count, to_tasks
from netab_spark.cache.entries import AsTable, Described
from netab_spark.cache.incremental import KEPT_DAYS
from netab_spark.cache.keys import cache_key
from netab_spark.cache.store import Store, Stored
from netab_spark.fingerprint import digest
from netab_spark.io.join_hints import for_join
from netab_spark.outcomes.audit import WRONG_TOTALS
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


class _Unsound(Exception):
    pass


def prefix_chunks(wanted: PrefixSum, exposure: Exposure, store: Store) -> DataFrame:
    """The first call builds all that the run will want."""
    sums, order = wanted.of, exposure.row_indexes.identity
    if order not in sums.built:
        sums.built[order] = _Prefixes(sums, exposure, store).build()
    return _group(sums.built[order][wanted.stop], wanted.group)


def _group(stored: Stored, group: int) -> DataFrame:
    return stored.frame.where(f"part = {group}").selectExpr("block", "0 AS part", "chunk")


@dataclass(frozen=True)
class _Prefixes:
    """Each is named by its `stop`, the first day that it leaves out."""

    sums: PrefixSums
    exposure: Exposure
    store: Store

    def build(self) -> dict[int, Stored]:
        audit = self.sums.days.audit
        trust = not (audit and audit.finding)
        try:
            built = self._build(trust=trust)
        except _Unsound:
            log.warning("the audit found %s, so all days are summed again", WRONG_TOTALS)
            if audit:
                audit.finding = WRONG_TOTALS
            trust, built = False, self._build(trust=False)
        for stop in range(1, max(built)):
            if stop not in built and not (trust and not self.store.is_fresh and will_be_read(stop, list(built))):
                self._entry(stop).delete()
        return built

    def _build(self, *, trust: bool) -> dict[int, Stored]:
        """Without `trust`, the rows are all there is to go by."""
        built: dict[int, Stored] = {}
        for stop in self.sums.stops:
            previous = max(built, default=0)
            stored = ((each, self._entry(each).read()) for each in range(stop, previous, -1) if trust)
            start, earlier = next((pair for pair in stored if pair[1]), (previous, built.get(previous)))
            if earlier and start == stop:
                built[stop] = earlier
                continue
            made = Described(self._extended(earlier, range(start, stop)), partial(self._audited, stop, trust))
            built[stop] = self._entry(stop).write(made, in_use=False)
        return built

    def _entry(self, stop: int) -> AsTable:
        order = self.exposure.row_indexes
        key = cache_key(self.store, self.sums.content(stop), order, BATCH, version=1)
        return AsTable(self.store, f"{self.sums.slot}-prefixes/{digest(order.slot)[:12]}-{stop}", key)

    @cached_property
    def _row_indexes(self) -> DataFrame:
        return for_join(self.exposure.row_indexes.frame, self.exposure.units, self.exposure.id_bytes)

    def _extended(self, earlier: Stored | None, days: range) -> DataFrame:
        sums, units = self.sums, self.exposure.units
        before, after = sums.groups(days.start) if earlier else [], sums.groups(days.stop)
        addends = [each for each in dict.fromkeys(chain(*after)) if each.among(days)]
        rows = sums.added(addends, days, by_unit=sum(sums.days.rows(days)) > ROWS_A_UNIT * units)
        new = whole_table(LookupTable("added", rows, most_unmatched=sums.most_ids)).packed(self._row_indexes)
        chunks = numbered([new, *(_group(earlier, group) for group in range(len(before)) if earlier)])
        tables, groups = ([[each.name for each in own] for own in some] for some in ([addends, *before], after))
        adding = by_value(Adding(tables, groups, (WEIGHTS.name, ROWS.name)))
        return to_tasks(chunks, task_count(chunks.sparkSession, units)).mapInArrow(adding, SUM_COLUMNS)

    def _audited(self, stop: int, is_checked: bool, written: DataFrame) -> dict[str, object]:
        if is_checked:
            of_tasks = written.where("checksums IS NOT NULL").select("checksums").collect()
            checksums = np.sum([np.frombuffer(row.checksums) for row in of_tasks], axis=0)
            if not (of_tasks and self.sums.are_sound(stop, checksums.tolist())):
                raise _Unsound
        return {}


def will_be_read(stop: int, in_use: list[int]) -> bool:
    """Windows and thirds only move forward. The last week is for restated days, and a run of yesterday may go on."""
    age = max(in_use) - stop
    return age < KEPT_DAYS or stop + 1 in in_use or (stop > min(in_use) and age < MOST_DAYS_KEPT)
