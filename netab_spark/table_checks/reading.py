"""Cells that netab reads in one way, and that may have been meant in another."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from pyspark.sql import functions as F
from pyspark.sql import types as T

from netab_spark.config.tables import key_of
from netab_spark.errors import InputError
from netab_spark.io.frames import count_if, spark_errors, summarize
from netab_spark.io.reading.days import EPOCH, read_days
from netab_spark.io.reading.table import Table
from netab_spark.io.sources.base import Source
from netab_spark.table_checks.context import WithTables
from netab_spark.validation.contracts import Health


def check(context: WithTables) -> Iterator[Health]:
    experiment = context.inputs.experiment
    for name in (*context.facts, "triggers"):
        if name in experiment.tables and context.config.timezone != "UTC":
            # A timestamp that cannot be read is no fault, while nothing uses it.
            with suppress(InputError), spark_errors():
                yield from _utc_dates(experiment.tables[name], context)
    doubts = {source.name: source.doubts for source in experiment.tables.found}
    for name, columns in (doubts | {"covariates": experiment.covariates.doubts}).items():
        if columns:
            shown = "; ".join(
                f"column {column!r} has {', '.join(map(repr, words))}" for column, words in columns.items()
            )
            detail = (
                f"{shown}, beside cells that are truly blank, and both are read as blank. If that is a value, such as "
                f"North America, list the words that do mean blank in {key_of(name)}.null_words; `[]` lists none."
            )
            yield Health(f"{name}.null_words", "warn", len(columns), detail)


def _utc_dates(source: Source, context: WithTables) -> Iterator[Health]:
    zone, date = context.config.timezone, context.analysis.date
    table = source.open((), date)
    times = [
        each.name for each in table.frame.schema if isinstance(each.dataType, T.TimestampType | T.TimestampNTZType)
    ]
    if not table.has("date") or not (table.has("timestamp") or times):
        return
    days, clock = source.days(table, zone), table.own_name("timestamp") if table.has("timestamp") else times[-1]
    if days.field != table.field("date") or clock == table.own_name("date"):
        return
    today = table.where(days.between(date, date))
    by_clock: Table = replace(today, spec=today.spec.model_copy(update={"columns": {"timestamp": clock}}))
    utc, local = (F.unix_date(read_days(by_clock, each, lambda _: None).key) for each in ("UTC", zone))
    number = (date - EPOCH).days
    found = summarize(today.frame, rows=F.count(utc), utc=count_if(utc == number), moved=count_if(local != number))
    if found["moved"] and found["utc"] >= 0.99 * found["rows"]:
        detail = (
            f"The column {table.own_name('date')!r} is the UTC day of {clock!r}, but the experiment is in {zone}, "
            f"where {found['moved'] / found['rows']:.0%} of the rows of {date} fall on another day. To go by the time, "
            f"set {key_of(source.name)}.columns to {{timestamp: {clock}}}, without `date`; or set timezone to UTC."
        )
        yield Health(f"{source.name}.utc_dates", "warn", found["moved"] / found["rows"], detail)
