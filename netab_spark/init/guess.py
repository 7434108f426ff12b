"""Guesses at what a table's columns mean."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

from pyspark.sql import functions as F
from pyspark.sql import types as T

from netab_spark.errors import InputError
from netab_spark.io.frames import count_if, summarize
from netab_spark.io.reading.cells import not_finite
from netab_spark.io.reading.days import Days
from netab_spark.io.reading.table import Table

SAMPLE_ROWS, MAX_METRICS = 100_000, 20
_PERSON = "(unit|user|member|account|person|customer|player|profile|node)"
_NAMES = {
    "src": rf"(src|source|from|sender|follower).*|{_PERSON}_?(id)?_?(a|1)?(_id)?",
    "dst": rf"(dst|dest|target|to|receiver|recipient|followee|followed|friend).*|{_PERSON}_?(id)?_?(b|2)(_id)?",
    "unit_id": rf"{_PERSON}[_ ]?(id|key)?|uid|id",
    "cluster_id": r"(cluster|community|group).*",
    "arm": r"(arm|variant|variation|bucket|condition|treatment|group)(_?name)?",
    "date": r"ds|dt|day|(.*[_ ])?date",
    "timestamp": r"ts|(.*[_ ])?(timestamp|time|datetime|at)",
}
_HARMS = re.compile("crash|error|fail|latency|churn|unsubscri|complain|block|spam", re.IGNORECASE)
_RATIOS = {"click_rate": ("clicks", ("impressions", "views"))}
_CONTROLS = ("control", "ctrl", "ctl", "holdout", "baseline", "off", "false", "0", "a")


def by_name(role: str, columns: Sequence[str]) -> str | None:
    patterns = (role, _NAMES[role])
    return next((name for each in patterns for name in columns if re.fullmatch(each, name.strip().lower())), None)


def roles(table: Table) -> dict[str, str]:
    """netab's name for each column that it needs, then the table's own."""
    columns, found = list(table.columns), {}
    if table.name not in ("edges", "clusters", "assignments"):
        times = [name for name in columns if isinstance(table.kind(name), T.DateType | T.TimestampType)]
        role = "date" if by_name("date", columns) else "timestamp"
        if (when := by_name(role, columns) or next(iter(times), None)) is None:
            raise InputError(f"{table.name}: which column is the date? {table.spec.place} has {', '.join(columns)}")
        found[role] = when
    key = "unit_id" if by_name("unit_id", columns) and not by_name("cluster_id", columns) else "cluster_id"
    needed = {"edges": ("src", "dst"), "clusters": ("unit_id", "cluster_id"), "assignments": (key, "arm")}
    wanted = needed.get(table.name, ("unit_id",))
    for role in wanted:
        if name := by_name(role, [name for name in columns if name not in found.values()]):
            found[role] = name
    rest = [name for name in columns if name not in found.values()]
    for role in (role for role in wanted if role not in found):
        if not rest:
            raise InputError(f"{table.name}: which column is `{role}`? {table.spec.place} has {', '.join(columns)}")
        found[role] = rest.pop(0)
    return found


def metrics(table: Table, days: Days) -> dict[str, dict[str, Any]]:
    """One for each column of numbers, by the first rows; and for a table of events, their count and their days."""
    taken = [table.own_name("unit_id"), days.field[0]]
    names = [
        name
        for name in table.columns
        if name not in taken
        and not re.search(r"(^|[_ ])id$", name.lower())
        and isinstance(table.kind(name), T.NumericType | T.BooleanType | T.StringType)
    ]
    measures = {}
    for index, name in enumerate(names):
        number = table.number(name)
        counts = [F.count(number), count_if(not_finite(number)), count_if(~number.isin(0, 1))]
        measures[f"m{index}"] = F.array(*counts)
    seen = summarize(table.frame.limit(SAMPLE_ROWS), **measures).values() if names else ()
    found: dict[str, dict[str, Any]] = {}
    for name, (filled, not_numbers, beyond_one) in zip(names, seen, strict=True):
        if filled and not not_numbers and len(found) < MAX_METRICS:
            kind = {} if beyond_one else {"type": "conversion"}
            found[name.strip()] = {"column": name} | kind | ({"direction": "lower"} if _HARMS.search(name) else {})
    for ratio, (top, bottoms) in _RATIOS.items():
        if top in found and (bottom := next((name for name in bottoms if name in found), None)):
            found.setdefault(ratio, {"numerator": top, "denominator": bottom})
    if found and not _has_events(table, days):
        return found
    rows, prefix = ("events", "") if table.name == "outcomes" else (table.name, f"{table.name}_")
    counted = {"type": "count"} | ({"direction": "lower"} if _HARMS.search(rows) else {})
    return {rows: counted, f"{prefix}active_days": counted | {"type": "active_days"}} | found


def _has_events(table: Table, days: Days) -> bool:
    """Whether a unit may have several rows on a day."""
    first = table.frame.limit(SAMPLE_ROWS).groupBy(table.id("unit_id"), days.key).count()
    return not table.has("date") or not first.where("count > 1").isEmpty()


def arms(counts: Mapping[str, int]) -> tuple[str, dict[str, float]]:
    """The control, and chances. They are equal unless the counts are far from it, and else round."""
    if len(counts) < 2:
        raise InputError(f"assignments: an experiment needs two arms, and the table has {', '.join(counts) or 'none'}")
    known = {arm.lower(): arm for arm in counts}
    control = next((known[name] for name in _CONTROLS if name in known), max(sorted(counts), key=counts.__getitem__))
    total, equal = sum(counts.values()), 10_000 // len(counts) / 10_000
    if all(abs(count - total * equal) <= 3 * (total * equal * (1 - equal)) ** 0.5 for count in counts.values()):
        return control, dict.fromkeys([control, *sorted(counts)], equal)
    others = {arm: max(round(counts[arm] / total * 20) / 20, 0.01) for arm in sorted(counts) if arm != control}
    return control, {control: max(round(1 - sum(others.values()), 4), 0.01), **others}
