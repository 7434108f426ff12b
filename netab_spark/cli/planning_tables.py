"""The figures of `power` and `aa` that a person needs first. JSON and CSV have all."""

from __future__ import annotations

from itertools import groupby
from operator import itemgetter
from typing import Any

from netab_spark.cli.output import Rows, emit, print_text
from netab_spark.markdown import escape
from netab_spark.studies.cell import RATES

POWER = {"verdict_rel_mde": "detectable lift", "safe_rate": "shown safe", "verdict_rate": "planted effect found"}
FALSE_ALARMS = dict(zip(RATES, ("false alarms", "with daily looks", "sequential"), strict=True))


def emit_study(rows: Rows, form: str, shares: dict[str, str], *, every_estimator: bool) -> None:
    """`shares` gives the heading of each column to show."""
    rows = [row for row in rows if every_estimator or row["is_primary"]]
    shown = {name: heading for name, heading in shares.items() if any(row[name] is not None for row in rows)}

    def line(row: Any) -> dict[str, Any]:
        figures = {heading: "" if row[name] is None else f"{row[name]:.1%}" for name, heading in shown.items()}
        return {"metric": row["metric"], "estimator": row["estimator"], "treated": f"{row['p']:.0%}", **figures}

    emit(list(map(line, rows)), form)
    reasons = (f"{row['metric']} by {row['estimator']}: {row['reason']}" for row in rows if row["reason"])
    _say(
        [*dict.fromkeys(reasons), f"From {rows[0]['days']} days before the start. `--format csv` has every figure."],
        form,
    )


def emit_launches(rows: Rows, form: str, power: float) -> None:
    def sentence(row: Any) -> str:
        needed = row["days_needed"]
        reach = f"About {needed} days would" if needed else "No length is seen to"
        rate = f'{row["launch_rate"]:.0%} of draws say "Launch" after {row["days"]} days'
        return f"With {row['p']:.0%} treated, {rate}. {reach} give {power:.0%}."

    known = sorted((row for row in rows if row["launch_rate"] is not None), key=itemgetter("p"))
    if firsts := [next(own) for _, own in groupby(known, itemgetter("p"))]:
        given = f"If each goal improves by {firsts[0]['expected_lift']:.1%} (set `--effect`), and no guardrail moves:"
        _say(["", given, *map(sentence, firsts)], form)


def _say(lines: list[str], form: str) -> None:
    for line in lines:
        if form == "markdown":
            print(escape(line), end="\n\n")
        else:
            print_text(line)
