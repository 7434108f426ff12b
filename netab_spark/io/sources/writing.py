"""Steps that the writers of catalog tables share."""

from __future__ import annotations

import datetime as dt
import logging
import random
import re
import time
from collections.abc import Callable, Mapping

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from netab_spark.errors import InputError
from netab_spark.io.frames import quote

log = logging.getLogger(__name__)

Part = Mapping[str, str | dt.date]
"""Partition columns, each with one value."""

ATTEMPTS = 6
_RACES = re.compile(
    r"Concurrent\w+Exception|(Protocol|Metadata)ChangedException|DELTA_CONCURRENT|DELTA_(PROTOCOL|METADATA)_CHANGED"
    r"|CommitFailedException|AlreadyExistsException|ALREADY_EXISTS?\b|DELTA_CREATE_TABLE_WITH_NON_EMPTY"
    r"|Found conflicting|DELTA_TABLE_NOT_FOUND"
)


def sql_value(value: str | dt.date) -> str:
    """A literal, for the clauses in which Spark takes no expression."""
    if isinstance(value, dt.date):
        return f"DATE '{value}'"
    return "'" + value.replace("\\", "\\\\").replace("'", "\\'").replace("${", "$\\{") + "'"


def equalities(part: Part) -> list[str]:
    return [f"{quote(name)} = {sql_value(value)}" for name, value in part.items()]


def with_part(rows: DataFrame, part: Part) -> DataFrame:
    return rows.selectExpr("*", *(f"{sql_value(value)} AS {quote(name)}" for name, value in part.items()))


def create_table(spark: SparkSession, table: str, rows: DataFrame, part: Part, using: str, more: str = "") -> None:
    """An empty table for these rows, partitioned by the columns of `part`, unless one is there."""
    columns = ", ".join(
        f"{quote(field.name)} {field.dataType.simpleString()}" for field in with_part(rows, part).schema
    )
    partitions = f"PARTITIONED BY ({', '.join(map(quote, part))})" if part else ""
    spark.sql(f"CREATE TABLE IF NOT EXISTS {table} ({columns}) USING {using} {partitions} {more}")


def add_columns(spark: SparkSession, table: str, rows: DataFrame) -> None:
    """Give a table the columns of these rows that it lacks."""
    own = {name.lower() for name in spark.table(table).columns}
    new = [f"{quote(field.name)} {field.dataType.simpleString()}" for field in rows.schema if field.name not in own]
    if new:
        spark.sql(f"ALTER TABLE {table} ADD COLUMNS ({', '.join(new)})")


def fitted(rows: DataFrame, schema: T.StructType) -> DataFrame | None:
    """The rows in a table's columns, with null in those that they lack; None if the table cannot hold them."""
    given = {field.name.lower(): field for field in rows.schema}
    own = {field.name.lower(): field.dataType for field in schema}
    if not all(name in own and _holds(own[name], field.dataType) for name, field in given.items()):
        return None

    def cell(field: T.StructField) -> str:
        source = given.get(field.name.lower())
        return f"cast({quote(source.name) if source else 'NULL'} AS {field.dataType.simpleString()})"

    return rows.select(*(F.expr(cell(field)).alias(field.name) for field in schema))


def must_fit(rows: DataFrame, schema: T.StructType, what: str) -> DataFrame:
    found = fitted(rows, schema)
    if found is None:
        raise InputError(
            f"{what} has the columns {schema.simpleString()}, which cannot hold {rows.schema.simpleString()}"
        )
    return found


def _holds(column: T.DataType, value: T.DataType) -> bool:
    is_text = isinstance(column, T.StringType) and isinstance(value, T.AtomicType)
    is_wider = isinstance(column, T.LongType) and isinstance(value, T.IntegralType)
    return is_text or is_wider or column.simpleString() == value.simpleString()


def retrying(commit: Callable[[], object]) -> None:
    """Try again when another writer got there first."""
    for attempt in range(1, ATTEMPTS + 1):
        try:
            commit()
            return
        except (PySparkException, Py4JJavaError) as error:
            if attempt == ATTEMPTS or not _RACES.search(str(error)):
                raise
            log.info("another job wrote to the table first; trying again")
            time.sleep(random.uniform(0, attempt))
