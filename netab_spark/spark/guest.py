"""netab's own copy of a Spark session, so that its results do not depend on the caller's settings or change them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession

from netab_spark.spark.session import is_connect


@contextmanager
def own_session(spark: SparkSession, timezone: str) -> Iterator[SparkSession]:
    """It has the caller's catalogs, views and functions, and tells the time in the experiment's zone."""
    settings = {
        "spark.sql.session.timeZone": timezone,
        "spark.sql.timestampType": "TIMESTAMP_LTZ",
        "spark.sql.legacy.parquet.nanosAsLong": "true",
        "spark.sql.execution.arrow.maxRecordsPerBatch": "16384",
        # Or a cell could be refused in a row that an earlier filter drops, such as a CSV file's header.
        "spark.sql.subexpressionElimination.skipForShortcutExpr": "true",
    }
    with (_borrowed if is_connect(spark) else _cloned)(spark, settings) as session:
        yield session


def adopt(frame: DataFrame, session: Any) -> DataFrame:
    """The caller's DataFrame, with the same plan, in netab's session."""
    if is_connect(session):
        return frame
    package = session._jvm.org.apache.spark.sql
    datasets = package.Dataset if session.version.startswith("3.") else package.classic.Dataset
    return DataFrame(datasets.ofRows(session._jsparkSession, frame._jdf.queryExecution().analyzed()), session)


@contextmanager
def _cloned(spark: Any, settings: Mapping[str, str]) -> Iterator[SparkSession]:
    from pyspark import RDD

    # Making a Python session points every RDD's toDF at it.
    to_df, sessions = RDD.toDF, spark._jvm.SparkSession
    # Making a DataFrame in it makes it the one that Python calls active.
    in_python = SparkSession._activeSession
    session = SparkSession(spark.sparkContext, spark._jsparkSession.cloneSession())
    RDD.toDF = to_df  # type: ignore[method-assign]
    for key, value in settings.items():
        session.conf.set(key, value)
    # Spark parses SQL by the settings of this thread's active session.
    active = sessions.getActiveSession()
    sessions.setActiveSession(session._jsparkSession)
    try:
        yield session
    finally:
        RDD.toDF, SparkSession._activeSession = to_df, in_python  # type: ignore[method-assign]
        if active.isDefined():
            sessions.setActiveSession(active.get())
        else:
            sessions.clearActiveSession()


@contextmanager
def _borrowed(spark: SparkSession, settings: Mapping[str, str]) -> Iterator[SparkSession]:
    """A Connect session cannot be copied with its DataFrames, so its settings are changed and put back."""
    before = {}
    try:
        for key, value in settings.items():
            # Serverless Spark allows few settings. Without the others, netab refuses some tables and misreads none.
            with nullcontext() if key == "spark.sql.session.timeZone" else suppress(PySparkException):
                previous = str(spark.conf.get(key))
                spark.conf.set(key, value)
                before[key] = previous
        yield spark
    finally:
        for key, value in before.items():
            spark.conf.set(key, value)
