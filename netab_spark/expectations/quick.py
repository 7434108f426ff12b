"""Common expectations as one aggregate each, so that they share a pass. Tests hold them equal to the engine's."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from typing import Any

from pyspark.sql import Column
from pyspark.sql import functions as F

from netab_spark.expectations.suite import Case
from netab_spark.expectations.typed import NUMERIC
from netab_spark.io.reading.table import Table

BOUNDS = ("min_value", "max_value", "strict_min", "strict_max")
AGGREGATES = {"min": F.min, "max": F.max, "mean": F.avg, "sum": F.sum}


def quick_measure(table: Table, case: Case) -> tuple[Column, dict[str, Any]] | None:
    """An aggregate and the bounds that it must be within; None if the case has no quick path."""
    expectation = case.expectation
    bounds = {name: getattr(expectation, name, None) for name in BOUNDS}
    numbers = all(isinstance(bound, int | float | None) for bound in bounds.values())
    if not case.arguments.keys() <= {"column", "mostly", "value_set", "regex", *BOUNDS} or not numbers:
        return None
    if case.type == "expect_table_row_count_to_be_between":
        return F.count("*"), bounds
    unmapped = table.unmapped
    if not unmapped.has(name := case.arguments.get("column", "")):
        return None
    cell = case.columns.get(unmapped.field(name), unmapped.raw(name))
    kind = table.frame.select(cell).dtypes[0][1]
    short, numeric = case.type.removeprefix("expect_column_").removesuffix("_to_be_between"), NUMERIC.fullmatch(kind)
    if short == "unique_value_count":
        return F.count_distinct(cell), bounds
    if short in AGGREGATES and numeric:
        return AGGREGATES[short](cell), bounds
    if short == "values" and numeric:
        met = _between(cell, **bounds)
    elif short == "values_to_be_in_set" and (numeric or kind == "string"):
        met = _in_set(cell, kind, case.arguments["value_set"])
    elif short == "values_to_match_regex" and kind == "string":
        met = cell.rlike(expectation.regex)
    elif short == "values_to_not_be_null":
        met = cell.isNotNull()
    else:
        return None
    # Only the test for nulls counts null cells, and no cells at all is a pass.
    return F.coalesce(F.avg(met.cast("double")), F.lit(1.0)), {"min_value": expectation.mostly}


def _between(cell: Column, min_value: Any, max_value: Any, strict_min: Any, strict_max: Any) -> Column:
    met = F.when(cell.isNotNull(), True)
    if min_value is not None:
        met &= cell > min_value if strict_min else cell >= min_value
    if max_value is not None:
        met &= cell < max_value if strict_max else cell <= max_value
    return met


def _in_set(cell: Column, kind: str, values: Sequence[Any]) -> Column:
    """The set goes to Spark as one literal, since sending its items one by one takes seconds."""
    if kind != "string":
        whole = kind not in ("float", "double") and all(isinstance(value, int | str) for value in values)
        kind = "decimal(38, 0)" if whole and kind.endswith((",0)", "int")) else "double"
        values = [value for value in values if isinstance(value, int | float) and math.isfinite(value)]
    items = F.from_json(F.lit(json.dumps([value for value in values if value is not None])), f"array<{kind}>")
    return F.when(cell.isNotNull(), F.array_contains(items, cell.cast(kind)))
