"""Runs the kernel's jobs over the joined rows: on the executors or, if they cannot, on the driver."""

from __future__ import annotations

import logging
import pickle
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any
from weakref import WeakSet

import pyarrow as pa
from py4j.protocol import Py4JJavaError
from pyspark import cloudpickle
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_schema

import netab_spark
from netab_spark.graph.exposure import Exposure
from netab_spark.inference.terms import Array
from netab_spark.kernel.batches import BATCH
from netab_spark.kernel.job import Job
from netab_spark.kernel.task import PAGE_COLUMNS, add_page, merge_pages, read_pages, sum_batches
from netab_spark.spark.session import is_connect
from netab_spark.sums.joined import by_group
from netab_spark.tables.frames import spark_errors, to_arrow
from netab_spark.tables.store.store import Store

log = logging.getLogger(__name__)

FETCHED_BYTES = 128 * 2**20
"""The driver takes the jobs' sums in turns of about this size."""

Batches = Iterator[pa.RecordBatch]
_without_python: WeakSet[Any] = WeakSet()


def run_jobs(
    jobs: Sequence[Job], rows: DataFrame, exposure: Exposure, store: Store, *, grouped: bool = True
) -> Iterator[Array]:
    """Each job's vector. Unless the rows are `grouped`, the numbers of units in a cluster mean nothing."""
    spark, turns = rows.sparkSession, list(_turns(jobs))
    owner = spark if is_connect(spark) else spark.sparkContext
    if owner not in _without_python:
        kernel = _by_value(partial(sum_batches, jobs, exposure.cluster_ids))
        pages = _merged((by_group(rows, exposure.units) if grouped else rows).mapInArrow(kernel, PAGE_COLUMNS))
        pages = store.cache(pages) if len(turns) > 1 else pages
        try:
            with spark_errors():
                first = _fetch(jobs, turns[0], pages)
        except (PySparkException, Py4JJavaError):
            if _can_run_kernel(spark):
                raise
            log.warning("the executors have no Python that fits, with NumPy and Arrow; the driver will sum, slowly")
            _without_python.add(owner)
        else:
            yield from _handed_over(first)
            for turn in turns[1:]:
                yield from _handed_over(_fetch(jobs, turn, pages))
            return
    streamed = by_group(rows, exposure.units)
    for turn in turns:
        own = [jobs[number] for number in turn]
        yield from _handed_over(_vectors(own, sum_batches(own, exposure.cluster_ids, _stream(streamed))))


def _turns(jobs: Sequence[Job]) -> Iterator[range]:
    first, size = 0, 0
    for number, job in enumerate(jobs):
        if size > FETCHED_BYTES:
            yield range(first, number)
            first, size = number, 0
        size += 8 * job.size
    yield range(first, len(jobs))


def _handed_over(vectors: list[Array]) -> Iterator[Array]:
    """Keeps none that the caller has finished with."""
    while vectors:
        yield vectors.pop(0)


def _by_value(function: Callable[[Batches], Batches]) -> Callable[[Any], Batches]:
    """The function together with the code of netab that it uses, which the executors then need not have."""
    cloudpickle.register_pickle_by_value(netab_spark)
    try:
        code = cloudpickle.dumps(function)
    finally:
        cloudpickle.unregister_pickle_by_value(netab_spark)
    return lambda batches: pickle.loads(code)(batches)


def _merged(pages: DataFrame) -> DataFrame:
    together = pages.repartition("job", "start").sortWithinPartitions("job", "start")
    return together.mapInArrow(_by_value(merge_pages), PAGE_COLUMNS)


def _fetch(jobs: Sequence[Job], turn: range, pages: DataFrame) -> list[Array]:
    own = pages.where(F.col("job").between(turn[0], turn[-1])).withColumn("job", F.col("job") - turn[0])
    return _vectors([jobs[number] for number in turn], iter(to_arrow(own).to_batches()))


def _vectors(jobs: Sequence[Job], pages: Batches) -> list[Array]:
    vectors = [job.nothing() for job in jobs]
    for page in read_pages(pages):
        add_page(vectors[page[0]], page)
    return vectors


def _can_run_kernel(spark: SparkSession) -> bool:
    one_page = spark.range(0, 1, 1, 1).selectExpr("0 AS job", "id AS start", "false AS is_largest", "X'' AS numbers")
    try:
        return one_page.mapInArrow(_by_value(merge_pages), PAGE_COLUMNS).count() == 1
    except (PySparkException, Py4JJavaError):
        return False


def _stream(rows: DataFrame) -> Batches:
    kind, stream = pa.struct(to_arrow_schema(rows.schema)), rows.toLocalIterator()
    for some in iter(lambda: list(islice(stream, BATCH)), []):
        yield pa.RecordBatch.from_struct_array(pa.array(map(tuple, some), kind))
