"""Whether predictions that have no date move with the window."""

from __future__ import annotations

import datetime as dt
import json
import math
from collections.abc import Iterator

import numpy as np

from netab_spark.checks.prediction_quality import checksum_block, if_they_decide
from netab_spark.results.schema import Scorecard
from netab_spark.table_checks.context import WithTables
from netab_spark.validation.contracts import Health


def check(context: WithTables) -> Iterator[Health]:
    if context.inputs.predictions is None or context.inputs.predictions.dated:
        return
    if context.inputs.is_backfilled:
        detail = "The predictions have no date, so they can be right for only one day of a backfill. Give them one."
        usable = [name for name, _ in context.varying() if name not in context.unpredicted]
        yield if_they_decide(Health("predictions_unchanged", "warn", None, detail), context, usable)
    elif context.published:
        yield _unchanged(context, context.published)


def checksums(context: WithTables) -> dict[str, float]:
    """By series. Each differs between any two sets of predictions that a model would make. A backfill takes them to
    be those of its last date, so an earlier one keeps what it had."""
    if context.inputs.is_backfilled:
        runs = (
            run for run in (context.published.runs if context.published else ()) if run["date"] == context.analysis.date
        )
        return next((json.loads(run["context"]).get("prediction_checksums", {}) for run in runs), {})
    found = {}
    for name, source in context.varying() if context.inputs.predictions else ():
        totals = source(checksum_block(context.analysis.unit)).sum(axis=(0, 1)).ravel()
        found[name] = float(np.log1p(np.abs(totals)) @ np.sqrt(2 + np.arange(len(totals))))
    return {name: total for name, total in found.items() if name not in context.unpredicted and math.isfinite(total)}


def _unchanged(context: WithTables, published: Scorecard) -> Health:
    """For predictions with no date. They are of a total, which grows with the window."""
    date, today, last_active = context.analysis.date, checksums(context), _last_active(context)
    since: dict[str, dt.date] = {}
    for run in (run for run in published.runs if context.config.start_date <= run["date"] < date):
        for name, then in json.loads(run["context"]).get("prediction_checksums", {}).items():
            has_grown = last_active.get(name, run["date"]) > run["date"]
            if name in today and has_grown and math.isclose(then, today[name], rel_tol=1e-12):
                since.setdefault(name, run["date"])
    if not since:
        return Health("predictions_unchanged", "pass", 0, "No earlier day was scored with these predictions.")
    first = min(since.values())
    detail = (
        f"The predictions of {', '.join(since)} have no date, and are the same as on {first} although the window has "
        "grown. Export them again for each day, or let an estimator decide that does not use them, such as amii_reg."
    )
    return if_they_decide(Health("predictions_unchanged", "warn", (date - first).days, detail), context, list(since))


def _last_active(context: WithTables) -> dict[str, dt.date]:
    """For each series, the last day that added to it."""
    return {
        name: date
        for facts in context.facts.values()
        for place, (index, name) in enumerate(facts.rows.checked_series.items())
        for date, day in facts.sums.days.items()
        if day.active[place] and facts.counts(index, date)
    }
