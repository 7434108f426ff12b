"""A summary in Markdown, to paste in a ticket or a chat."""

from __future__ import annotations

from netab_spark.markdown import escape, table
from netab_spark.report.summary import Summary


def summary_markdown(summary: Summary) -> str:
    decision, run = summary.decision, summary.run
    rows = [
        (line.label, line.row["arm"], line.shown.text, line.shown.interval, line.verdict_with_margin, line.plain_text)
        for line in summary.lines
    ]
    problems = [f"- **{each.status}** {escape(each.check)}: {escape(each.detail)}" for each in summary.problems]
    parts = [
        f"### {escape(run['experiment'])}: {run['date']}, {summary.day}",
        f"**{decision.action}:** {escape(decision.why)}.",
        table(["metric", "arm", "lift", "interval", "verdict", "plain difference in means"], rows),
        *map(escape, summary.remarks),
        *(escape(line.shape) for line in summary.lines if line.shape),
        *(f"From {day}: {escape(chances)}." for day, chances in summary.steps.items()),
        f"{escape(summary.basis)}.",
        "\n".join(problems) or "No problems with the data.",
    ]
    return "\n\n".join(parts) + "\n"
