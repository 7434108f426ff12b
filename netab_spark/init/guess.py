"""Guesses at what a table's columns mean."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from netab_spark.errors import InputError
from netab_spark.io.frames import count_if, summarize
from netab_spark.io.reading.cells import not_finite
from netab_spark.io.reading.days import Days
from netab_spark.io.reading.table import Table

SAMPLE_ROWS, MAX_METRICS, MAX_SEGMENTS, FEW_VALUES = 100_000, 20, 3, 6
_PERSON = "(unit|user|member|account|person|customer|player|profile|node)"
_NAMES = {
    "src": rf"(src|source|from|sender|follower).*|{_PERSON}_?(id)?_?(a|1)?(_id)?",
    "dst": rf"(dst|dest|target|to|receiver|recipient|followee|followed|friend).*|{_PERSON}_?(id)?_?(b|2)(_id)?",
    "unit_id": rf"{_PERSON}[_ ]?(id|key)?|uid|id",
    "cluster_id": r"(cluster|community|group).*",
    "arm": r"(arm|variant|variation|bucket|condition|treatment|group)(_?name)?",
    "block": r"(block|stratum|strata|pair|matched_?pair)(_?(id|name|number))?",
    "date": r"ds|dt|day|(.*[_ ])?date",
    "timestamp": r"ts|(.*[_ ])?(timestamp|time|datetime|at)",
}
_HARMS = re.compile(
    "crash|error|fail|latency|churn|unsubscri|uninstall|complain|block|spam|abuse|timeout|stall|bounce|refund|cancel"
    r"|(^|[_ ])(ms|millis|msec|lag|delay|anrs?|hangs?|freezes?|ttfb|lcp)($|[_ ])"
    "|(load|response|wait|start_?up)_?(time|sec)",
    re.IGNORECASE,
)
_TIMINGS = re.compile(
    r"latency|(^|[_ ])(ms|millis|msec|ttfb|lcp)($|[_ ])|(load|response|start_?up)_?time", re.IGNORECASE
)
_USE = re.compile("watch|listen|play|view|dwell|spent|session|read|active|engage", re.IGNORECASE)
"""A time of use is no harm."""
_RATIOS = {"click_rate": ("clicks", ("impressions", "views"))}
_CONTROLS = ("control", "ctrl", "ctl", "holdout", "baseline", "off", "false", "0", "a")


def by_name(role: str, columns: Sequence[str]) -> str | None:
    patterns = (role, _NAMES[role])
    return next((name for each in patterns for name in columns if re.fullmatch(each, name.strip().lower())), None)


def roles(table: Table) -> dict[str, str]:
    """netab's name for each column that it needs, then the table's own."""
    columns, found = list(table.columns), {}
    if table.name not in ("edges", "clusters", "assignments", "covariates"):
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


def entry(table: Table) -> dict[str, str]:
    """The column of a log's times, if its name is not one that netab knows."""
    if any(map(table.has, ("from_date", "date", "timestamp"))):
        return {}
    named = ((role, by_name(role, table.columns)) for role in ("timestamp", "date"))
    return next(({role: name} for role, name in named if name), {})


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
            is_timing = _TIMINGS.search(name) and not _USE.search(name)
            # A total of load times would grow with use.
            value = (
                {"numerator": name, "denominator": {"type": "count", "column": name}}
                if is_timing
                else {"column": name} | kind
            )
            found[name.strip()] = value | _direction(name)
    for ratio, (top, bottoms) in _RATIOS.items():
        if top in found and (bottom := next((name for name in bottoms if name in found), None)):
            found.setdefault(ratio, {"numerator": top, "denominator": bottom})
    if found and not _has_events(table, days):
        return found
    rows, prefix = ("events", "") if table.name == "outcomes" else (table.name, f"{table.name}_")
    counted = {"type": "count"} | _direction(rows)
    return {rows: counted, f"{prefix}active_days": counted | {"type": "active_days"}} | found


def segments(covariates: Table) -> list[str]:
    """A few columns of text that have a few values."""
    plain = (name for name in covariates.columns if isinstance(covariates.kind(name), T.StringType | T.BooleanType))
    names = [name for name in plain if name != covariates.own_name("unit_id")]

    def values_of(name: str) -> Column:
        return F.count_distinct(F.when(not_finite(covariates.number(name)), covariates.text(name)))

    counts = {f"c{at}": values_of(name) for at, name in enumerate(names)}
    seen = summarize(covariates.frame.limit(SAMPLE_ROWS), **counts).values() if names else ()
    return [name.strip() for name, values in zip(names, seen, strict=True) if 2 <= values <= FEW_VALUES][:MAX_SEGMENTS]


def _direction(name: str) -> dict[str, str]:
    is_use = _USE.search(name) and _TIMINGS.search(name) and "latency" not in name.lower()
    return {"direction": "lower"} if _HARMS.search(name) and not is_use else {}


def _has_events(table: Table, days: Days) -> bool:
    """Whether a unit may have several rows on a day."""
    first = table.frame.limit(SAMPLE_ROWS).groupBy(table.id("unit_id"), days.key).count()
    return not table.has("date") or not first.where("count > 1").isEmpty()


def arms(counts: Mapping[str, int]) -> tuple[str, dict[str, float]]:
    """The control, and the chances."""
    if len(counts) < 2:
        raise InputError(f"assignments: an experiment needs two arms, and the table has {', '.join(counts) or 'none'}")
    known = {arm.lower(): arm for arm in counts}
    control = next((known[name] for name in _CONTROLS if name in known), max(sorted(counts), key=counts.__getitem__))
    return control, chances(counts, control)


def chances(counts: Mapping[str, int], first: str) -> dict[str, float]:
    """They are equal unless the counts are far from it, and else round. The `first` gets what is left."""
    total, equal = sum(counts.values()), 10_000 // len(counts) / 10_000
    if all(abs(count - total * equal) <= 3 * (total * equal * (1 - equal)) ** 0.5 for count in counts.values()):
        found = dict.fromkeys([first, *sorted(counts)], equal)
        return found | {first: round(1 - equal * (len(counts) - 1), 4)}
    others = {arm: _rounded(counts[arm], total) for arm in sorted(counts) if arm != first}
    return {first: max(round(1 - sum(others.values()), 4), 0.01), **others}


def _rounded(count: int, total: int) -> float:
    """To the simplest fraction that the count fits."""
    share = count / total
    near = (round(share * parts) / parts for parts in (10, 20, 8, 100, 1000))
    return next(
        (each for each in near if each and abs(each - share) <= 1.5 * (share * (1 - share) / total) ** 0.5),
        round(share, 4),
    )
