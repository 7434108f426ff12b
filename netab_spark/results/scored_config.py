"""Whether a config is still the one that a day was scored with."""

from __future__ import annotations

import datetime as dt
import json
from typing import Any

from netab_spark.config.model import Config
from netab_spark.fingerprint import digest
from netab_spark.results.migrations import config_of_early_run
from netab_spark.results.schema import Row

_CHANGE_NO_VERDICT: Any = {
    **dict.fromkeys(("output", "store", "defaults", "salt", "segments", "accept_design"), True),
    "network": {"enabled"},
}


def settings_of(config: Config, date: dt.date) -> dict[str, str]:
    """A digest of each key that bears on this date's verdicts. Defaults are left out, so new keys change none."""
    so_far = config.model_copy(update={"phases": [step for step in config.phases if step.start <= date]})
    settings = so_far.model_dump(mode="json", exclude_defaults=True, exclude=_CHANGE_NO_VERDICT)
    return {key: digest(_portable(value)) for key, value in settings.items() if value not in ({}, [])}


def _portable(value: Any) -> Any:
    """Without the order of keys, or the folder that local files are in."""
    if isinstance(value, dict):
        return {key: _portable(value[key]) for key in sorted(value)}
    if isinstance(value, list):
        return [_portable(each) for each in value]
    return value.rstrip("/").rpartition("/")[2] if isinstance(value, str) and value.startswith("file:") else value


def rules_of(config: Config) -> Row:
    """What the report and the decision need to know of the config."""
    rules = {"direction", "guardrail", "decides"}
    return {
        "decision": config.decision.model_dump(),
        "metrics": {name: metric.model_dump(include=rules) for name, metric in config.metrics.items()},
    }


def changed_settings(run: Row, config: Config) -> list[str]:
    context = json.loads(run["context"])
    if "settings" in context:
        then, now = context["settings"], settings_of(config, run["date"])
        return sorted(key for key in then.keys() | now.keys() if then.get(key) != now.get(key))
    scored = config_of_early_run(context, config)
    return [key for key, value in rules_of(config).items() if value != rules_of(scored)[key]]
