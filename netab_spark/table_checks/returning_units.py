"""Whether a later phase of an exposure log stands for the units of the earlier ones. It has only those that it sees.

A log of first exposures never shows a unit again, so there it has only latecomers. They may speak for everyone once
they are the majority, as where each day brings new users. And if an arm drove units away, it has only the survivors.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from netab_spark.table_checks.context import WithTables
from netab_spark.validation.contracts import Health

FEW_RETURNED = 0.2
"""Of the phase's units."""
ALPHA, FEWEST_EXPECTED = 0.01, 5
CURE = "Give each unit's arm in this phase, in a table with a `from_date`"


def check(context: WithTables) -> Iterator[Health]:
    experiment, date = context.inputs.experiment, context.analysis.date
    if (log := experiment.dated) is None or log.since is None:
        return
    units, by_arm, before = (
        log.units_by(date),
        log.returns_by(date),
        context.config.timeline[experiment.phase.number - 2],
    )
    returned, left_out = (sum(each[side] for each in by_arm.values()) for side in (0, 1))
    counts = {name: by_arm[place] for place, name in enumerate(before.arms) if place in by_arm}
    share, why, advice = returned / max(units, 1), None, ""
    if share < FEW_RETURNED and left_out > units:
        why = "the log shows few of the earlier units in this phase"
        advice = f" So a launch waits until these latecomers are the majority. {CURE}, or log every exposure."
    # Where blocks have their own chances, the arms differ in their mix of blocks.
    elif not before.scheme.has_unequal_chances and _p_value(list(counts.values())) < ALPHA:
        rates = ", ".join(f"{name} {back / (back + gone):.1%}" for name, (back, gone) in counts.items())
        why = "who has come back in this phase depends on the earlier arm"
        advice = f" The share that came back depends on the earlier arm ({rates}), so the arms are not alike. {CURE}."
    detail = f"Of this phase's {units:,} units, {returned:,} were in an earlier one; {left_out:,} have not come back."
    status, metrics = "warn" if why else "pass", tuple(context.config.metrics)
    yield Health("returning_units", status, share, detail + advice, bears_on=metrics, holds_back=why)


def _p_value(counts: Sequence[tuple[int, int]]) -> float:
    """Of Pearson's test that the arms have one share."""
    if len(counts) < 2:
        return 1.0
    seen = np.array(counts, float)
    expected = np.outer(seen.sum(axis=1), seen.sum(axis=0)) / seen.sum()
    if expected.min() < FEWEST_EXPECTED:
        return 1.0
    return float(special.chdtrc(len(counts) - 1, ((seen - expected) ** 2 / expected).sum()))
