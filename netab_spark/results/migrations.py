"""Reads what earlier releases published as this one would have written it. The stored records are not changed."""

from __future__ import annotations

import datetime as dt

from netab_spark.config.fields import MAX_DAYS
from netab_spark.config.metrics import Metric
from netab_spark.config.model import Config, DecisionRule
from netab_spark.dates import days_between
from netab_spark.fingerprint import digest
from netab_spark.results.rule import Rule, rule_of
from netab_spark.results.schema import ALLOWED_FOR, CONSTANT, NO_INTERVAL, Row

_CODES_BY_PHRASE = {
    "no interval: the metric is the same for every unit": CONSTANT,
    "The primary estimator adjusts for this with a model.": ALLOWED_FOR,
    "The estimators that use them get no interval.": NO_INTERVAL,
}
"""As release 0.1 worded them, which had no `code`."""


def upgraded(record: Row) -> Row:
    text = record.get("reason") or record.get("detail") or ""
    by_phrase = next((code for phrase, code in _CODES_BY_PHRASE.items() if phrase in text), None)
    segment = "triggered" if record.get("check") == "trigger_balance" else record.get("segment")
    return record | {"phase": record.get("phase") or 1, "segment": segment, "code": record.get("code") or by_phrase}


def rule_of_early_run(context: Row, config: Config) -> Rule:
    """For a run that recorded no `rules`, and only a digest of its `end_date`, if that."""
    end_date = rule_of(config, None)["end_date"]
    if "settings" in context:
        possible = map(str, days_between(config.start_date, config.start_date + dt.timedelta(MAX_DAYS)))
        end_date = next((date for date in possible if digest(date) == context["settings"].get("end_date")), None)
    metrics = {
        name: {"direction": metric.get("direction", "higher"), "guardrail": metric["guardrail"], "definition": None}
        for name, metric in context["metrics"].items()
        if metric.get("decides", True)
    }
    decision = DecisionRule(**context["decision"]).model_dump()
    return {"end_date": end_date, "decision": decision, "primary": None, "metrics": metrics}


def config_of_early_run(context: Row, config: Config) -> Config:
    """For a run that recorded no `settings`: today's config, with the rules that the run did record."""
    metrics = {name: Metric.model_validate({"column": name, **rules}) for name, rules in context["metrics"].items()}
    return config.model_copy(update={"metrics": metrics, "decision": DecisionRule(**context["decision"])})
