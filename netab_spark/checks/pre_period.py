"""Whether the pre-period is really before the treatment. Adjusting for treated days would remove the effect."""

from __future__ import annotations

import datetime as dt
import json
from collections.abc import Iterator

from netab_spark.aggregate.aggregates import Aggregates
from netab_spark.validation.contracts import Health


def earlier_days(aggregates: Aggregates) -> list[str] | None:
    """The first and the last day on which the experiment ran under an earlier start. Each run records them, since it
    may replace the only day that shows them."""
    start, days = str(aggregates.config.start_date), []
    for run in aggregates.published.runs if aggregates.published else ():
        context = json.loads(run["context"])
        began = context.get("start_date") or context.get("phase", {}).get("from") or str(run["date"])
        days += [*(context.get("earlier_days") or ()), *([began, str(run["date"])] if began < start else ())]
    return [min(days), max(days)] if days else None


def check(aggregates: Aggregates) -> Iterator[Health]:
    config = aggregates.config
    if not config.network.pre_days:
        return
    unseen = list(map(aggregates.label, aggregates.without_pre))
    first, last = map(dt.date.fromisoformat, earlier_days(aggregates) or [str(dt.date.min)] * 2)
    overlap = (
        min(last + dt.timedelta(1), config.start_date)
        - max(first, config.start_date - dt.timedelta(config.network.pre_days))
    ).days
    if overlap > 0:
        detail = (
            f"The pre-period overlaps {first} to {last}, when this experiment was published under an earlier "
            "start_date. Adjusting for treated days would hide the effect, so set network.pre_days to 0."
        )
        yield Health("pre_period", "fail", overlap, detail)
    elif unseen:
        detail = (
            f"There is no value of {', '.join(unseen[:10])} before the start, so that is scored without a pre-period."
        )
        yield Health("pre_period", "warn", 0, detail)
    else:
        yield Health("pre_period", "pass", 0, "No day of the pre-period was published as part of this experiment.")
