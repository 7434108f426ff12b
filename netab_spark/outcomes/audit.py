"""Holds the stored totals to the rows. This finds the changes that no fingerprint shows.

One stored day is read again, in turn, and must give the checksums that were kept for it. The units' totals must give
those of all their days.
"""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.cache.entries import AsJson
from netab_spark.cache.store import Store
from netab_spark.outcomes.daily_statistics import ByDate, DailyStatistics
from netab_spark.outcomes.kinds import Checksum

ROUNDING = 1e-9


class Audit(NamedTuple):
    day: dt.date
    """The one that was read again."""
    finding: str | None = None


def day_to_audit(store: Store, slot: str, stored: Sequence[dt.date]) -> dt.date:
    """The one that has gone longest without being read."""
    days, note = list(map(str, stored)), AsJson(store, f"{slot}-audit", key="any")
    queue = [day for day in note.read() or () if day in days]
    first, *rest = dict.fromkeys([*queue, *days])
    note.write([*rest, first])
    return dt.date.fromisoformat(first)


def audit(
    day: dt.date,
    statistics: DailyStatistics,
    by_date: ByDate,
    units: DataFrame,
    checksums: Collection[tuple[Checksum, range]],
) -> Audit:
    """`units` has the states. Each checksum comes with the days that its states cover."""
    now, then = statistics.read(day, day).get(str(day), {}), by_date.get(str(day), {})
    if now.keys() != then.keys() or not all(_agree(now[name], then[name]) for name in now):
        return Audit(day, f"{day} changed")
    of_units = units.agg(*(F.expr(checksum.over_units) for checksum, _ in checksums)).collect()[0]
    for (checksum, days), found in zip(checksums, of_units, strict=True):
        by_day = statistics.results(by_date, checksum.over_rows, days)
        expected = max(by_day, default=0.0) if checksum.aggregate == "max" else sum(by_day)
        if not _agree(found or 0.0, expected, sum(map(abs, by_day))):
            return Audit(day, "totals that are not those of their days")
    return Audit(day)


def _agree(one: Any, other: Any, size: float = 0.0) -> bool:
    """Counts and hashes are exact. A value that is no number is the contract's to refuse."""
    if not (isinstance(one, float) and isinstance(other, float)):
        return bool(one == other)
    if not math.isfinite(one):
        return not math.isfinite(other)
    return math.isclose(one, other, rel_tol=ROUNDING, abs_tol=ROUNDING * max(size, 1))
