"""Summaries in Markdown, to paste in a ticket or a chat."""

from __future__ import annotations

from collections.abc import Sequence

from netab_spark.markdown import escape, table
from netab_spark.report.index import IndexRow
from netab_spark.report.summary import Summary


def summary_markdown(summary: Summary) -> str:
    decision, run = summary.decision, summary.run
    rows = [
        (line.label, line.row["arm"], line.change.text, line.change.interval, line.verdict, line.plain_text)
        for line in summary.lines
    ]
    problems = [f"- **{row['status']}** {escape(row['check'])}: {escape(row['detail'])}" for row in summary.problems]
    parts = [
        f"### {escape(run['experiment'])}: {run['date']}, {summary.day}",
        f"**{decision.action}:** {escape(decision.why)}.",
        table(["metric", "arm", "lift", "interval", "verdict", "plain difference in means"], rows),
        *(escape(line.through_friends) for line in summary.lines if summary.by_unit and line.through_friends),
        *(escape(line.shape) for line in summary.lines if line.shape),
        *(f"From {day}: {escape(chances)}." for day, chances in summary.steps.items()),
        f"{escape(summary.basis)}.",
        "\n".join(problems) or "No problems with the data.",
    ]
    return "\n\n".join(parts) + "\n"


def index_markdown(entries: Sequence[IndexRow]) -> str:
    rows = [(each.name, each.action, each.day, each.verdicts, each.health, each.scored) for each in entries]
    return table(["experiment", "decision", "day", "verdicts", "health", "last scored"], rows) + "\n"
