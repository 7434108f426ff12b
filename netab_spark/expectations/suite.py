"""Expectations from the config, and from suites as Great Expectations saves them."""

from __future__ import annotations

import json
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pyspark.sql import Column

from netab_spark.config.tables import Expectation
from netab_spark.errors import ConfigError, suggest
from netab_spark.io.filesystems import Files
from netab_spark.io.reading.table import Field
from netab_spark.validation.judge import great_expectations

MAX_SUITE_BYTES = 20 * 2**20
SEVERITIES = {"critical": "refuse", "warning": "warn"}
NOTES = {"id", "meta", "notes", "description", "rendered_content", "result_format", "catch_exceptions"}
"""Arguments that describe an expectation or its report, and cannot change whether it is met."""
UNSUPPORTED = ("windows", "batch_id")


@dataclass(frozen=True)
class Case:
    type: str
    arguments: dict[str, Any]
    severity: str
    """`refuse`, `fail`, `warn` or `info`."""
    about: str
    columns: Mapping[Field, Column] = field(default_factory=dict)
    """How the text fields that it names are read."""

    @property
    def expectation(self) -> Any:
        """Great Expectations' own object, which has checked every argument."""
        registry = great_expectations().expectations.registry
        known = registry.list_registered_expectation_implementations()
        if self.type not in known:
            raise ConfigError(f"expectations: unknown type {self.type!r}. {suggest(self.type, known)}")
        kind = registry.get_expectation_impl(self.type)
        for name in self.arguments:
            if name not in kind.__fields__ or name in UNSUPPORTED:
                taken = set(kind.__fields__) - NOTES - set(UNSUPPORTED)
                raise ConfigError(f"expectations: {self.type} does not take `{name}`. {suggest(name, taken)}")
        try:
            return kind(**self.arguments)
        except Exception as error:
            raise ConfigError(f"expectations: {self.about}: {' '.join(str(error).split())[:400]}") from None


def read_cases(entry: Expectation) -> list[Case]:
    if entry.suite is None:
        return [_case(str(entry.type), entry.kwargs, entry.severity)]
    place = entry.suite.removeprefix("file://")
    try:
        content = Files().read(entry.suite, MAX_SUITE_BYTES + 1)
        if len(content) > MAX_SUITE_BYTES:
            raise ValueError(f"it is larger than {MAX_SUITE_BYTES:,} bytes")
        suite = json.loads(content)
        if suite.get("suite_parameters") or suite.get("evaluation_parameters"):
            raise ValueError("`suite_parameters` are not supported; write their values in")
        return [
            _case(each.get("type") or each["expectation_type"], each["kwargs"], entry.severity or each.get("severity"))
            for each in suite["expectations"]
        ]
    except OSError as error:
        raise ConfigError(f"expectations: cannot read the suite {place}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise ConfigError(f"expectations: {place} is not a suite as Great Expectations saves it: {error}") from None


def _case(kind: str, given: Mapping[str, Any], severity: str | None) -> Case:
    arguments = {name: value for name, value in given.items() if name not in NOTES and value is not None}
    severity = severity or arguments.get("severity") or "refuse"
    arguments.pop("severity", None)
    severity = SEVERITIES.get(severity, severity)
    if severity not in ("refuse", "fail", "warn", "info"):
        raise ConfigError(f"expectations: {kind} has the unknown severity {severity!r}")
    short = reprlib.Repr()
    short.maxstring = 100
    about = f"{kind}({', '.join(f'{name}={short.repr(value)}' for name, value in arguments.items())})"
    if "$PARAMETER" in str(arguments):
        raise ConfigError(f"expectations: {about} has a $PARAMETER, which is not supported; write its value in")
    return Case(kind, arguments, severity, about)
