"""One published day, as its reader needs it. The page, the index and the Markdown all show this."""

from __future__ import annotations

import datetime as dt
import json
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from operator import itemgetter
from typing import Any

from netab_spark.config.model import Config
from netab_spark.config.windows import LAST_THIRD
from netab_spark.errors import InputError
from netab_spark.report.causes import Cause, causes
from netab_spark.report.sentences import (
    course,
    direct_effects,
    open_windows,
    sentence,
    shape,
    spillover_ends,
    through_friends,
)
from netab_spark.results.decided import decisions_of, held_back, held_to_config
from netab_spark.results.decision import Decision
from netab_spark.results.findings import EFFECT_CHANGES, SEGMENTS_DIFFER, is_finding
from netab_spark.results.publish import Results, results_of
from netab_spark.results.schema import BY_LAST_THIRD, Row, Scorecard
from netab_spark.results.shown import Shown

SIGNS = {"better": "✓", "safe": "✓", "worse": "✗", "inconclusive": "?", "withheld": "!"}
"""So that colour is never the only signal."""


@dataclass(frozen=True)
class Line:
    """One metric under one arm."""

    row: Row
    shown: Shown
    plain: Row | None
    """The difference in means, if it was scored."""
    label: str
    held_back: str | None = None
    is_backstop: bool = False
    """Whether it is about everyone while a segment decides."""

    @property
    def sentence(self) -> str:
        return sentence(self.row, self.shown, self.held_back, is_backstop=self.is_backstop)

    @property
    def course(self) -> str | None:
        return course(self.row, is_relative=self.shown.is_relative, is_backstop=self.is_backstop)

    @property
    def open_windows(self) -> str | None:
        return open_windows(self.row, self.shown, is_backstop=self.is_backstop)

    @property
    def is_by_last_third(self) -> bool:
        return bool(self.row["code"] == BY_LAST_THIRD)

    @property
    def other_span(self) -> str | None:
        """Of an effect that changes, the figure that the line does not show."""
        if not self.row["trend"]:
            return None
        period, words = ("", "all days") if self.is_by_last_third else (LAST_THIRD, "last third")
        return f"{words}: {Shown.of_period(self.row, period, is_relative=self.shown.is_relative).text}"

    @property
    def through_friends(self) -> str | None:
        return through_friends(self.row, self.plain)

    @property
    def has_clear_spillover(self) -> bool:
        ends = spillover_ends(self.row)
        return ends is not None and (ends[0] > 0 or ends[1] < 0)

    @property
    def shape(self) -> str | None:
        return shape(self.row)

    @property
    def verdict(self) -> str:
        verdict = self.row["verdict"]
        return f"{SIGNS[verdict]} {verdict}" if verdict else "for information"

    @property
    def margin(self) -> str | None:
        return None if self.shown.limit is None else f"margin {self.shown.show(self.shown.limit + 0.0)}"

    @property
    def verdict_with_margin(self) -> str:
        return f"{self.verdict} ({self.margin})" if self.margin else self.verdict

    @property
    def plain_text(self) -> str:
        """Only the primary estimator has a last third."""
        cell = f"{LAST_THIRD}_" * self.is_by_last_third + ("rel_effect" if self.shown.is_relative else "effect")
        return self.shown.show((self.plain or {}).get(cell))

    @property
    def as_lift(self) -> Shown | None:
        """For the picture. What is in the metric's own units is drawn as a share of the control's mean."""
        shown, base = self.shown, self._control_mean
        if shown.is_relative or not shown.ends:
            return shown if shown.ends else None
        if not (base and self.row["rel_ci_lower"] is not None and shown.value is not None):
            return None
        ends, margin = (shown.ends[0] / base, shown.ends[1] / base), shown.margin and shown.margin / base
        return replace(shown, value=shown.value / base, ends=ends, margin=margin, is_relative=True)

    @property
    def _control_mean(self) -> float | None:
        """Its size, on the days that are shown."""
        effect, lift = (self.row[f"{LAST_THIRD}_{name}"] for name in ("effect", "rel_effect"))
        return (lift and effect / lift) if self.is_by_last_third else abs(self.row["control_mean"] or 0)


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
                Shown.of(
                    row, self.context["metrics"][row["metric"]], sequential=self.context["decision"]["sequential"]
                ),
                plain.get((row["metric"], row["segment"], row["arm"])),
                row["metric"]
                + ", over everyone" * (row["segment"] != self.segment)
                + ", last third" * (row["code"] == BY_LAST_THIRD),
                self._held_back(row),
                is_backstop=row["segment"] != self.segment,
            )
            for row in sorted(today, key=lambda row: (order.index(row["metric"]), row["segment"] != self.segment))
            if row["verdict"] or (row["is_primary"] and row["segment"] == self.segment)
        ]

    def _held_back(self, row: Row) -> str | None:
        """Why it cannot decide, unless a failed check withholds all verdicts."""
        if row["verdict"] == "withheld":
            return row["reason"] if self.context.get("failed") == [] else None
        return held_back(row, self.context)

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
        tests = sum(line.row["verdict_alpha"] is not None for line in self.lines)
        is_corrected = tests > 1 and decision["correction"] != "none"
        allowances = ["a look every day"] * decision["sequential"] + ["the number of tests"] * is_corrected
        looks = f", allowing for {' and '.join(allowances)}" if allowances else ""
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

    def _causes(self, kind: str) -> list[Cause]:
        """Some findings have sentences of their own."""
        rows = (row for row in self._health[kind] if row["check"] not in (SEGMENTS_DIFFER, EFFECT_CHANGES))
        return causes(rows, self.context["metrics"])

    @property
    def failures(self) -> list[Cause]:
        return self._causes("fail")

    @property
    def warnings(self) -> list[Cause]:
        return self._causes("warn")

    @property
    def problems(self) -> list[Cause]:
        return self.failures + self.warnings

    @property
    def findings(self) -> list[Cause]:
        return self._causes("finding")

    @property
    def passed(self) -> list[Row]:
        return self._health["pass"]

    @property
    def for_whom(self) -> list[str]:
        """Each difference between segments; and then the columns that show none."""
        differ, alike = (
            [row for row in self._health[kind] if row["check"] == SEGMENTS_DIFFER] for kind in ("finding", "pass")
        )
        flagged = {row["segment"] for row in differ}
        quiet = [column for column in dict.fromkeys(row["segment"] for row in alike) if column not in flagged]
        return [row["detail"] for row in differ] + [f"No sign that any lift differs by {' or '.join(quiet)}."] * bool(
            quiet
        )

    @property
    def stories(self) -> list[str]:
        """What the table alone would not tell: effects that change, and what comes through friends."""
        told = (
            line
            for line in self.lines
            if line.has_clear_spillover or (self.by_unit and line.row["verdict"] == "better")
        )
        courses = dict.fromkeys(words for line in self.lines for words in (line.course, line.open_windows))
        return list(filter(None, [*courses, *(line.through_friends for line in told), *self.direct_effects]))

    @property
    def direct_effects(self) -> list[str]:
        """At each saturation."""
        segments, sequential = self.context.get("saturations", ()), self.context["decision"]["sequential"]
        today = [row for row in self.history if row["date"] == self.run["date"] and row["segment"] in segments]
        alike = groupby(sorted(today, key=itemgetter("metric", "arm")), itemgetter("metric", "arm"))
        return [direct_effects(list(rows), sequential=sequential) for _, rows in alike]

    @property
    def remarks(self) -> list[str]:
        """All that a text needs beside its table."""
        lacking = (line.sentence for line in self.lines if line.shown.ends is None or line.held_back)
        return [*lacking, *self.stories, *self.for_whom]


def summary_of(card: Scorecard, decision: Row, config: Config) -> Summary:
    """Of the day of this record of the decision."""
    run = next(run for run in card.runs if run["date"] == decision["date"])
    decided = Decision(decision["decision"], decision["why"], decision["arm"])
    return Summary(card, run, config.start_date, config.end_date, decided)


def summaries_of(card: Scorecard) -> list[Summary]:
    """Of each day that has a decision. They know of no `end_date`."""
    decided = {(row["experiment"], row["date"]): row for row in card.decisions}

    def summary(run: Row) -> Summary:
        key, context = (run["experiment"], run["date"]), json.loads(run["context"])
        own = ([row for row in rows if (row["experiment"], row["date"]) == key] for rows in (card.rows, card.health))
        decision, start = decided[key], dt.date.fromisoformat(context.get("start_date", str(run["date"])))
        rows, health = own
        return Summary(
            Scorecard(rows, health, [run]), run, start, None, Decision(decision["decision"], decision["why"])
        )

    return [summary(run) for run in card.runs]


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
