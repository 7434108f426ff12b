"""Whether a later phase of an exposure log stands for the units of the earlier ones.

It has only the units that it sees. A log of first exposures never shows a unit again, so there it has only latecomers.
They may speak for everyone once they are the majority, as where each day brings new users.
"""

from __future__ import annotations

from collections.abc import Iterator

from netab_spark.table_checks.context import WithTables
from netab_spark.validation.contracts import Health

FEW_RETURNED = 0.2
"""Of the phase's units."""


def check(context: WithTables) -> Iterator[Health]:
    log, date = context.inputs.experiment.dated, context.analysis.date
    if log is None or log.since is None:
        return
    units, (returned, left_out) = log.units_by(date), log.returned_by(date)
    share = returned / max(units, 1)
    detail = (
        f"Of this phase's {units:,} units, {returned:,} were in an earlier one. {left_out:,} have not been seen again."
    )
    if share >= FEW_RETURNED or left_out <= units:
        yield Health("returning_units", "pass", share, detail)
        return
    cure = (
        " So it is about latecomers, and a launch waits until they are the majority. If the log has only first "
        "exposures, log each one; or give each unit's arm in this phase, in a table with a `from_date`."
    )
    why = "the log shows few of the earlier units in this phase"
    yield Health("returning_units", "warn", share, detail + cure, bears_on=(*context.config.metrics,), holds_back=why)
