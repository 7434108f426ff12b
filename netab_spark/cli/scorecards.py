"""Prints scorecards. People get the decision and what it rests on; JSON and CSV have everything."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from netab_spark import markdown
from netab_spark.cli.output import Rows, emit, number, print_markdown, print_table, print_text
from netab_spark.report.summary import Line, Summary, summaries_of
from netab_spark.report.text import summary_markdown
from netab_spark.results.findings import is_finding
from netab_spark.results.schema import SCORECARD, Scorecard

IN_FULL = 160
"""The width of the table of every row."""


def emit_scorecards(cards: Sequence[Scorecard], form: str, *, in_full: bool) -> None:
    if form in ("json", "csv"):
        emit([row for card in cards for row in card.rows], form, SCORECARD.names)
        return
    for summary in (summary for card in cards for summary in summaries_of(card)):
        if in_full:
            _print_in_full(summary.published.rows, summary.published.health, as_markdown=form == "markdown")
        elif form == "markdown":
            print(summary_markdown(summary))
        else:
            print_brief(summary)


def print_brief(summary: Summary, truth: dict[str, str] | None = None) -> None:
    """`truth` is each metric's true effect, if that is known."""
    run, lines = summary.run, summary.lines
    phase = f" (phase {lines[0].row['phase']})" if lines[0].row["phase"] > 1 else ""
    print_text(f"{run['experiment']}, through {run['date']}{phase}")
    print_text(f"{summary.decision.action}: {summary.decision.why}.\n")
    has_arms = len({line.row["arm"] for line in lines}) > 1
    print_table([_cells(line, has_arms, truth) for line in lines])
    for remark in summary.remarks:
        print_text(remark)
    for cause in summary.problems:
        print_text(f"{cause.status}: {cause.check}: {cause.detail}")
    print_text(f"{summary.basis}.\n")


def _cells(line: Line, has_arms: bool, truth: dict[str, str] | None) -> dict[str, str]:
    return {
        "metric": line.label,
        **({"arm": line.row["arm"]} if has_arms else {}),
        "lift": line.shown.text,
        "interval": line.shown.interval,
        "verdict": line.verdict_with_margin,
        "plain test": line.plain_text,
        **({"truth": truth[line.row["metric"]]} if truth else {}),
    }


def _print_in_full(rows: Rows, health: Rows, *, as_markdown: bool) -> None:
    notes = list(dict.fromkeys(row["reason"] for row in rows if row["reason"]))
    shown = {"segment": len({row["segment"] for row in rows}) > 1, "note": bool(notes)}
    shown["through friends"] = any(row["estimator"] == "exposure_reg" for row in rows)
    lines = [{name: cell for name, cell in _line(row, notes).items() if shown.get(name, True)} for row in rows]
    phase = f" (phase {rows[0]['phase']})" if rows[0]["phase"] > 1 else ""
    (print_markdown if as_markdown else partial(print_table, width=IN_FULL))(
        lines, f"{rows[0]['experiment']}, through {rows[0]['date']}{phase}"
    )

    primary = next((row["estimator"] for row in rows if row["verdict"]), None)
    remarks = [f"[{index}] {note}" for index, note in enumerate(notes, start=1)]
    for row in (row for row in health if row["status"] != "pass"):
        remarks.append(f"{'finding' if is_finding(row, primary) else row['status']}: {row['check']}: {row['detail']}")
    for remark in remarks:
        if as_markdown:
            print(f"- {markdown.escape(remark)}")
        else:
            print_text(remark)
    print()


def _line(row: Mapping[str, Any], notes: list[str]) -> dict[str, Any]:
    return {
        **{name: row[name] for name in ("metric", "segment", "arm", "estimator", "effect")},
        "interval": "" if row["ci_lower"] is None else f"{number(row['ci_lower'])} to {number(row['ci_upper'])}",
        "lift": "" if row["rel_effect"] is None else f"{row['rel_effect']:+.1%}",
        "p": "" if row["p_value"] is None else f"{row['p_value']:.2g}",
        "through friends": row["spillover_effect"],
        "verdict": row["verdict"],
        "note": row["reason"] and f"[{notes.index(row['reason']) + 1}]",
    }
