"""The rule by which a day is decided, and the changes to it that make a launch easier."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterator, Mapping
from typing import Any

from netab_spark.config.model import Config
from netab_spark.fingerprint import digest
from netab_spark.inference.corrections import look_share

Rule = dict[str, Any]
"""As JSON holds it. Release 0.1 recorded no metric's `definition`."""
STRICTEST_FIRST = ("holm", "bh", "none")


def rule_of(config: Config, primary: str | None) -> Rule:
    """Without a `primary`, it is the rule of a day that gave no verdicts: mending a metric is then no second try."""

    of_segment = {"all": [], "newcomers": [], "triggered": ["triggers"]}.get(config.decision.segment, ["covariates"])

    def definition(name: str) -> str:
        parts = config.metrics[name].series(name).values()
        tables = [*(part.table for part in parts), *("triggers" for part in parts if part.since), *of_segment]
        specs = (config.tables.given.get(table) for table in tables)
        readings = [
            (spec.where, sorted(spec.columns.items())) for spec in specs if spec and (spec.where or spec.columns)
        ]
        return digest([part.model_dump(mode="json", exclude_defaults=True) for part in parts], readings)

    metrics = {
        name: metric.model_dump(include={"direction", "guardrail"}) | {"definition": definition(name)}
        for name, metric in config.metrics.items()
        if metric.decides
    }
    end_date = config.end_date and str(config.end_date)
    return {"end_date": end_date, "decision": config.decision.model_dump(), "primary": primary, "metrics": metrics}


def easings(old: Rule, new: Rule, start: dt.date, date: dt.date) -> Iterator[str]:
    """A phrase for each way in which the new rule could launch on this date, and the old one could not."""
    before, now = old["decision"], new["decision"]
    if _alpha(new, start, date) > _alpha(old, start, date):
        changed = [f"decision.{key}" for key in ("alpha", "sequential", "schedule") if before[key] != now[key]]
        yield from (f"{key} has changed" for key in (*changed, *["end_date"] * (old["end_date"] != new["end_date"])))
    if STRICTEST_FIRST.index(now["correction"]) > STRICTEST_FIRST.index(before["correction"]):
        yield "decision.correction is milder"
    if before["segment"] != now["segment"]:
        yield f"decision.segment was {before['segment']}"
    if old["primary"] not in (None, new["primary"]):
        yield f"the primary estimator was {old['primary']}"
    yield from _of_metrics(old["metrics"], new["metrics"], may_be_mended=old["primary"] is None)


def _alpha(rule: Rule, start: dt.date, date: dt.date) -> float:
    """What the rule lets this date spend."""
    decision, day = rule["decision"], (date - start).days + 1
    days = rule["end_date"] and (dt.date.fromisoformat(rule["end_date"]) - start).days + 1
    if days is not None and day > days:
        return 0.0
    return float(decision["alpha"] * (look_share(day, days, decision["schedule"]) if decision["sequential"] else 1))


def _of_metrics(old: Mapping[str, Rule], new: Mapping[str, Rule], *, may_be_mended: bool) -> Iterator[str]:
    added = {name: metric for name, metric in new.items() if name not in old}
    for name, before in old.items():
        renamed = next((key for key, metric in added.items() if _may_be_renamed(before, metric)), None)
        now = new[name] if name in new else added.pop(renamed) if renamed else None
        if now is None:
            yield f"{name} no longer decides"
        elif now["direction"] != before["direction"] or not (
            may_be_mended or before["definition"] == now["definition"]
        ):
            yield f"{name} is defined anew"
        elif (now["guardrail"] is None) != (before["guardrail"] is None):
            yield f"{name} {'is no longer' if before['guardrail'] else 'has become'} a guardrail"
        elif any(
            (margin or 0) > (before["guardrail"].get(key) or 0) for key, margin in (now["guardrail"] or {}).items()
        ):
            yield f"the margin of {name} is wider"
    yield from (f"{name} now decides" for name, metric in added.items() if metric["guardrail"] is None)


def _may_be_renamed(old: Rule, new: Rule) -> bool:
    keys = ["definition"] if old["definition"] else ["direction", "guardrail"]
    return all(old[key] == new[key] for key in keys)
