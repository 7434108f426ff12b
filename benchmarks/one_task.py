"""What one task costs as the population grows: a row's bytes and time, its memory, and its share of the units."""

from __future__ import annotations

import resource
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from statistics import median

import numpy as np
import pyarrow as pa
from pyspark.sql import functions as F

from benchmarks.measure import shuffled_bytes
from benchmarks.parallel import Row
from netab_spark.aggregate.routing import to_tasks
from netab_spark.inference.terms import ONE, Products, Reach, column
from netab_spark.kernel.aggregation_plan import AggregationPlan
from netab_spark.kernel.exposure import Arms
from netab_spark.kernel.job import Job
from netab_spark.shuffle.join import Columns, ProfileColumns
from netab_spark.shuffle.partial_aggregates import add_partial, read_partials
from netab_spark.shuffle.shipping import Batches, by_value
from netab_spark.shuffle.table_batches import (
    BATCH,
    CHUNK_COLUMNS,
    PARTITION_STRIDE,
    TOUCHES_IN_ROW,
    into_table_batches,
    pack,
    unpack,
)
from netab_spark.shuffle.task import Task
from netab_spark.spark.session import get_session
from netab_spark.units.row_order import MOST_GROUPS, partition_count, with_row_index

ROWS, COLUMNS, POPULATIONS, REPEATS = 2_000_000, 28, (10**6, 10**8, 10**9), 3
UNITS, TOUCHES, CLUSTERS, ARROW_BATCH = 393_216, 160, 100_000, 16_384


def run(_: Path) -> Iterator[Row]:
    runs = [[row_cost(population) for population in POPULATIONS] for _ in range(REPEATS + 1)]
    for population, own in zip(POPULATIONS, zip(*runs[1:], strict=True), strict=True):
        size, seconds = map(median, zip(*own, strict=True))
        yield {"population": population, "bytes_a_row": round(size / ROWS), "us_a_row": round(1e6 * seconds / ROWS, 2)}
    for step in (packing_peak, summing_peak):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            yield {"case": step.__name__, "python_mb": pool.submit(step).result()}
    yield {"case": "the largest task over the mean", "ratio": largest_task()}


def row_cost(population: int) -> tuple[int, float]:
    """One task packs totals whose units lie all over the population, and one receives them."""
    columns, partitions = Columns([f"v{n}" for n in range(COLUMNS)]), partition_count(population)
    row_index = f"floor(rand(0) * {partitions}) * {PARTITION_STRIDE} + floor(rand(1) * {population // partitions})"
    values = (f"double(floor(-70 * ln(1 - rand({10 * n + 10})))) AS {name}" for n, name in enumerate(columns.names))
    rows = get_session().range(ROWS, numPartitions=1).selectExpr(f"{row_index} AS row_index", *values)
    chunks = rows.mapInArrow(by_value(partial(pack, columns.encode)), CHUNK_COLUMNS).withColumn("table", F.lit(0))
    layouts, seconds = [columns.layouts], []

    def count(batches: Batches) -> Batches:
        yield pa.record_batch({"rows": [sum(len(each.records) for each in unpack(layouts, batches))]})

    def timed() -> None:
        start = time.monotonic()
        assert to_tasks(chunks, 1).mapInArrow(by_value(count), "rows long").collect()[0].rows == ROWS
        seconds.append(time.monotonic() - start)

    return shuffled_bytes(timed), seconds[0]


def _profile() -> tuple[ProfileColumns, Batches]:
    ids, rng = pa.array([str(uuid.UUID(int=number)) for number in range(CLUSTERS)]), np.random.default_rng(0)
    same = {"degree": TOUCHES, "c": TOUCHES, "interior": 0, "strength": TOUCHES, "inside": 0}

    def batch(start: int) -> pa.RecordBatch:
        unit, starts = np.arange(start, start + ARROW_BATCH), np.arange(ARROW_BATCH + 1, dtype=np.int32) * TOUCHES
        lists = {"touched": ids.take(rng.integers(CLUSTERS, size=starts[-1])), "ties": np.ones(starts[-1])}
        return pa.record_batch(
            {"row_index": unit * (1 + TOUCHES // TOUCHES_IN_ROW), "number": unit // 100, "home": unit // 100}
            | {name: np.full(ARROW_BATCH, value) for name, value in same.items()}
            | {name: pa.ListArray.from_arrays(starts, values) for name, values in lists.items()}
        )

    return ProfileColumns(["number", "home", *same], cluster_ids=ids), map(batch, range(0, UNITS, ARROW_BATCH))


def _peak_mb() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def packing_peak() -> int:
    columns, batches = _profile()
    assert sum(each["chunk"].nbytes for each in pack(columns.encode, batches)) > UNITS * TOUCHES * 20
    return _peak_mb()


def summing_peak() -> int:
    """This process also makes the rows and encodes them."""
    columns, batches = _profile()
    terms = [ONE, column("share1_1"), column("log_lack1_0"), column("ties3_1")]
    own, arms = Products(terms, terms), Arms(np.arange(CLUSTERS) % 2, (0.5, 0.5), 2)
    job = Job(plan=AggregationPlan([own, Reach(terms, terms, by_share=True)]), arms=arms, groups=MOST_GROUPS)
    vector = job.nothing(np.zeros)
    for each in read_partials(Task([job], [columns]).sum(into_table_batches(0, columns.encode, batches))):
        add_partial(vector, each)
    assert job.source(vector)(own)[..., 0, 0].sum() == UNITS
    return _peak_mb()


def largest_task(units: int = 3_000_000) -> float:
    """Clusters have sizes as 1 : 3 : ... : 19, around 100."""
    cluster = "id div 1000 * 10 + floor(10 * sqrt(id % 1000 / 1000))"
    members = get_session().range(units).selectExpr("id AS unit_id", f"{cluster} AS number", "1 AS c")
    rows = with_row_index(members, units).selectExpr(f"row_index div {BATCH} AS block", "0 AS table", "0 AS part")
    sizes = [row["count"] for row in to_tasks(rows, MOST_GROUPS).groupBy(F.spark_partition_id()).count().collect()]
    return round(max(sizes) * MOST_GROUPS / units, 2)
