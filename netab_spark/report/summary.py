"""One published day, boiled down to a decision. The page, the index and the Markdown all show this."""

from __future__ import annotations

import datetime as dt
import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from netab_spark.config.model import Config
from netab_spark.errors import InputError
from netab_spark.report.sentences import Change, sentence
from netab_spark.results.findings import is_finding
from netab_spark.results.publish import results_of
from netab_spark.results.schema import Row, Scorecard

LAUNCH, STOP, WAIT, FIX = "Launch", "Do not launch", "Keep running", "Fix the data"
SIGNS = {"better": "✓", "safe": "✓", "worse": "✗", "inconclusive": "?", "withheld": "!"}
"""So that colour is never the only signal."""


@dataclass(frozen=True)
class Line:
    """One metric under one arm."""

    row: Row
    change: Change
    guardrail: dict[str, Any] | None
    plain: Row | None
    """The difference in means, if it was scored."""

    @property
    def sentence(self) -> str:
        return sentence(self.row, self.change, self.guardrail)

    @property
    def verdict(self) -> str:
        return f"{SIGNS[self.row['verdict']]} {self.row['verdict']}"

    @property
    def plain_text(self) -> str:
        return self.change.show((self.plain or {}).get("rel_effect" if self.change.is_relative else "effect"))


@dataclass(frozen=True)
class Decision:
    action: str
    why: str


@dataclass(frozen=True)
class Summary:
    published: Scorecard
    run: Row
    start: dt.date
    end: dt.date | None

    @cached_property
    def context(self) -> dict[str, Any]:
        return dict(json.loads(self.run["context"]))

    @cached_property
    def history(self) -> list[Row]:
        return [row for row in self.published.rows if self.start <= row["date"] <= self.run["date"]]

    @cached_property
    def lines(self) -> list[Line]:
        today = [row for row in self.history if row["date"] == self.run["date"]]
        plain = {(row["metric"], row["segment"], row["arm"]): row for row in today if row["estimator"] == "dim"}
        return [
            Line(
                row,
                Change.of(row, sequential=self.context["decision"]["sequential"]),
                self.context["metrics"][row["metric"]]["guardrail"],
                plain.get((row["metric"], row["segment"], row["arm"])),
            )
            for row in today
            if row["verdict"]
        ]

    @property
    def steps(self) -> dict[dt.date, str]:
        """The first day of each later phase, and its chances."""
        runs = (run for run in self.published.runs if self.start <= run["date"] <= self.run["date"])
        phases = {phase["from"]: phase["arms"] for run in runs if (phase := json.loads(run["context"]).get("phase"))}
        return {
            dt.date.fromisoformat(day): ", ".join(f"{arm} {chance * 100:g}%" for arm, chance in arms.items())
            for day, arms in phases.items()
            if day > str(self.start)
        }

    @property
    def day(self) -> str:
        number = (self.run["date"] - self.start).days + 1
        return f"day {number}" + (f" of {(self.end - self.start).days + 1}" if self.end else "")

    @property
    def basis(self) -> str:
        decision, row = self.context["decision"], self.lines[0].row
        looks = ", allowing for a look every day" if decision["sequential"] else ""
        whom = "" if row["segment"] == "all" else f", on the segment {row['segment']}"
        return f"{100 - decision['alpha'] * 100:g}% intervals{looks}; verdicts by {row['estimator']}{whom}"

    @cached_property
    def _health(self) -> dict[str, list[Row]]:
        kinds: dict[str, list[Row]] = {"fail": [], "warn": [], "finding": [], "pass": []}
        for row in self.published.health:
            if row["date"] == self.run["date"]:
                kinds["finding" if is_finding(row, self.lines[0].row["estimator"]) else row["status"]].append(row)
        return kinds

    @property
    def problems(self) -> list[Row]:
        return self._health["fail"] + self._health["warn"]

    @property
    def findings(self) -> list[Row]:
        return self._health["finding"]

    @property
    def passed(self) -> list[Row]:
        return self._health["pass"]

    @cached_property
    def decision(self) -> Decision:
        failed = [row["check"] for row in self._health["fail"]]
        if failed and all(line.row["verdict"] == "withheld" for line in self.lines):
            return Decision(FIX, f"{_listing(failed)} failed, so no verdict is given")
        arms = dict.fromkeys(line.row["arm"] for line in self.lines)
        each = [_decide(arm, [line for line in self.lines if line.row["arm"] == arm]) for arm in arms]
        action = next(action for action in (LAUNCH, WAIT, STOP) if any(one.action == action for one in each))
        why = "; ".join(dict.fromkeys(one.why for one in each if one.action == action))
        if action == STOP and len(arms) > 1:
            why = "every arm harms a metric"
        if action == WAIT and self.run["date"] == self.end:
            return Decision(STOP, f"the experiment has ended, and {why}")
        return Decision(action, why)


def _decide(arm: str, lines: Sequence[Line]) -> Decision:
    def metrics(*verdicts: str, guardrails: bool = False) -> list[str]:
        chosen = (line for line in lines if line.guardrail or not guardrails)
        return [line.row["metric"] for line in chosen if line.row["verdict"] in verdicts]

    if harmed := metrics("worse"):
        return Decision(STOP, f"{arm} harms {_listing(harmed)}")
    if len(metrics("withheld")) == len(lines):
        return Decision(WAIT, f"there is no verdict ({lines[0].row['reason']})")
    gains, unsettled = metrics("better"), metrics("inconclusive", "withheld", guardrails=True)
    if not gains and not all(line.guardrail for line in lines):
        return Decision(WAIT, f"no gain from {arm} is clear")
    if unsettled:
        so_far = f"improves {_listing(gains)}, but " if gains else ""
        return Decision(WAIT, f"{arm} {so_far}is not shown to be safe for {_listing(unsettled)}")
    if not gains:
        return Decision(LAUNCH, f"{arm} keeps every guardrail within its margin")
    return Decision(LAUNCH, f"{arm} improves {_listing(gains)}, and no metric is shown to be worse")


def _listing(names: Sequence[str]) -> str:
    names = list(dict.fromkeys(names))
    *first, last = names if len(names) <= 3 else [*names[:2], f"{len(names) - 2} more"]
    return f"{', '.join(first)} and {last}" if first else last


def read_summary(config: Config, date: dt.date | None = None) -> Summary:
    """By default, of the last published day."""
    published = results_of(config).read()
    runs = [run for run in published.runs if run["date"] >= config.start_date and date in (None, run["date"])]
    if not runs:
        raise InputError(f"output: nothing is published for {date or config.experiment}; run `netab scorecard` first")
    return Summary(published, runs[-1], config.start_date, config.end_date)
