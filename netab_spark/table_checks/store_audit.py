"""What the audit of the running totals found."""

from __future__ import annotations

from collections.abc import Iterator

from netab_spark.table_checks.context import WithTables
from netab_spark.validation.contracts import Health


def check(context: WithTables) -> Iterator[Health]:
    audits = {name: audit for name, facts in context.facts.items() if (audit := facts.sums.known.audit)}
    if findings := [f"{audit.finding} in {name}" for name, audit in audits.items() if audit.finding]:
        detail = (
            f"The audit found {' and '.join(findings)}, although no metadata shows a change. "
            "All days were summed again. Score the earlier days again, if they matter."
        )
        yield Health("store_audit", "warn", len(findings), detail)
    elif audits:
        days = " and ".join(f"{name} on {audit.day}" for name, audit in audits.items())
        yield Health("store_audit", "pass", 0, f"The rows of {days} were read again. They and the stored totals agree.")
