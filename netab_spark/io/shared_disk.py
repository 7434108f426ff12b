"""A local path names another folder on each machine, unless the driver and the executors share a disk.

Spark does not notice. It commits a write without the files that stayed on other machines, and an executor that is
asked to list a folder which it lacks finds no files. Under a `local[N]` master, nothing here starts a job.
"""

from __future__ import annotations

import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from py4j.protocol import Py4JJavaError
from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import DataFrame, SparkSession

from netab_spark.errors import SetupError
from netab_spark.io.filesystems import USE_A_CATALOG, FileInfo, Files, is_local, literal
from netab_spark.spark.session import is_connect, is_one_process

PROBED_FILES = 32
"""Each core looks at this many of an input's files, the last by name."""
MOST_CORES = 4096
LISTED_BY_THE_DRIVER = {"spark.sql.sources.parallelPartitionDiscovery.threshold": str(2**31 - 1)}
NO_SHUFFLE_BEFORE_A_WRITE = {
    "spark.sql.iceberg.distribution-mode": "none",
    "spark.databricks.delta.optimizeWrite.enabled": "false",
}


def may_be_unshared(spark: SparkSession, path: str) -> bool:
    return not is_one_process(spark) and is_local(spark, path)


def list_on_the_driver(spark: SparkSession) -> None:
    """For netab's own session. An executor that lacks a file then fails, where it would have left it out."""
    _configure(spark, LISTED_BY_THE_DRIVER)


def require_shared_files(spark: SparkSession, path: str, files: Sequence[FileInfo], key: str) -> None:
    """For the files at a path that netab is about to read. `key` is the setting that an error should name."""
    if may_be_unshared(spark, path):
        list_on_the_driver(spark)
        if not _seen_by_all(spark, files[-PROBED_FILES:]):
            raise _not_shared(spark, path, key)


def require_shared_folder(spark: SparkSession, folder: str, key: str) -> None:
    """For a folder that netab is about to write to. This reaches only the executors that are running now."""
    if may_be_unshared(spark, folder):
        with _probe(folder, key) as probe:
            if not _seen_by_all(spark, [probe]):
                raise _not_shared(spark, folder, key)


@contextmanager
def for_shared_folder(rows: DataFrame, folder: str | None, key: str) -> Iterator[DataFrame]:
    """The rows, to be written to the folder within the block and with no further shuffle.

    Each task that writes them first opens a file that the driver has put there. So one on an executor with another
    disk fails, even if that joined a moment ago, and Spark commits all the rows or none.
    """
    spark = rows.sparkSession
    if not (folder and may_be_unshared(spark, folder)):
        yield rows
        return
    _configure(spark, NO_SHUFFLE_BEFORE_A_WRITE)
    with _probe(folder, key) as probe:
        try:
            yield _in_each_task(rows, _sizes(spark, [probe], skip_missing=False)).drop("_netab_size")
        except (PySparkException, Py4JJavaError) as error:
            if probe.name in str(error):
                raise _not_shared(spark, folder, key) from None
            raise


def _seen_by_all(spark: SparkSession, files: Sequence[FileInfo]) -> bool:
    """Spark cuts a range into a task for each core, and deals those out to the executors in turn."""
    try:
        seen = _in_each_task(spark.range(MOST_CORES), _sizes(spark, files, skip_missing=True))
        total = seen.selectExpr("sum(_netab_size)").collect()[0][0]
    except AnalysisException:
        return False
    return bool(total == MOST_CORES * sum(file.size for file in files))


def _sizes(spark: SparkSession, files: Sequence[FileInfo], *, skip_missing: bool) -> DataFrame:
    """A row for each file, with its size on the disk of the executor that runs the task."""
    reader = spark.read.format("binaryFile").options(ignoreMissingFiles=skip_missing, ignoreCorruptFiles=skip_missing)
    return reader.load([literal(file.path) for file in files]).selectExpr("length AS _netab_size").coalesce(1)


def _in_each_task(rows: DataFrame, small: DataFrame) -> DataFrame:
    """Their cross join. Without the hint, one task would read `small` for all."""
    return rows.crossJoin(small.hint("shuffle_replicate_nl"))


@contextmanager
def _probe(folder: str, key: str) -> Iterator[FileInfo]:
    """A new file, hidden from other readers, in the folder or the nearest one above it that exists."""
    disk, name, home = Files(), f"netab-probe-{uuid.uuid4().hex}", folder.rstrip("/")
    while "/" in home and not disk.is_folder(home):
        home = home.rpartition("/")[0]
    probe = FileInfo(f"{home}/.{name}/{name}", 1, "")
    try:
        disk.put(probe.path, b"?")
    except OSError as error:
        raise SetupError(f"{key}: cannot write to {folder}: {error.strerror}") from None
    try:
        yield probe
    finally:
        disk.delete(f"{home}/.{name}")


def _configure(spark: SparkSession, settings: dict[str, str]) -> None:
    """A Connect session is the caller's own, and is left alone."""
    if not is_connect(spark):
        for name, value in settings.items():
            spark.conf.set(name, value)


def _not_shared(spark: SparkSession, path: str, key: str) -> SetupError:
    if is_connect(spark):
        return SetupError(f"{key}: the Spark Connect server does not see this machine's {path}. {USE_A_CATALOG}")
    return SetupError(
        f"{key}: {path} is on the driver's own disk, and not every executor sees the same files there. Use a file "
        "system that all reach, such as HDFS or S3, or a folder that is mounted at the same path on every machine"
    )
