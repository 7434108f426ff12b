"""One published day, as its reader needs it. The page, the index and the Markdown all show this."""

from __future__ import annotations

import datetime as dt
import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from netab_spark.config.model import Config
from netab_spark.errors import InputError
from netab_spark.report.sentences import Change, sentence, shape, through_friends
from netab_spark.results.decided import decisions_of, held_to_config
from netab_spark.results.decision import Decision
from netab_spark.results.findings import is_finding
from netab_spark.results.publish import Results, results_of
from netab_spark.results.schema import Row, Scorecard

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
    label: str
    held_back: str | None = None

    @property
    def sentence(self) -> str:
        return sentence(self.row, self.change, self.guardrail, self.held_back)

    @property
    def through_friends(self) -> str | None:
        return through_friends(self.row, self.plain)

    @property
    def shape(self) -> str | None:
        return shape(self.row)

    @property
    def verdict(self) -> str:
        verdict = self.row["verdict"]
        return f"{SIGNS[verdict]} {verdict}" if verdict else "for information"

    @property
    def plain_text(self) -> str:
        return self.change.show((self.plain or {}).get("rel_effect" if self.change.is_relative else "effect"))


@dataclass(frozen=True)
class Summary:
    published: Scorecard
    run: Row
    start: dt.date
    end: dt.date | None
    decision: Decision

    @cached_property
    def context(self) -> dict[str, Any]:
        return dict(json.loads(self.run["context"]))

    @property
    def segment(self) -> str:
        """The one that decides."""
        return str(self.context["decision"].get("segment", "all"))

    @cached_property
    def history(self) -> list[Row]:
        return [row for row in self.published.rows if self.start <= row["date"] <= self.run["date"]]

    @cached_property
    def lines(self) -> list[Line]:
        today = [row for row in self.history if row["date"] == self.run["date"]]
        order = list(self.context["metrics"])
        plain = {(row["metric"], row["segment"], row["arm"]): row for row in today if row["estimator"] == "dim"}
        return [
            Line(
                row,
                Change.of(row, sequential=self.context["decision"]["sequential"]),
                self.context["metrics"][row["metric"]]["guardrail"],
                plain.get((row["metric"], row["segment"], row["arm"])),
                row["metric"] if row["segment"] == self.segment else f"{row['metric']}, over everyone",
                self._held_back(row),
            )
            for row in sorted(today, key=lambda row: (order.index(row["metric"]), row["segment"] != self.segment))
            if row["verdict"] or (row["is_primary"] and row["segment"] == self.segment)
        ]

    def _held_back(self, row: Row) -> str | None:
        """Why it cannot decide, unless a failed check withholds all verdicts."""
        if row["verdict"] == "withheld":
            return row["reason"] if self.context.get("failed") == [] else None
        return self.context.get("held_back", {}).get(row["metric"])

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

    @property
    def by_unit(self) -> bool:
        return self.context.get("randomized_by") == "unit"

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


def summary_of(card: Scorecard, decision: Row, config: Config) -> Summary:
    """Of the day of this record of the decision."""
    run = next(run for run in card.runs if run["date"] == decision["date"])
    decided = Decision(decision["decision"], decision["why"], decision["arm"])
    return Summary(card, run, config.start_date, config.end_date, decided)


def published_summary(results: Results, card: Scorecard, date: dt.date | None = None) -> Summary | None:
    """By default, of the card's last day."""
    config = results.config
    runs = [run for run in card.runs if run["date"] >= config.start_date and date in (None, run["date"])]
    if not runs:
        return None
    return summary_of(card, held_to_config(decisions_of(results.history(), config), runs[-1], config)[-1], config)


def read_summary(config: Config, date: dt.date | None = None) -> Summary:
    results = results_of(config)
    if (summary := published_summary(results, results.read(), date)) is None:
        raise InputError(f"output: nothing is published for {date or config.experiment}; run `netab scorecard` first")
    return summary
