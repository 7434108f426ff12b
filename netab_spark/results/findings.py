"""Which warnings are findings, and call for no action."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from netab_spark.results.schema import ALLOWED_FOR

IGNORE_INTERFERENCE = ("dim", "dim_reg")
_TROUBLES = {
    "interference": IGNORE_INTERFERENCE,
    "effective_sample_size": ("hajek", "ht"),
    "prediction_effect": ("gnn", "amii"),
    "equal_chances": (),
    "effect_changes": (),
}
"""Each is a problem only if one of these estimators gives the verdict."""


def is_finding(health: Mapping[str, Any], primary: str | None) -> bool:
    if health["status"] != "warn":
        return False
    if health["check"] in _TROUBLES:
        return primary not in _TROUBLES[health["check"]]
    return bool(health["code"] == ALLOWED_FOR)
