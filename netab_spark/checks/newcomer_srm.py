"""Whether the newcomers fit the planned chances."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

from netab_spark.aggregate.aggregates import Aggregates
from netab_spark.checks.allocation import SRM_ALPHA, srm
from netab_spark.config.fields import NEWCOMERS
from netab_spark.inference.compare import Counts
from netab_spark.validation.contracts import Health


def check(aggregates: Aggregates) -> Iterator[Health]:
    segment = aggregates.segments.get(NEWCOMERS)
    if segment and segment.counts["population"][0].units:
        found = newcomer_srm(aggregates.analysis.phase.arms, segment.counts)
        fails = found.status != "pass" and aggregates.config.decision.segment == NEWCOMERS
        yield replace(found, status="fail" if fails else found.status, segment=NEWCOMERS)


def newcomer_srm(chances: Mapping[str, float], counts: Counts) -> Health:
    """Those without an arm are not listed."""
    units = [count.units for count in counts["arm"]]
    among_assigned = {arm: chance / sum(chances.values()) for arm, chance in chances.items()}
    p_value = srm(among_assigned, units, sum(units)).value or 0.0
    shown = ", ".join(f"{arm} {count:,}" for arm, count in zip(chances, units, strict=True))
    if p_value < SRM_ALPHA:
        return Health("newcomers_srm", "warn", p_value, f"The newcomers do not fit the chances in `arms`: {shown}.")
    return Health("newcomers_srm", "pass", p_value, f"The numbers of newcomers fit the planned chances: {shown}.")
