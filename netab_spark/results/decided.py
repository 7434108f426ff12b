"""Each published day's record of the decision: the stored one, or one made from the day's rows."""

from __future__ import annotations

import datetime as dt
import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from netab_spark.config.model import Config
from netab_spark.config.windows import LAST_THIRD
from netab_spark.results.decision import LAUNCH, WAIT, Decision, DecisionDay, SignedEffect, Verdict, decide
from netab_spark.results.schema import BY_LAST_THIRD, CATCHING_UP, CONSTANT, SCHEMA_VERSION, Row, Scorecard
from netab_spark.results.scored_config import changed_settings
from netab_spark.results.shown import Shown


def decisions_of(published: Scorecard, config: Config) -> list[Row]:
    """A stored decision stands, unless a day before it has been scored since. Earlier releases stored none."""
    stored = {row["date"]: row for row in published.decisions}
    rows, health = _by_date(published.rows), _by_date(published.health)
    days: list[DecisionDay] = []
    records: list[Row] = []
    newest = ""
    for run in sorted(published.runs, key=lambda run: run["date"]):
        date = run["date"]
        # A restart forgets what came before it.
        days = [] if records and records[-1]["date"] < config.start_date <= date else days
        days.append(_day(run, rows[date], health[date], config))
        if date in stored and run["run_at"] >= newest:
            records.append(stored[date])
        else:
            records.append(_record(run, decide(days[-1], days[:-1]), records))
        newest = max(newest, run["run_at"])
    return records


def held_to_config(records: Sequence[Row], run: Row, config: Config) -> list[Row]:
    """The records through this run's. A launch holds only for the config that was scored."""
    *earlier, record = (each for each in records if each["date"] <= run["date"])
    if not (changed := changed_settings(run, config)):
        return [*earlier, record]
    advice = f"the config has changed since this day was scored ({', '.join(changed)}), so score it again"
    if record["decision"] == LAUNCH:
        return [*earlier, _record(run, Decision(WAIT, advice), earlier)]
    return [*earlier, record | {"why": f"{record['why']}; {advice}"}]


def _record(run: Row, decision: Decision, earlier: Sequence[Row]) -> Row:
    before = (earlier[-1]["decision"], earlier[-1]["arm"]) if earlier else None
    return {
        "experiment": run["experiment"],
        "date": run["date"],
        "decision": decision.action,
        "arm": decision.arm,
        "why": decision.why,
        "changed": before != (decision.action, decision.arm),
        "schema_version": SCHEMA_VERSION,
    }


def _by_date(rows: Sequence[Row]) -> dict[dt.date, list[Row]]:
    found = defaultdict(list)
    for row in rows:
        found[row["date"]].append(row)
    return found


def _day(run: Row, rows: Sequence[Row], health: Sequence[Row], config: Config) -> DecisionDay:
    context = json.loads(run["context"])
    segment, metrics = context["decision"].get("segment", "all"), context["metrics"]
    judged = [
        row
        for row in rows
        if row["is_primary"] and row["segment"] in ("all", segment) and metrics[row["metric"]].get("decides", True)
    ]
    first = dt.date.fromisoformat(context.get("phase", {}).get("first_scored", str(config.start_date)))
    failures = [row["check"] for row in health if row["status"] == "fail" and row["segment"] in (None, segment)]
    return DecisionDay(
        [_verdict(row, context) for row in judged],
        # In release 0.1, no failure was confined to some metrics.
        context.get("failed", failures),
        awaits=context.get("awaits"),
        phase=rows[0]["phase"] if rows else 1,
        days_scored=max((run["date"] - first).days + 1, 1),
        is_last=run["date"] == config.end_date,
    )


def held_back(row: Row, context: Mapping[str, Any]) -> str | None:
    """Why it cannot be `better` or `safe`, whatever its interval."""
    own = row["reason"].partition(";")[0] if row["code"] == CATCHING_UP else None
    return context.get("held_back", {}).get(row["metric"]) or own


def _verdict(row: Row, context: Mapping[str, Any]) -> Verdict:
    metric, rule = context["metrics"][row["metric"]], context["decision"]
    sign, look = -1 if metric.get("direction") == "lower" else 1, "seq_" if rule["sequential"] else ""
    period, look = (f"{LAST_THIRD}_", "verdict_") if row["code"] == BY_LAST_THIRD else ("", look)
    is_backstop = row["segment"] != rule.get("segment", "all")

    def change(scale: str, share: float = 1.0) -> SignedEffect | None:
        """As if all days and units had it."""
        estimate, worst = row[f"{period}{scale}effect"], row[f"{look}{scale}ci_{'lower' if sign > 0 else 'upper'}"]
        return None if estimate is None else SignedEffect(sign * estimate / share, worst and sign * worst / share)

    return Verdict(
        metric=row["metric"],
        arm=row["arm"],
        verdict=row["verdict"],
        is_guardrail=metric["guardrail"] is not None,
        is_backstop=is_backstop,
        is_constant=row["code"] == CONSTANT,
        reason=row["reason"],
        held_back=held_back(row, context),
        has_changed=row["code"] == BY_LAST_THIRD,
        has_late_loss=row["code"] == CATCHING_UP,
        waits_for=Shown.of(row, metric, sequential=rule["sequential"]).waits_for(
            row["metric"] + " over everyone" * is_backstop
        ),
        absolute=change("", row["verdict_scale"] or 1.0),
        relative=change("rel_"),
    )
