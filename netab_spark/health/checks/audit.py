"""What the audit of the running totals found."""

from __future__ import annotations

from collections.abc import Iterator

from netab_spark.health.scene import Scene
from netab_spark.tables.contracts.rules import Health


def check(scene: Scene) -> Iterator[Health]:
    audit = scene.inputs.totals.sums.table.audit if scene.inputs.totals else None
    if audit and audit.agreed:
        yield Health("store_audit", "pass", 0, f"{audit.day} was summed again, and agrees with the store.")
    elif audit:
        detail = (
            f"The outcomes of {audit.day} are not those that were stored, although the table's metadata shows no "
            "change. All days were summed again. Score the days since then again, if they matter."
        )
        yield Health("store_audit", "warn", 1, detail)
