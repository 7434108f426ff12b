"""netab's own copy of a Spark session, so that its results do not depend on the caller's settings or change them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession

from netab_spark.spark.quiet import without_logged_errors
from netab_spark.spark.session import is_connect
from netab_spark.spark.settings import ZONE, wanted_settings


@contextmanager
def own_session(spark: SparkSession, timezone: str) -> Iterator[SparkSession]:
    """It has the caller's catalogs, views and functions, and tells the time in the experiment's zone."""
    copied = nullcontext(spark) if is_connect(spark) else _cloned(spark)
    with without_logged_errors(), copied as session, _settled(session, timezone):
        yield session


def adopt(frame: DataFrame, session: Any) -> DataFrame:
    """The caller's DataFrame, with the same plan, in netab's session."""
    if is_connect(session):
        return frame
    package = session._jvm.org.apache.spark.sql
    datasets = package.Dataset if session.version.startswith("3.") else package.classic.Dataset
    return DataFrame(datasets.ofRows(session._jsparkSession, frame._jdf.queryExecution().analyzed()), session)


@contextmanager
def _cloned(spark: Any) -> Iterator[SparkSession]:
    from pyspark import RDD

    # Making a Python session points every RDD's toDF at it.
    to_df, sessions = RDD.toDF, spark._jvm.SparkSession
    # Making a DataFrame in it makes it the one that Python calls active.
    in_python = SparkSession._activeSession
    session = SparkSession(spark.sparkContext, spark._jsparkSession.cloneSession())
    RDD.toDF = to_df  # type: ignore[method-assign]
    theirs = spark._jsparkSession.sessionState().catalogManager()
    catalog, namespace = theirs.currentCatalog().name(), theirs.currentNamespace()
    # Spark parses SQL by the settings of this thread's active session, and a catalog keeps the one that first used it.
    active = sessions.getActiveSession()
    sessions.setActiveSession(session._jsparkSession)
    try:
        # A clone forgets what `USE` has chosen.
        ours = session._jsparkSession.sessionState().catalogManager()
        if {catalog, ours.currentCatalog().name()} != {"spark_catalog"}:
            ours.setCurrentCatalog(catalog)
            # A catalog need not accept its own default by name, as when that is no namespace at all.
            if list(ours.currentNamespace()) != list(namespace):
                ours.setCurrentNamespace(namespace)
        yield session
    finally:
        RDD.toDF, SparkSession._activeSession = to_df, in_python  # type: ignore[method-assign]
        if active.isDefined():
            sessions.setActiveSession(active.get())
        else:
            sessions.clearActiveSession()


@contextmanager
def _settled(spark: SparkSession, timezone: str) -> Iterator[None]:
    """A Connect session cannot be copied with its DataFrames, so there the settings are changed and put back."""
    in_force, before = _keys_in_force(spark), {}
    try:
        for key, value in wanted_settings(in_force, timezone).items():
            # Some are fixed when Spark starts, and serverless Spark allows few.
            with nullcontext() if key == ZONE else suppress(PySparkException):
                previous = spark.conf.get(key) if key in in_force else None
                _assign(spark, key, value)
                before[key] = previous
        yield
    finally:
        for key, value in before.items() if is_connect(spark) else ():
            _assign(spark, key, value)


def _assign(spark: SparkSession, key: str, value: str | None) -> None:
    spark.conf.unset(key) if value is None else spark.conf.set(key, value)


def _keys_in_force(spark: Any) -> set[str]:
    if not is_connect(spark):
        return set(spark._jsparkSession.conf().getAll().keys().mkString("\n").split("\n"))
    with suppress(PySparkException):
        return {row[0] for row in spark.sql("SET").collect()}
    return {ZONE}
