"""Runs the kernel's jobs over the tables: on the executors or, if that would not pay or they cannot, on the driver."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from heapq import merge
from itertools import chain, islice
from typing import Any
from weakref import WeakSet

import pyarrow as pa
from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import to_arrow_schema

from netab_spark.aggregate.indexed import Indexed
from netab_spark.aggregate.routing import FEWEST_UNITS, numbered, task_count, to_tasks
from netab_spark.aggregate.spill import zeros
from netab_spark.aggregate.stored_prefixes import prefix_chunks
from netab_spark.cache.entries import AsTable
from netab_spark.cache.keys import cache_key
from netab_spark.cache.store import Store, Stored
from netab_spark.inference.terms import Array
from netab_spark.io.frames import sampled, spark_errors, to_arrow
from netab_spark.io.join_hints import for_join
from netab_spark.kernel.exposure import Units
from netab_spark.kernel.job import Job, Vector, columns_of
from netab_spark.outcomes.prefix_sums import PrefixSum
from netab_spark.shuffle.join import joined
from netab_spark.shuffle.partial_aggregates import (
    HELD_BYTES,
    PARTIAL_COLUMNS,
    PartialAggregate,
    add_partial,
    merge_partials,
    read_partials,
)
from netab_spark.shuffle.shipping import Batches, by_value
from netab_spark.shuffle.table_batches import BATCH, TableBatch, into_table_batches
from netab_spark.shuffle.task import Task
from netab_spark.shuffle.whole_clusters import units_of
from netab_spark.spark.overlap import overlapped
from netab_spark.spark.session import is_connect, is_one_process
from netab_spark.units.exposed_profile import Exposure

log = logging.getLogger(__name__)

FEW_NUMBERS = 2_000_000
UNMERGED_TASKS = 2
"""The partial aggregates of so few go straight to the driver."""
COLLECTED_BYTES = 32 * 2**20
"""Sums that are more than a task holds, as hundreds of metrics give, are fetched in parts of this size."""

Partials = Iterable[PartialAggregate]

_without_python: WeakSet[Any] = WeakSet()


def run_jobs(jobs: Sequence[Job], tables: Sequence[Indexed], exposure: Exposure, store: Store) -> Iterator[Vector]:
    """Each job's vector. The jobs take turns, so that neither a task nor the driver holds the sums of all."""
    row_indexes, turns = for_join(exposure.row_indexes.frame, exposure.units, exposure.id_bytes), list(_turns(jobs))
    spark = row_indexes.sparkSession
    owner = spark if is_connect(spark) else spark.sparkContext

    @cache
    def chunks(place: int) -> DataFrame:
        if isinstance(table := tables[place].lookup.table, PrefixSum):
            return prefix_chunks(table, exposure, store)
        own = _chunks(tables[place], exposure, store)
        return store.cache(own) if len(turns) > 1 and not tables[place].lookup.stored else own

    def on_executors(task: Task, places: Sequence[int]) -> Partials:
        return _sum_on_executors(task, numbered(map(chunks, places)), exposure.units)

    def on_driver(task: Task, places: Sequence[int], in_order: Callable[[int], Batches]) -> Partials:
        streams = (
            into_table_batches(number, tables[place].columns.encode, in_order(place))
            for number, place in enumerate(places)
        )
        return read_partials(task.sum(merge(*streams, key=lambda batch: (batch.block, batch.table))))

    @cache
    def collected(place: int) -> pa.Table:
        return to_arrow(tables[place].rows(row_indexes)).sort_by("row_index")

    def partials_of(turn: Sequence[Job]) -> Partials:
        wanted = columns_of(turn)
        places = [place for place, table in enumerate(tables) if not place or wanted.intersection(table.columns.names)]
        task = Task(turn, [tables[place].columns for place in places])
        if is_one_process(spark) and _is_small(tables, exposure):
            overlapped(spark, *(partial(collected, place) for place in places))
            return on_driver(task, places, lambda place: iter(collected(place).to_batches()))
        try:
            if owner not in _without_python:
                with spark_errors():
                    return on_executors(task, places)
        except (PySparkException, Py4JJavaError):
            if _can_run_kernel(spark):
                raise
            log.warning("the executors have no Python that fits, with NumPy and Arrow; the driver will sum, slowly")
            _without_python.add(owner)
        return on_driver(task, places, lambda place: _streamed(tables[place].rows(row_indexes)))

    vectors: dict[int, Vector] = {}
    for turn, following in zip(turns, [*turns[1:], {}], strict=True):
        owners = list(turn.values())
        vectors |= {place: jobs[place].nothing(zeros) for place in dict.fromkeys(owners) if place not in vectors}
        for each in partials_of(list(turn)):
            add_partial(vectors[owners[each[0]]], each)
        # None is kept that the caller has finished with.
        yield from (vectors.pop(place) for place in list(vectors) if place not in following.values())


def _is_small(tables: Sequence[Indexed], exposure: Exposure) -> bool:
    """Whether it would be one task, whose start would cost more than its work. Steps may have any number of rows."""
    numbers = sum((exposure.units + each.lookup.most_unmatched) * len(each.columns.names) for each in tables)
    has_steps = any(each.lookup.steps for each in tables)
    return exposure.units <= FEWEST_UNITS and numbers + exposure.total_degree <= FEW_NUMBERS and not has_steps


def fetch_sample(tables: Sequence[Indexed], exposure: Exposure, store: Store, units: int) -> Units:
    """About this many units, on the driver."""
    share = min(units / exposure.units, 1)
    row_indexes = for_join(
        store.cache(sampled(exposure.row_indexes.frame, share)), units, round(share * exposure.id_bytes)
    )

    def fetch(table: Indexed) -> list[Array]:
        return table.columns.encode(to_arrow(table.rows(row_indexes, with_unmatched=False)))

    fetched = overlapped(row_indexes.sparkSession, *(partial(fetch, each) for each in tables))
    table_batches = (
        TableBatch(0, place, part, records) for place, own in enumerate(fetched) for part, records in enumerate(own)
    )
    return units_of(joined([each.columns for each in tables], table_batches))


def _chunks(table: Indexed, exposure: Exposure, store: Store) -> DataFrame:
    """Those of a table that stays the same from day to day are stored beside it. Caching them would gain nothing."""
    inputs = table, exposure.row_indexes, exposure.units, exposure.id_bytes
    if table.lookup.stored and (key := cache_key(store, *inputs, BATCH, version=3)):
        entry = AsTable(store, f"{table.lookup.stored.slot}/parcels", key)
        if stored := entry.read() or (store.writable and entry.write(_packed(*inputs))):
            return stored.frame
    return _packed(*inputs)


def _packed(table: Indexed, row_indexes: Stored, units: int, id_bytes: int) -> DataFrame:
    return table.packed(for_join(row_indexes.frame, units, id_bytes))


def _sum_on_executors(task: Task, chunks: DataFrame, units: int) -> Partials:
    tasks = task_count(chunks.sparkSession, units)
    partials = to_tasks(chunks, tasks).mapInArrow(by_value(task), PARTIAL_COLUMNS)
    if (size := sum(job.summed_bytes for job in task.jobs)) > HELD_BYTES:
        in_parts = partials.repartition(-(-size // COLLECTED_BYTES), "job", "start")
        fetched: Any = _merged(in_parts).toLocalIterator(prefetchPartitions=True)
        # A failure shows only once something is fetched.
        return chain(list(islice(fetched, 1)), fetched)
    partials = partials if tasks <= UNMERGED_TASKS else _merged(partials.repartition("job", "start"))
    return read_partials(to_arrow(partials).to_batches())


def _merged(partials: DataFrame) -> DataFrame:
    return partials.sortWithinPartitions("job", "start").mapInArrow(by_value(merge_partials), PARTIAL_COLUMNS)


def _turns(jobs: Sequence[Job]) -> Iterator[dict[Job, int]]:
    """Each has as many parts of jobs as a task can hold, with the place of the job that each belongs to."""
    turn: dict[Job, int] = {}
    for place, job in enumerate(jobs):
        for part in job.in_parts(HELD_BYTES):
            if turn and sum(each.summed_bytes for each in (*turn, part)) > HELD_BYTES:
                yield turn
                turn = {}
            turn[part] = place
    yield turn


def _can_run_kernel(spark: SparkSession) -> bool:
    one_partial = spark.range(0, 1, 1, 1).selectExpr("0 AS job", "id AS start", "false AS is_largest", "X'' AS numbers")
    try:
        return one_partial.mapInArrow(by_value(merge_partials), PARTIAL_COLUMNS).count() == 1
    except (PySparkException, Py4JJavaError):
        return False


def _streamed(rows: DataFrame) -> Batches:
    kind, stream = pa.struct(to_arrow_schema(rows.schema)), rows.orderBy("row_index").toLocalIterator()
    for some in iter(lambda: list(islice(stream, BATCH)), []):
        yield pa.RecordBatch.from_struct_array(pa.array(map(tuple, some), kind))
