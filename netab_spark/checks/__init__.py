"""The health checks that are functions of the aggregates. Each module has:

- `check(aggregates)`, which yields its rows. One that is about only some metrics lists them in `bears_on`;
- `sums(analysis)`, if it reads sums of its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from types import ModuleType

from netab_spark.aggregate.aggregates import Aggregates
from netab_spark.aggregate.analysis import Analysis
from netab_spark.checks import (
    allocation,
    balance,
    by_unit,
    entry_timing,
    interference,
    newcomer_srm,
    pre_period,
    prediction_quality,
    rule_changed,
    spread,
    trigger_balance,
    weights,
)
from netab_spark.inference.terms import Products
from netab_spark.validation.contracts import Health

CHECKS = (
    balance,
    by_unit,
    entry_timing,
    allocation,
    interference,
    newcomer_srm,
    pre_period,
    prediction_quality,
    rule_changed,
    spread,
    trigger_balance,
    weights,
)
IN_BURN_IN = (allocation, rule_changed)


def _due(analysis: Analysis) -> Sequence[ModuleType]:
    return CHECKS if analysis.is_scored else IN_BURN_IN


def sums_for_checks(analysis: Analysis) -> list[Products]:
    return [block for module in _due(analysis) if hasattr(module, "sums") for block in module.sums(analysis)]


def run_checks(aggregates: Aggregates) -> list[Health]:
    return [row for module in _due(aggregates.analysis) for row in module.check(aggregates)]
