"""A pinned version never changes, so its fingerprint outlives the table's own record of it."""

from __future__ import annotations

from netab_spark.tables.fingerprint import digest
from netab_spark.tables.sources.base import ExpiredPin, Source
from netab_spark.tables.store.store import Store


def fingerprint_of(source: Source, store: Store) -> str | None:
    table = source.pinned_table()
    if table is None:
        return source.fingerprint
    slot = f"pins/{digest(source.spec.identity)}"
    remembered = store.get_note(slot, table)
    try:
        fingerprint = source.fingerprint
    except ExpiredPin:
        if remembered is None:
            raise
        return str(remembered)
    if fingerprint != remembered and source.quick_fingerprint:
        store.put_note(slot, table, fingerprint)
    return fingerprint
