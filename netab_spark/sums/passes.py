"""Runs the kernel's jobs over the seated tables: on the executors or, if they cannot, on the driver."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from functools import cache, reduce
from heapq import merge
from itertools import islice
from typing import Any
from weakref import WeakSet

import pyarrow as pa
from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_schema

from netab_spark.graph.exposure import Exposure
from netab_spark.graph.seats import lane_count
from netab_spark.inference.terms import Array
from netab_spark.kernel.batches import units_of
from netab_spark.kernel.exposure import Units
from netab_spark.kernel.job import Job
from netab_spark.kernel.join import joined
from netab_spark.kernel.pages import HELD_BYTES, PAGE_COLUMNS, add_page, merge_pages, read_pages
from netab_spark.kernel.parcels import BATCH, LANE, SHRED_COLUMNS, Parcel, into_parcels, pack
from netab_spark.kernel.task import Task
from netab_spark.kernel.worker import Batches
from netab_spark.spark.session import is_connect
from netab_spark.sums.seated import Seated
from netab_spark.sums.shipping import by_value
from netab_spark.tables.fingerprint import digest
from netab_spark.tables.frames import sampled, spark_errors, to_arrow
from netab_spark.tables.heap import for_join
from netab_spark.tables.store.store import Store

log = logging.getLogger(__name__)

REVISION = 1
"""Raise this when parcels change their form, so that stored ones are packed again."""
FEWEST_UNITS, MOST_UNITS = 25_000, 500_000
"""For a task."""
UNMERGED_TASKS = 2
"""The pages of so few go straight to the driver."""

_without_python: WeakSet[Any] = WeakSet()


def run_jobs(jobs: Sequence[Job], tables: Sequence[Seated], exposure: Exposure, store: Store) -> Iterator[Array]:
    """Each job's vector. The jobs take turns, so that neither a task nor the driver holds the sums of all."""
    seats, turns = for_join(exposure.seats.frame, exposure.units, exposure.id_bytes), list(_turns(jobs))
    spark = seats.sparkSession
    owner = spark if is_connect(spark) else spark.sparkContext

    @cache
    def shreds() -> DataFrame:
        each = (_shreds(table, seats, exposure, store).withColumn("table", F.lit(n)) for n, table in enumerate(tables))
        every = reduce(lambda left, right: left.union(right), each)
        return store.cache(every) if len(turns) > 1 else every

    def pages_of(task: Task) -> Batches:
        try:
            if owner not in _without_python:
                with spark_errors():
                    return iter(to_arrow(_sum_on_executors(task, shreds(), exposure.units)).to_batches())
        except (PySparkException, Py4JJavaError):
            if _can_run_kernel(spark):
                raise
            log.warning("the executors have no Python that fits, with NumPy and Arrow; the driver will sum, slowly")
            _without_python.add(owner)
        streams = (into_parcels(n, _stream(table.rows(seats).orderBy("seat"))) for n, table in enumerate(tables))
        return task.sum(merge(*streams, key=lambda parcel: (parcel.block, parcel.table)))

    for turn in turns:
        vectors = [job.nothing() for job in turn]
        for page in read_pages(pages_of(Task(turn, [table.columns for table in tables], exposure.cluster_ids))):
            add_page(vectors[page[0]], page)
        # None is kept that the caller has finished with.
        while vectors:
            yield vectors.pop(0)


def fetch_sample(tables: Sequence[Seated], exposure: Exposure, store: Store, units: int) -> Units:
    """About this many units, on the driver."""
    share = min(units / exposure.units, 1)
    seats = for_join(store.cache(sampled(exposure.seats.frame, share)), units, round(share * exposure.id_bytes))
    parcels = (Parcel(0, place, to_arrow(each.rows(seats, with_strangers=False))) for place, each in enumerate(tables))
    return units_of(joined([each.columns for each in tables], parcels), exposure.cluster_ids)


def _shreds(table: Seated, seats: DataFrame, exposure: Exposure, store: Store) -> DataFrame:
    """Those of a table that stays the same from day to day are stored beside it."""

    def packed() -> DataFrame:
        shreds = table.rows(seats).mapInArrow(by_value(pack), SHRED_COLUMNS)
        return shreds.withColumn("place", F.monotonically_increasing_id())

    own, seating = table.side.stored, exposure.seats.copy
    if not (own and own.copy and seating):
        return packed()
    slot, key = f"{own.slot}/parcels", digest(REVISION, own.copy, seating, table.selection, BATCH)
    stored = store.table(slot, key, packed) if store.writable else store.get(slot, key)
    return stored.frame if stored else packed()


def _sum_on_executors(task: Task, shreds: DataFrame, units: int) -> DataFrame:
    """Each task hands on a table of all groups, so there are no more tasks than the units or the cores call for."""
    spark: Any = shreds.sparkSession
    cores = lane_count(units) if is_connect(spark) else spark.sparkContext.defaultParallelism
    tasks = min(max(-(-units // MOST_UNITS), min(cores, units // FEWEST_UNITS), 1), lane_count(units))
    by_lane = shreds.repartition(tasks, F.expr(f"block div {LANE // BATCH}"))
    in_order = by_lane.sortWithinPartitions("block", "table", "place")
    pages = in_order.mapInArrow(by_value(task), PAGE_COLUMNS)
    if tasks <= UNMERGED_TASKS:
        return pages
    together = pages.repartition("job", "start").sortWithinPartitions("job", "start")
    return together.mapInArrow(by_value(merge_pages), PAGE_COLUMNS)


def _turns(jobs: Sequence[Job]) -> Iterator[list[Job]]:
    turn: list[Job] = []
    for job in jobs:
        if sum(each.summed_bytes for each in turn) > HELD_BYTES:
            yield turn
            turn = []
        turn.append(job)
    yield turn


def _can_run_kernel(spark: SparkSession) -> bool:
    one_page = spark.range(0, 1, 1, 1).selectExpr("0 AS job", "id AS start", "false AS is_largest", "X'' AS numbers")
    try:
        return one_page.mapInArrow(by_value(merge_pages), PAGE_COLUMNS).count() == 1
    except (PySparkException, Py4JJavaError):
        return False


def _stream(rows: DataFrame) -> Batches:
    kind, stream = pa.struct(to_arrow_schema(rows.schema)), rows.toLocalIterator()
    for some in iter(lambda: list(islice(stream, BATCH)), []):
        yield pa.RecordBatch.from_struct_array(pa.array(map(tuple, some), kind))
