"""Which warnings are findings, and call for no action."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from netab_spark.results.schema import ALLOWED_FOR

IGNORE_INTERFERENCE = ("dim", "dim_reg")
SEGMENTS_DIFFER, EFFECT_CHANGES = "segments_differ", "effect_changes"
"""The report tells of these in sentences of their own."""
OUTSIDERS = ("outside_share", "unknown_rows", "unknown_units", "dangling")
"""These all come from ids that are not in the population."""
_TROUBLES = {
    "interference": IGNORE_INTERFERENCE,
    "effective_sample_size": ("hajek", "ht"),
    "prediction_effect": ("gnn", "amii"),
    "equal_chances": (),
    EFFECT_CHANGES: (),
    SEGMENTS_DIFFER: (),
}
"""Each is a problem only if one of these estimators gives the verdict."""


def is_finding(health: Mapping[str, Any], primary: str | None) -> bool:
    if health["status"] != "warn":
        return False
    if health["check"] in _TROUBLES:
        return primary not in _TROUBLES[health["check"]]
    return bool(health["code"] == ALLOWED_FOR)
