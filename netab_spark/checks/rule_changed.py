"""Whether a launch has been made easier since the results were looked at.

Each run records the rules that earlier looks were taken under, since it may replace the only day that shows them.
"""

from __future__ import annotations

import json
from collections.abc import Iterator

from netab_spark.aggregate.aggregates import Aggregates
from netab_spark.fingerprint import digest
from netab_spark.results.migrations import rule_of_early_run
from netab_spark.results.rule import Rule, easings, rule_of
from netab_spark.validation.contracts import Health

NAME = "rule_changed"


def check(aggregates: Aggregates) -> Iterator[Health]:
    if not (eased := _eased(aggregates)):
        yield Health(NAME, "pass", 0, "No change to the config has made a launch easier since a day was published.")
    elif _code(aggregates) in aggregates.config.accepted_codes:
        yield Health(NAME, "pass", len(eased), f"Since a day was published, {', '.join(eased)}. That is accepted.")
    else:
        detail = (
            f"Since a day was published, {', '.join(eased)}. A rule that is chosen after a look finds gains by chance, "
            f"so a launch waits. Restore the config or, if the results played no part in the change, set "
            f"`accept_design: {_code(aggregates)}`; then score again."
        )
        yield Health(NAME, "warn", len(eased), detail)


def unaccepted(aggregates: Aggregates) -> str | None:
    """Why a launch must wait."""
    eased, code = _eased(aggregates), _code(aggregates)
    if not eased or code in aggregates.config.accepted_codes:
        return None
    return f"the rule was eased after a look ({', '.join(eased[:3])}), so a launch waits for `accept_design: {code}`"


def record(aggregates: Aggregates, *, has_verdicts: bool) -> list[Rule]:
    """The rules that later days are held to."""
    earlier, own = (
        _earlier_rules(aggregates),
        rule_of(aggregates.config, aggregates.analysis.primary if has_verdicts else None),
    )
    if unaccepted(aggregates):
        return earlier
    return [own] if _eased(aggregates) else earlier if own in earlier else [*earlier, own]


def _code(aggregates: Aggregates) -> str:
    return digest(rule_of(aggregates.config, aggregates.analysis.primary))[:12]


def _eased(aggregates: Aggregates) -> list[str]:
    now, start = rule_of(aggregates.config, aggregates.analysis.primary), aggregates.config.start_date
    return list(
        dict.fromkeys(
            each for old in _earlier_rules(aggregates) for each in easings(old, now, start, aggregates.analysis.date)
        )
    )


def _earlier_rules(aggregates: Aggregates) -> list[Rule]:
    """A restart forgets what came before it."""
    runs = sorted(
        aggregates.published.runs if aggregates.published else (), key=lambda run: (run["run_at"], run["date"])
    )
    start = str(aggregates.config.start_date)
    rules: list[Rule] = []
    for run in runs:
        context = json.loads(run["context"])
        if context.get("start_date", str(run["date"])) >= start:
            rules = context.get("rules") or [*rules, rule_of_early_run(context, aggregates.config)]
    return [rule for place, rule in enumerate(rules) if rule not in rules[:place]]
