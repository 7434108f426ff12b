"""Fits expectations to a table's typed frame: its own column names, and values of its columns' types."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any
from zoneinfo import ZoneInfo

from netab_spark.dates import parse_date
from netab_spark.errors import ConfigError
from netab_spark.expectations.suite import Case
from netab_spark.io.reading.cells import FALSE, TRUE
from netab_spark.io.reading.column_types import ColumnType
from netab_spark.io.reading.table import Field, Table

_ABOUT_TEXT = re.compile("regex|like_pattern|lengths|strftime|parseable|json_schema")
_ABOUT_SIZE = re.compile("column_(values|min|max|mean|median|sum|stdev)_to_be_between")
NUMERIC = re.compile(r"tinyint|smallint|int|bigint|float|double|decimal.*")


def typed_for(table: Table, cases: Sequence[Case]) -> list[Case]:
    named = [_with_own_names(table, case) for case in cases]
    fields = [table.named_in(str({**case.arguments, "value_set": None})) for case in named]
    kinds = {field: best for field, (best, *_) in table.kinds({field for each in fields for field in each}).items()}
    return [
        _typed(table, case, {field: kinds[field] for field in own if field in kinds})
        for case, own in zip(named, fields, strict=True)
    ]


def _with_own_names(table: Table, case: Case) -> Case:
    def own(name: Any) -> Any:
        missing_is_the_point = case.type == "expect_column_to_exist" and not table.has(str(name))
        return name if missing_is_the_point else table.own_name(str(name)).strip()

    arguments = dict(case.arguments)
    arguments |= {key: own(arguments[key]) for key in ("column", "column_A", "column_B") if key in arguments}
    if isinstance(arguments.get("column_list"), list) and "table_columns" not in case.type:
        arguments["column_list"] = list(map(own, arguments["column_list"]))
    return replace(case, arguments=arguments)


def _typed(table: Table, case: Case, kinds: Mapping[Field, ColumnType]) -> Case:
    columns = {field: table.read(field, kind) for field, kind in kinds.items()}
    unmapped = table.unmapped
    if not unmapped.has(name := case.arguments.get("column", "")):
        return replace(case, columns=columns)
    field, arguments = unmapped.field(name), dict(case.arguments)
    kind = kinds[field].value if field in kinds else unmapped.kind(name).simpleString()
    bounds = {key: arguments[key] for key in ("min_value", "max_value") if key in arguments}
    if field in kinds and _ABOUT_TEXT.search(case.type):
        columns[field] = table.read(field, ColumnType.TEXT)
    elif _ABOUT_SIZE.search(case.type) and all(isinstance(bound, int | float) for bound in bounds.values()):
        if kind in ("string", "boolean"):
            columns[field] = unmapped.number(name)
    elif _ABOUT_SIZE.search(case.type) and kind in ("date", "timestamp", "timestamp_ntz"):
        zone = ZoneInfo(table.zone)
        cell = columns.get(field, unmapped.raw(name))
        # Spark takes a Python time with no zone for the host's, and hands a zoned one back in the host's.
        in_rows = "_values_" in case.type
        columns[field] = cell if kind == "date" else cell.cast("timestamp" if in_rows else "timestamp_ntz")
        arguments |= {key: _moment(case, bound, kind, zone, zoned=in_rows) for key, bound in bounds.items()}
    if isinstance(arguments.get("value_set"), list):
        arguments["value_set"] = [_as_cell(value, kind) for value in arguments["value_set"]]
    return replace(case, arguments=arguments, columns=columns)


def _moment(case: Case, bound: Any, kind: str, zone: ZoneInfo, *, zoned: bool) -> dt.date:
    try:
        moment = dt.datetime.fromisoformat(str(bound).replace("Z", "+00:00"))
    except ValueError:
        raise ConfigError(f"expectations: {case.about}: {bound!r} is not a date; write 2026-03-01") from None
    moment = moment.astimezone(zone) if moment.tzinfo else moment.replace(tzinfo=zone)
    return moment.date() if kind == "date" else moment if zoned else moment.replace(tzinfo=None)


def _as_cell(value: Any, kind: str) -> Any:
    """A config's values are all text. One that the column's type cannot hold stays, and matches nothing."""
    text = str(value)
    with suppress(ValueError, TypeError):
        if value is not None and kind == "string":
            return text
        if NUMERIC.fullmatch(kind):
            return int(text) if re.fullmatch(r"-?\d+", text) else float(value)
        if kind == "boolean" and text.lower() in (*TRUE, *FALSE, "0", "1"):
            return text.lower() in (*TRUE, "1")
        if kind == "date":
            return parse_date(text)
    return value
