"""A result that grows by the day, resumed from the last day that nothing has restated."""

from __future__ import annotations

import datetime as dt
import logging
from collections.abc import Callable
from typing import NamedTuple

from pyspark.sql import DataFrame

from netab_spark.cache.entries import AsTable, Described
from netab_spark.cache.store import Store, Stored
from netab_spark.fingerprint import Fingerprint, Unsure

log = logging.getLogger(__name__)

KEPT_DAYS = 7
"""The results through this many days are kept, each in the slot of its weekday, since late rows are common."""
CHANGED, NOTHING_STORED = "a definition or an early day has changed", "nothing stored was used"

Through = Callable[[dt.date], Fingerprint]
"""Changes whenever the result through a day could."""
Extend = Callable[[dt.date, DataFrame | None], DataFrame]
"""Adds the rows from a day on to an earlier result, if there is one."""


class Resumed(NamedTuple):
    frame: DataFrame
    after: dt.date | None
    """The last day that came from the store."""
    why_not: str | None = None
    """Why none did."""


def resume(
    store: Store,
    name: str,
    first: dt.date,
    date: dt.date,
    fingerprint: Through,
    extend: Extend,
    *,
    trust: bool = True,
) -> Resumed:
    """The result from `first` through `date`, stored or cached. Without `trust`, what is stored is thrown away."""
    if isinstance(key := fingerprint(date), Unsure):
        return Resumed(store.cache(extend(first, None)), None, key.why)
    slots = weekday_slots(name)
    kept = {slot: AsTable(store, slot, None).facts() for slot in slots if trust}
    held = {slot: dt.date.fromisoformat(facts["through"]) for slot, facts in kept.items() if facts}
    for slot in slots if not held and (store.is_fresh or not trust) else ():
        AsTable(store, slot, None).forget()
    usable = {slot: through for slot, through in held.items() if first <= through <= date}
    through, earlier = _last_unchanged(store, usable, fingerprint)
    if earlier and through == date:
        return Resumed(earlier.frame, through)
    since = through + dt.timedelta(1) if through else first
    result = extend(since, earlier.frame if earlier else None)
    slot = slots[date.toordinal() % KEPT_DAYS]
    why_not = None if through else CHANGED if usable else NOTHING_STORED
    if held.get(slot, date) > date:
        return Resumed(store.cache(result), through, why_not)
    in_use = slot in held and held[slot] in (through, max(held.values()))
    stored = AsTable(store, slot, key).write(Described(result, lambda _: {"through": str(date)}), in_use=in_use)
    return Resumed(stored.frame, through, why_not)


def retire(store: Store, name: str) -> list[str]:
    """What `resume` has kept is no longer used. These slots still have its data."""
    held = [slot for slot in weekday_slots(name) if AsTable(store, slot, None).facts()]
    for slot in held:
        AsTable(store, slot, None).forget()
    return held


def weekday_slots(name: str) -> list[str]:
    return [name, *(f"{name}-{number}" for number in range(1, KEPT_DAYS))]


def _last_unchanged(
    store: Store, held: dict[str, dt.date], fingerprint: Through
) -> tuple[dt.date | None, Stored | None]:
    for slot in sorted(held, key=held.__getitem__, reverse=True):
        if stored := AsTable(store, slot, fingerprint(held[slot]) or None).read():
            return held[slot], stored
        log.info("%s: a definition, or a day through %s, has changed", slot, held[slot])
    return None, None
