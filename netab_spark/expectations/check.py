"""Judges a table by the user's expectations. The common ones share one pass; the rest go to Great Expectations' own
Spark engine."""

from __future__ import annotations

import math
from collections.abc import Sequence

from pyspark.sql import functions as F

from netab_spark.config.tables import Expectation
from netab_spark.errors import ConfigError, InputError
from netab_spark.expectations.quick import quick_measure
from netab_spark.expectations.suite import Case, read_cases
from netab_spark.expectations.typed import typed_for
from netab_spark.io.frames import marked_refusal, summarize
from netab_spark.io.reading.table import Table
from netab_spark.validation.contracts import Health
from netab_spark.validation.judge import validate_numbers, validate_spark

Judgement = tuple[bool, float | None]
"""Whether it was met, and the share of rows that meet it or else the value observed."""


def check_expectations(table: Table, expectations: Sequence[Expectation]) -> list[Health]:
    cases = typed_for(table, [case for each in expectations for case in read_cases(each)])
    outcomes = quick_outcomes(table, cases)
    health, refusals = [], []
    for index, case in enumerate(cases):
        met, value = outcomes[index] if index in outcomes else engine_outcome(table, case)
        what = "share of rows that meet it" if "mostly" in type(case.expectation).__fields__ else "observed"
        detail = (
            f"{case.about}, " + ("met" if met else "not met")
            if value is None
            else f"{case.about}, {what}: {value:,.10g}"
        )
        if not met and case.severity == "refuse":
            refusals.append(f"{table.name}: {detail}")
        if not met and case.severity == "info":
            detail += "; not met, for information"
        status = "pass" if met or case.severity == "info" else case.severity
        health.append(Health(f"{table.name}.{case.type}", status, value, detail))
    if refusals:
        raise InputError("\n".join(refusals))
    return health


def quick_outcomes(table: Table, cases: Sequence[Case]) -> dict[int, Judgement]:
    """By the number of the case, for those that have a quick path."""
    quick = {index: found for index, case in enumerate(cases) if (found := quick_measure(table, case))}
    if not quick:
        return {}
    # Inside a struct, the mean of no rows stays null and does not become 0.
    row = F.struct(*(measure.cast("double").alias(f"m{index}") for index, (measure, _) in quick.items()))
    values = [_finite(value) for value in summarize(table.frame, row=row)["row"]]
    met = validate_numbers(values, [bounds for _, bounds in quick.values()])
    return dict(zip(quick, zip(met, values, strict=True), strict=True))


def engine_outcome(table: Table, case: Case) -> Judgement:
    try:
        result = validate_spark(table.frame.select(*table.visible(case.columns)), case.expectation)
    except Exception as error:
        cause = " ".join(str(error).split())
        raise marked_refusal(cause) or ConfigError(
            f"expectations: Great Expectations could not run {case.about} on {table.name}: {cause[:400]}"
        ) from None
    found = result.result
    if "unexpected_count" in found:
        return bool(result.success), 1 - (found.get("unexpected_percent") or 0) / 100
    return bool(result.success), _finite(found.get("observed_value"))


def _finite(value: object) -> float | None:
    return float(value) if isinstance(value, int | float) and math.isfinite(value) else None
