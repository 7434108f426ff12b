"""A result that grows by the day, resumed from the last day that nothing has restated."""

from __future__ import annotations

import datetime as dt
import logging
from collections.abc import Callable

from pyspark.sql import DataFrame

from netab_spark.tables.store.store import Store

log = logging.getLogger(__name__)

KEPT_DAYS = 7
"""The results through this many days are kept, each in the slot of its weekday, since late rows are common."""

Fingerprint = Callable[[dt.date], str | None]
"""Changes whenever the result through a day could."""
Extend = Callable[[dt.date, DataFrame | None], DataFrame]
"""Adds the rows from a day on to an earlier result, if there is one."""


def resume(
    store: Store, name: str, first: dt.date, date: dt.date, fingerprint: Fingerprint, extend: Extend
) -> tuple[DataFrame, dt.date | None]:
    """The result from `first` through `date`, stored or cached, and the day that it was resumed from."""
    if fingerprint(date) is None:
        return store.cache(extend(first, None)), None
    slots = [name, *(f"{name}-{number}" for number in range(1, KEPT_DAYS))]
    held = {slot: dt.date.fromisoformat(facts["through"]) for slot in slots if (facts := store.facts(slot))}
    usable = {slot: through for slot, through in held.items() if first <= through <= date}
    through, earlier = _last_unchanged(store, usable, fingerprint)
    if earlier is not None and through == date:
        return earlier, through
    result = extend(through + dt.timedelta(1) if through else first, earlier)
    slot = slots[date.toordinal() % KEPT_DAYS]
    if held.get(slot, date) > date:
        return store.cache(result), through
    in_use = slot in held and held[slot] in (through, max(held.values()))
    return store.put(slot, fingerprint(date), result, lambda _: {"through": str(date)}, in_use=in_use).frame, through


def _last_unchanged(
    store: Store, held: dict[str, dt.date], fingerprint: Fingerprint
) -> tuple[dt.date | None, DataFrame | None]:
    for slot in sorted(held, key=held.__getitem__, reverse=True):
        if stored := store.get(slot, fingerprint(held[slot])):
            return held[slot], stored.frame
        log.info("%s: a definition, or a day through %s, has changed", slot, held[slot])
    return None, None
