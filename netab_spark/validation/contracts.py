"""Table contracts. The evidence is gathered as the tables are read, and Great Expectations judges it."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib.resources import files
from typing import Any

from netab_spark.config.tables import OWN_TABLES
from netab_spark.errors import InputError
from netab_spark.validation.judge import validate_numbers


@dataclass(frozen=True)
class Health:
    check: str
    status: str
    """`pass`, `warn` or `fail`."""
    value: float | None
    detail: str
    metric: str | None = None
    """The one metric that the check is about, if any."""
    segment: str | None = None
    """The one segment that it is about, if any. A failure then withholds no verdict on another."""
    bears_on: tuple[str, ...] | None = None
    """The metrics that are made from what it checks, if not all are. Unless one decides, a failure withholds only
    those."""
    holds_back: str | None = None
    """For a warning: why those metrics cannot be `better` or `safe`."""
    code: str | None = None
    """Which of the check's findings it is, where a program must tell them apart."""

    @property
    def record(self) -> dict[str, Any]:
        """What is published."""
        names = ("check", "status", "value", "detail", "metric", "segment", "code")
        return {name: getattr(self, name) for name in names}


@dataclass(frozen=True)
class Bound:
    """Bounds on one number of evidence. Out of bounds, `severity` is `refuse`, `fail` or `warn`."""

    measure: str
    about: str
    min_value: float | None = None
    max_value: float | None = None
    severity: str = "refuse"


@cache
def contract(table: str) -> dict[str, Any]:
    name = table if table in OWN_TABLES else "outcomes"
    return dict(json.loads(files("netab_schemas").joinpath(f"{name}.json").read_text(encoding="utf-8")))


@lru_cache(maxsize=256)
def _judge(cases: tuple[tuple[Bound, float | None], ...]) -> list[bool]:
    """Experiments and days that share a table share its evidence."""
    bounds = [{"min_value": rule.min_value, "max_value": rule.max_value} for rule, _ in cases]
    return validate_numbers([value for _, value in cases], bounds)


def enforce(
    table: str,
    evidence: Mapping[str, float | None],
    explain: Mapping[str, Callable[[], str]] | None = None,
) -> list[Health]:
    """Judge evidence by the table's contract. `explain` fetches examples of a breach."""
    rules = [Bound(**rule) for rule in contract(table)["expectations"] if rule["measure"] in evidence]
    health, refusals = [], []
    for rule, met in zip(rules, _judge(tuple((rule, evidence[rule.measure]) for rule in rules)), strict=True):
        value = evidence[rule.measure]
        detail = f"{rule.about}: " + ("nothing to measure" if value is None else f"{value:,.10g}")
        if not met and explain and rule.measure in explain:
            detail += f"; {explain[rule.measure]()}"
        if not met and rule.severity == "refuse":
            refusals.append(f"{table}: {detail}")
        status = "pass" if met else rule.severity
        health.append(Health(f"{table}.{rule.measure}", status, None if value is None else float(value), detail))
    if refusals:
        raise InputError("\n".join(refusals))
    return health
