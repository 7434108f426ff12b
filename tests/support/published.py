"""Published rows that are written by hand, for the report."""

import datetime as dt
import json
from itertools import zip_longest

from netab_spark.report.summary import Summary
from netab_spark.results.decision import Decision
from netab_spark.results.schema import SCORECARD, Scorecard

START = dt.date(2026, 3, 1)


def row(metric, arm, lift, *, margin=0.01, day=1, **more):
    """The control mean is 10, and more is better."""
    relative = {"effect": lift, "ci_lower": lift - margin, "ci_upper": lift + margin}
    cells = {f"{look}rel_{name}": value for name, value in relative.items() for look in ("", "seq_")}
    cells |= {f"{look}{name}": 10 * value for name, value in relative.items() for look in ("", "seq_")}
    verdict = "inconclusive" if abs(lift) <= margin else "better" if lift > 0 else "worse"
    key = {"date": START + dt.timedelta(day - 1), "metric": metric, "arm": arm, "control": "control", "segment": "all"}
    rest = {"estimator": "amii_reg", "is_primary": True, "control_mean": 10.0, "verdict": verdict, "phase": 1}
    return dict.fromkeys(SCORECARD.names) | cells | key | rest | more


def summary_of(rows, *, health=(), guardrails=(), steps=None, end=None):
    metrics = {
        each["metric"]: {"guardrail": {"margin": 0.05} if each["metric"] in guardrails else None} for each in rows
    }
    rule = {"alpha": 0.05, "sequential": True, "correction": "holm", "segment": rows[-1]["segment"]}
    context = {"decision": rule, "metrics": metrics, "units": 9, "interior_units": 3}
    runs = []
    for date in sorted({each["date"] for each in rows}):
        if arms := (steps or {}).get(date.day):
            context["phase"] = {"from": str(date), "arms": arms}
        names = dict.fromkeys(("experiment", "package_version", "run_at", "run_id"), "by hand")
        runs.append(names | {"date": date, "context": json.dumps(context)})
    keys = ("check", "status", "detail", "code", "metric", "segment")
    checks = [dict(zip_longest(keys, each), date=runs[-1]["date"]) for each in health]
    return Summary(Scorecard(rows, checks, runs), runs[-1], START, end, Decision("Keep running", "by hand"))
