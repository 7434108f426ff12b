"""The checks that did not pass, with one line for each cause."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import NamedTuple

from netab_spark.results.findings import OUTSIDERS
from netab_spark.results.schema import Row

NAMED = 5


class Cause(NamedTuple):
    status: str
    check: str
    detail: str


def causes(health: Iterable[Row], metrics: Collection[str]) -> list[Cause]:
    alike: dict[object, list[Row]] = {}
    for row in health:
        rule = row["check"].rpartition(".")[2]
        # Rows that are not about one metric each have something of their own to say.
        key = OUTSIDERS if rule in OUTSIDERS else (row["check"], None if row["metric"] else row["detail"])
        alike.setdefault((row["status"], key), []).append(row)
    return [_cause(rows, metrics) for rows in alike.values()]


def _cause(rows: list[Row], metrics: Collection[str]) -> Cause:
    lead = next((row for row in rows if row["metric"]), rows[0])
    named = dict.fromkeys(_metric_of(row["metric"], metrics) for row in (lead, *rows) if row["metric"])
    others = list(named)[1:]
    listed = ", ".join(others[:NAMED]) + (f" and {len(others) - NAMED} more" if len(others) > NAMED else "")
    return Cause(lead["status"], lead["check"], lead["detail"] + (f" Likewise: {listed}." if others else ""))


def _metric_of(series: str, metrics: Collection[str]) -> str:
    return series if series in metrics else series.rpartition(".")[0]
