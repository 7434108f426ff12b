"""DataFrame helpers that behave the same on Spark 3.5, Spark 4 and Spark Connect."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import pyarrow as pa
from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_schema

from netab_spark.errors import InputError
from netab_spark.io.reading import size_limits
from netab_spark.spark.packages import missing_package
from netab_spark.spark.quiet import without_logged_errors
from netab_spark.spark.session import is_connect

SAMPLE_BUCKETS = 2**30
_MARKED = re.compile(r"netab<<(.*?)>>netab", re.DOTALL)
_PAST_LIMIT = re.compile(
    r"Length of parsed input \(\d+\) exceeds|TextParsingException: java.lang.ArrayIndexOutOfBounds|MALFORMED_CSV_RECORD"
)
_DATA_ERRORS = re.compile(
    r"(\[(?:FAILED_READ_FILE|CANNOT_READ_FILE|DIVIDE_BY_ZERO|CAST_INVALID_INPUT|CAST_OVERFLOW|ARITHMETIC_OVERFLOW"
    r"|CANNOT_PARSE_TIMESTAMP|INVALID_ARRAY_INDEX|MALFORMED_RECORD|INVALID_PARTITION_VALUE|NUMERIC_VALUE_OUT|PARQUET_TYPE|INVALID_PARAMETER_VALUE)[^\n]*"
    r"|Parquet column cannot be converted[^\n]*|Encountered error while reading file[^\n]*"
    r"|(?<=SparkFileNotFoundException: )[^\n]*)"
)
_NO_LOCAL_FILE = re.compile(r"file:/.* does not exist")
_STORAGE_ERRORS = re.compile(r"(UnknownStore|AccessDenied|NoAuthWithAWS|AccessControl)Exception: [^\n]*")


def quote(name: str) -> str:
    """An identifier for SQL, whatever it contains."""
    return "`" + name.replace("`", "``") + "`"


def without_collation(cell: str, kind: T.DataType | None) -> str:
    """SQL for the same text, to be compared byte by byte."""
    is_collated = isinstance(kind, T.StringType) and kind != T.StringType()
    return f"cast({cell} AS string COLLATE UTF8_BINARY)" if is_collated else cell


def quote_table(name: str) -> str:
    """`db.name` with each part quoted. Parts that are in backticks already may contain dots."""
    parts = re.findall(r"`((?:[^`]|``)+)`(?=\.|$)|([^.]+)", name)
    return ".".join(quote(quoted.replace("``", "`") or plain) for quoted, plain in parts)


def refresh(spark: SparkSession, table: str) -> None:
    """Spark remembers a table's files for as long as the session lives. Serverless Spark does not, and forbids this."""
    try:
        spark.catalog.refreshTable(table)
    except PySparkException as error:
        if not (is_connect(spark) and "NOT_SUPPORTED" in str(error)):
            raise


def refresh_path(spark: SparkSession, path: str) -> None:
    """Or a DataFrame of the same files that the caller has cached would stand in for them."""
    with suppress(PySparkException):
        spark.catalog.refreshByPath(path)


def refuse(*message: Column | str) -> Column:
    """An expression that stops the job; `spark_errors` turns that into an InputError."""
    parts = [F.lit(part) if isinstance(part, str) else F.coalesce(part, F.lit("")) for part in message]
    return F.raise_error(F.concat(F.lit("netab<<"), *parts, F.lit(">>netab")))


def text_sql(text: str) -> str:
    """A literal for SQL, whatever the text contains."""
    return f"'{text}'" if re.fullmatch(r"[\w /#<>()]*", text) else f"string(X'{text.encode().hex()}')"


def refuse_sql(message: str, example: str = "''") -> str:
    """`refuse` as SQL; `example` is SQL too."""
    return f"raise_error(concat('netab<<', {text_sql(message)}, {example}, '>>netab'))"


@contextmanager
def spark_errors() -> Iterator[None]:
    """Turn the failures of Spark jobs that the data caused into InputErrors."""
    try:
        with without_logged_errors():
            yield
    except (PySparkException, Py4JJavaError) as error:
        if refusal := marked_refusal(str(error)) or missing_package(str(error)):
            raise refusal from None
        if found := _STORAGE_ERRORS.search(str(error)):
            raise InputError(f"Spark could not use the storage: {found[0][:600]}") from None
        if found := _DATA_ERRORS.search(str(error)):
            hint = " On a cluster, every executor must see a local path." * bool(_NO_LOCAL_FILE.search(found[1]))
            cause = found[1][:600] + hint
            raise InputError(f"Spark could not read a table or evaluate the config's SQL: {cause}") from None
        raise


def marked_refusal(message: str) -> InputError | None:
    """The error that `refuse`, or a limit on CSV files, put in a message of Spark's."""
    if found := _PAST_LIMIT.search(message):
        file = re.search(r"while reading file (\S+?)\.?\s", message)
        cause = size_limits.LONG_LINE if found[0].startswith("Length") else size_limits.MANY_COLUMNS
        return InputError(f"{file[1] if file else 'A CSV file'}: {cause}")
    found = _MARKED.search(message)
    return found and InputError(found[1][:600])


def analyzed_plan(frame: Any) -> str:
    """The plan with the casts that Spark has added, as text."""
    if hasattr(type(frame), "_explain_string"):
        return str(frame._explain_string(extended=True)).partition("== Analyzed Logical Plan ==")[2]
    return str(frame._jdf.queryExecution().analyzed().toString())


def same_id_type(left: DataFrame, right: DataFrame, key: str) -> tuple[DataFrame, DataFrame]:
    """Integer ids meet text ids as text, so that 7 matches "7" and not "007"."""
    if left.schema[key].dataType == right.schema[key].dataType:
        return left, right
    return left.withColumn(key, F.col(key).cast("string")), right.withColumn(key, F.col(key).cast("string"))


def join_ids(left: DataFrame, right: DataFrame, key: str, how: str) -> DataFrame:
    left, right = same_id_type(left, right, key)
    return left.join(right, key, how)


def sampled(units: DataFrame, share: float, seed: int = 0, key: str = "unit_id") -> DataFrame:
    """About this share of the ids, by a hash that neither row order nor the ids' stored type can change."""
    if share >= 1:
        return units
    return units.where(
        F.pmod(F.xxhash64(F.col(key).cast("string"), F.lit(seed)), F.lit(SAMPLE_BUCKETS)) < share * SAMPLE_BUCKETS
    )


def index_in(choices: Sequence[str], text: Column) -> Column:
    """The place of a text among the choices, from 0; null if it is not one."""
    places = F.create_map(*(F.lit(item) for index, choice in enumerate(choices) for item in (choice, index)))
    return F.try_element_at(places, text)


def count_if(condition: Column) -> Column:
    return F.count(F.when(condition, True))


def summarize(frame: DataFrame, **aggregates: Column) -> dict[str, Any]:
    """Aggregates of a whole frame; a sum of nothing is 0."""
    row = frame.agg(*(aggregate.alias(name) for name, aggregate in aggregates.items())).collect()[0]
    return {name: 0 if value is None else value for name, value in row.asDict().items()}


def examples(frame: DataFrame, text: Column) -> str:
    """A few offending values for an error message."""
    rows = frame.select(text.cast("string").alias("text")).distinct().orderBy("text").limit(3).collect()
    return ", ".join(repr(row.text and row.text[:120]) for row in rows)


def to_arrow(frame: Any) -> pa.Table:
    if hasattr(type(frame), "toArrow"):
        return frame.toArrow()
    if hasattr(type(frame), "_collect_as_arrow") and (batches := frame._collect_as_arrow()):
        return pa.Table.from_batches(batches)
    rows = frame.collect()
    return pa.table({name: [row[index] for row in rows] for index, name in enumerate(frame.columns)})


def from_arrow(spark: SparkSession, table: pa.Table) -> DataFrame:
    """A time that names no zone stays without one, as in a Parquet file."""
    schema = from_arrow_schema(table.schema, prefer_timestamp_ntz=True)
    if not spark.version.startswith("3."):
        return spark.createDataFrame(table, schema)  # type: ignore[call-overload, unused-ignore]
    rows = zip(*(column.to_pylist() for column in table.columns), strict=True)
    return spark.createDataFrame(list(rows), schema)
