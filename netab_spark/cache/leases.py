"""Stored tables that no later one replaces. Each is deleted a week after the last scored date that wanted it."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterable

from netab_spark.cache.entries import AsJson, AsTable
from netab_spark.cache.incremental import KEPT_DAYS
from netab_spark.cache.store import Store


class Leases:
    """Those of one experiment."""

    def __init__(self, store: Store, folder: str) -> None:
        self._store = store
        # A fresh run ignores the store's records, but it must not lose track of the tables.
        self._record = AsJson(Store(store.backend, writable=store.writable), f"{folder}/leases", key="any")

    @staticmethod
    def beside(store: Store, slot: str) -> Leases:
        return Leases(store, slot.rpartition("/")[0])

    def _wanted_on(self) -> dict[str, str]:
        """By slot."""
        return dict(self._record.read() or {}) if self._store.writable else {}

    def renew(self, slots: Iterable[str], date: dt.date) -> None:
        held = self._wanted_on()
        self._record.write(held | {slot: max(str(date), held.get(slot, "")) for slot in slots})

    def release(self, slots: Iterable[str]) -> None:
        """These are again in the care of a later table that replaces them."""
        held = self._wanted_on()
        if released := held.keys() & set(slots):
            self._record.write({slot: wanted_on for slot, wanted_on in held.items() if slot not in released})

    def expire(self, date: dt.date) -> None:
        held = self._wanted_on()
        if ended := [slot for slot, wanted_on in held.items() if wanted_on < str(date - dt.timedelta(KEPT_DAYS))]:
            for slot in ended:
                AsTable(self._store, slot, None).delete()
            self._record.write({slot: wanted_on for slot, wanted_on in held.items() if slot not in ended})

    def forget(self, prefix: str) -> None:
        """Those whose slots begin so are no longer used. Their data stays until they expire."""
        for slot in self._wanted_on():
            if slot.startswith(prefix):
                AsTable(self._store, slot, None).forget()
