"""Holds what is stored to the rows. This finds the changes that no fingerprint shows.

One stored day is read again, in turn, and must give the statistics that were kept for it. The units' totals must give
the checksums of all their days.
"""

from __future__ import annotations

import datetime as dt
import math
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from netab_spark.cache.entries import AsJson
from netab_spark.cache.store import Store
from netab_spark.fingerprint import digest
from netab_spark.io.sources.base import Source
from netab_spark.outcomes.daily_statistics import OfDay

ROUNDING = 1e-9
WRONG_TOTALS = "totals that are not those of their days"


class WrongTotals(Exception):
    """Nothing that was stored of the table can be trusted, so all its days must be summed again."""


@dataclass(frozen=True)
class Audit:
    day: dt.date
    """The one that was read again."""
    finding: str | None = None

    @staticmethod
    def of_change(day: dt.date) -> Audit:
        return Audit(day, f"{day} changed")


class Epoch(NamedTuple):
    """Statistics of a table that were kept in an earlier one are not trusted, whichever experiment kept them."""

    name: str
    changed: str | None = None
    """The day that was found to have, if that began it."""


def epoch_of(table: Source, store: Store) -> Epoch:
    kept = _epoch(table, store).read()
    return Epoch(*kept) if kept else start_epoch(table, store)


def start_epoch(table: Source, store: Store, changed: dt.date | None = None) -> Epoch:
    _epoch(table, store).write(epoch := Epoch(uuid.uuid4().hex, str(changed) if changed else None))
    return epoch


def _epoch(table: Source, store: Store) -> AsJson:
    return AsJson(store, f"epochs/{digest(table.spec.place)}", key="epoch")


def day_to_audit(store: Store, slot: str, stored: Sequence[dt.date]) -> dt.date:
    """The one that has gone longest without being read."""
    days, note = list(map(str, stored)), AsJson(store, f"{slot}-audit", key="any")
    queue = [day for day in note.read() or () if day in days]
    first, *rest = dict.fromkeys([*queue, *days])
    note.write([*rest, first])
    return dt.date.fromisoformat(first)


def same_statistics(now: OfDay, then: OfDay) -> bool:
    return now.keys() == then.keys() and all(_agree(now[name], then[name]) for name in now)


def checksum_holds(of_units: float | None, by_day: Sequence[float], aggregate: str = "sum") -> bool:
    expected = max(by_day, default=0.0) if aggregate == "max" else sum(by_day, 0.0)
    return _agree(of_units or 0.0, expected, sum(map(abs, by_day)))


def _agree(one: Any, other: Any, size: float = 0.0) -> bool:
    """Counts and hashes are exact. A value that is no number is the contract's to refuse."""
    if not (isinstance(one, float) and isinstance(other, float)):
        return bool(one == other)
    if not math.isfinite(one):
        return not math.isfinite(other)
    return math.isclose(one, other, rel_tol=ROUNDING, abs_tol=ROUNDING * max(size, 1))
