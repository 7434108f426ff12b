"""Sums one stored day again, in turn. This finds the changes that no fingerprint shows."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence
from typing import NamedTuple

from netab_spark.tables.store.store import Store

_ANY = "any"


class Audit(NamedTuple):
    day: dt.date
    agreed: bool


def day_to_audit(store: Store, slot: str, stored: Sequence[dt.date]) -> dt.date:
    """The one that has gone longest without being read."""
    days = list(map(str, stored))
    queue = [day for day in store.get_note(f"{slot}-audit", _ANY) or () if day in days]
    first, *rest = dict.fromkeys([*queue, *days])
    store.put_note(f"{slot}-audit", _ANY, [*rest, first])
    return dt.date.fromisoformat(first)
