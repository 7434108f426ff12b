"""The forms in which one thing is kept in a slot of the store. A damaged record counts as missing."""

from __future__ import annotations

import io
import json
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyspark.sql import DataFrame
from pyspark.sql.types import StructType

from netab_spark.cache.store import FORMAT_VERSION, Store, Stored
from netab_spark.io.filesystems import in_arrow_memory

GRACE_SECONDS = 6 * 3600
"""Superseded data is kept this long, for runs that are still reading it."""
Made = TypeVar("Made")
Kept = TypeVar("Kept")


@dataclass(frozen=True)
class Entry(ABC, Generic[Made, Kept]):
    store: Store
    slot: str
    key: str | None
    """Without one, nothing is read or kept."""

    @abstractmethod
    def read(self) -> Kept | None:
        """None unless the slot holds it under this key."""

    @abstractmethod
    def write(self, made: Made) -> Kept: ...


class AsJson(Entry[Any, Any]):
    def read(self) -> Any:
        note = self.store.json(f"{self.slot}.json", {"fingerprint", "value"}) if self.key else {}
        return note["value"] if note and note["fingerprint"] == self.key else None

    def write(self, made: Any) -> Any:
        if self.store.writable and self.key:
            self.store.put_json(f"{self.slot}.json", {"fingerprint": self.key, "value": made})
        return made


class AsArray(Entry[NDArray[Any], NDArray[Any]]):
    def read(self) -> NDArray[Any] | None:
        content = self.key and self.store.record(f"{self.slot}.npz")
        # Damage raises errors of many types, from zipfile and from NumPy's parser.
        with suppress(Exception), np.load(io.BytesIO(content or b"")) as archive:
            if archive["stamp"] == f"{FORMAT_VERSION}/{self.key}" and archive.zip.testzip() is None:
                return np.asarray(archive["array"])
        return None

    def write(self, made: NDArray[Any]) -> NDArray[Any]:
        if self.store.writable and self.key:
            buffer = io.BytesIO()
            np.savez(buffer, stamp=f"{FORMAT_VERSION}/{self.key}", array=made)
            self.store.put_record(f"{self.slot}.npz", buffer.getvalue())
        return made


class AsArrow(Entry[pa.Table, pa.Table]):
    """A small table, for the driver."""

    def read(self) -> pa.Table | None:
        content = AsArray(self.store, self.slot, self.key).read()
        return None if content is None else pa.ipc.open_stream(in_arrow_memory(content.tobytes())).read_all()

    def write(self, made: pa.Table) -> pa.Table:
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, made.schema) as writer:
            writer.write_table(made)
        AsArray(self.store, self.slot, self.key).write(np.frombuffer(sink.getvalue(), np.uint8))
        return made


class Described(NamedTuple):
    """A table, and what finds the facts to keep with it once it is written. If that raises, nothing is kept."""

    frame: DataFrame
    describe: Callable[[DataFrame], dict[str, Any]]


class AsTable(Entry[DataFrame | Described, Stored]):
    """The slot's `manifest.json` names one finished table. It is replaced in a single step after the data is
    written, so a killed or concurrent run never leaves half a table in use."""

    def _manifest(self) -> dict[str, Any]:
        return self.store.json(f"{self.slot}/manifest.json", {"fingerprint", "data", "bytes", "schema", "facts"})

    def facts(self) -> dict[str, Any]:
        """Those of the table in the slot, whatever its key."""
        return dict(self._manifest().get("facts", {}))

    def read(self) -> Stored | None:
        store, slot, backend = self.store, self.slot, self.store.backend
        if self.key is None:
            return None
        if slot in store.unsaved:
            return store.unsaved[slot] if store.unsaved[slot].fingerprint == self.key else None
        manifest = self._manifest()
        if backend is None or manifest.get("fingerprint") != self.key:
            return None
        if backend.size(slot, manifest["data"]) != manifest["bytes"]:
            return None
        schema = StructType.fromJson(json.loads(manifest["schema"]))
        store.handed_out.add(name := manifest["data"])
        return Stored(slot, self.key, manifest["facts"], lambda: backend.table(slot, name, schema), name)

    def write(self, made: DataFrame | Described, *, in_use: bool = True) -> Stored:
        """`in_use` says that another run may be reading the table that this one supersedes, however old it is."""
        store, slot, backend = self.store, self.slot, self.store.backend
        frame, describe = made if isinstance(made, Described) else Described(made, lambda _: {})
        if backend is None or not store.writable or self.key is None:
            cached = store.cache(frame)
            store.unsaved[slot] = Stored(slot, self.key, describe(cached), lambda: cached)
            return store.unsaved[slot]
        name = f"{int(time.time())}-{uuid.uuid4().hex[:12]}"
        try:
            backend.put_table(slot, name, frame)
            written = backend.table(slot, name, frame.schema)
            facts = describe(written)
        except Exception:
            backend.drop(slot, name)
            raise
        spared = {name, *store.handed_out, self._manifest().get("data") if in_use else None}
        about = {"bytes": backend.size(slot, name), "schema": frame.schema.json(), "facts": facts}
        store.put_json(f"{slot}/manifest.json", {"fingerprint": self.key, "data": name, **about})
        for other in set(backend.tables(slot)) - spared:
            made_at = other.partition("-")[0]
            if made_at.isdigit() and int(made_at) < time.time() - GRACE_SECONDS:
                backend.drop(slot, other)
        return Stored(slot, self.key, facts, lambda: written, name)

    def delete(self) -> None:
        """At once, so it is only for a table that no run should still be reading."""
        backend = self.store.backend
        if backend is None or not self.store.writable:
            return
        if names := [name for name in backend.tables(self.slot) if name.partition("-")[0].isdigit()]:
            self.forget()
            for name in names:
                backend.drop(self.slot, name)

    def forget(self) -> None:
        """The slot's table is no longer used, and a later write deletes it."""
        self.store.unsaved.pop(self.slot, None)
        self.store.put_record(f"{self.slot}/manifest.json", b"{}")
