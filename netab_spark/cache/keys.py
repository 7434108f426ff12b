"""The one way to keep what is derived. Its key comes from the very arguments that it is built from.

An argument is plain data; or a source, which stands for its fingerprint; or has a `cache_key`, which must change
whenever anything does that can be read through it. A `cache_key` of None means "unknown", and nothing is then kept.
"""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable, Mapping
from types import FunctionType
from typing import Any

from netab_spark.cache.entries import AsJson, Entry, Kept, Made
from netab_spark.cache.store import Store
from netab_spark.fingerprint import Unsure, digest
from netab_spark.io.sources.base import ExpiredPin, Source


class _Unknown(Exception):
    pass


def cached(
    store: Store,
    slot: str,
    form: type[Entry[Made, Kept]],
    build: Callable[..., Made],
    *inputs: Any,
    version: int | None,
) -> Kept:
    """`build(store, *inputs)`, unless the slot holds that already. Raise `version` when `build` changes its result."""
    if not isinstance(build, FunctionType) or build.__closure__:
        raise TypeError(f"{build} could read more than its arguments, so its key would leave something out")
    entry = form(store, slot, cache_key(store, *inputs, version=version))
    found = entry.read()
    return entry.write(build(store, *inputs)) if found is None else found


def cache_key(store: Store, *inputs: Any, version: int | None) -> str | None:
    """For `cached`, and for what is built in a pass that makes other things too. Keys that release 0.1 gave no
    version keep None, since the pinned tables behind them may be gone."""
    try:
        return digest(*([] if version is None else [version]), *(_part(each, store) for each in inputs))
    except _Unknown:
        return None


def _part(value: Any, store: Store) -> Any:
    if isinstance(value, Unsure):
        raise _Unknown
    if isinstance(value, Source) or hasattr(type(value), "cache_key"):
        key = fingerprint_of(value, store) if isinstance(value, Source) else value.cache_key
        if key is None:
            raise _Unknown
        return _part(key, store)
    if isinstance(value, Mapping):
        return {name: _part(each, store) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [_part(each, store) for each in value]
    if not isinstance(value, str | int | float | dt.date | None):
        raise TypeError(f"a {type(value).__name__} has no cache_key")
    return value


def fingerprint_of(source: Source, store: Store) -> str | None:
    """A pinned version never changes, so its fingerprint is remembered for when the table has forgotten it."""
    table = source.pinned_table()
    if table is None:
        return source.fingerprint
    note = AsJson(store, f"pins/{digest(source.spec.identity)}", table)
    remembered = note.read()
    try:
        fingerprint = source.fingerprint
    except ExpiredPin:
        if remembered is None:
            raise
        return str(remembered)
    if fingerprint != remembered and source.quick_fingerprint:
        note.write(fingerprint)
    return fingerprint
