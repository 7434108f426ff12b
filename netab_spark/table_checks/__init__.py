"""The health checks that need the tables' rows, days or history, and may start Spark jobs to look."""

from __future__ import annotations

from netab_spark.table_checks import (
    arm_rows,
    broken_days,
    drift,
    expected,
    layer_overlap,
    reading,
    returning_units,
    stale_predictions,
    store_audit,
)
from netab_spark.table_checks.context import WithTables
from netab_spark.validation.contracts import Health

CHECKS = (
    arm_rows,
    store_audit,
    broken_days,
    drift,
    expected,
    layer_overlap,
    reading,
    returning_units,
    stale_predictions,
)


def check_tables(context: WithTables) -> list[Health]:
    return [row for module in CHECKS if context.analysis.is_scored for row in module.check(context)]
