"""Where derived things are kept between runs, and what Spark caches within one. `entries` reads and writes them."""

from __future__ import annotations

import json
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from pyspark.errors import PySparkException
from pyspark.sql import DataFrame

from netab_spark.cache.backends import Backend
from netab_spark.spark.session import is_connect

FORMAT_VERSION = 1
Written = set[tuple[str | None, str]]


@dataclass(frozen=True)
class Stored:
    """A table in the store, or one that Spark has cached in its place."""

    slot: str
    fingerprint: str | None
    facts: dict[str, Any]
    _read: Callable[[], DataFrame]
    copy: str | None = None
    """It changes whenever the table is written, even with the same fingerprint. None if it is only cached."""
    _token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @cached_property
    def frame(self) -> DataFrame:
        return self._read()

    @property
    def identity(self) -> str:
        """The same for two tables only if their rows are."""
        return self.fingerprint or self._token

    @property
    def cache_key(self) -> str | None:
        return self.copy


class Store:
    """Without a backend, or read-only, new tables are cached in Spark until `close`."""

    def __init__(self, backend: Backend | None = None, *, writable: bool = False, fresh: Written | None = None) -> None:
        """With `fresh`, only the records in that set are read, and those that are written join it."""
        self.backend, self._fresh = backend, fresh
        self.writable = writable and backend is not None
        self.unsaved: dict[str, Stored] = {}
        """By slot."""
        self.handed_out: set[str] = set()
        """The copies that this run may be reading."""
        self._cached: list[DataFrame] = []

    @property
    def folder(self) -> str | None:
        return self.backend.folder if self.backend else None

    @property
    def is_fresh(self) -> bool:
        return self._fresh is not None

    def cache(self, frame: DataFrame) -> DataFrame:
        try:
            self._cached.append(frame.persist())
        except PySparkException:
            # Serverless Spark forbids it. The frame is then computed again for each use.
            if not is_connect(frame.sparkSession):
                raise
        return frame

    def close(self) -> None:
        self.unsaved.clear()
        while self._cached:
            self._cached.pop().unpersist()

    def record(self, name: str) -> bytes | None:
        is_ignored = self._fresh is not None and (self.folder, name) not in self._fresh
        return self.backend.record(name) if self.backend and not is_ignored else None

    def put_record(self, name: str, content: bytes) -> None:
        if self.backend and self.writable:
            self.backend.put_record(name, content)
        if self._fresh is not None:
            self._fresh.add((self.folder, name))

    def json(self, name: str, keys: set[str]) -> dict[str, Any]:
        """Empty if the record is missing, damaged or of another format."""
        try:
            record = json.loads(self.record(name) or "{}")
        except ValueError:
            return {}
        is_whole = isinstance(record, dict) and keys <= record.keys()
        return record if is_whole and record.get("format_version") == FORMAT_VERSION else {}

    def put_json(self, name: str, record: dict[str, Any]) -> None:
        self.put_record(name, json.dumps({"format_version": FORMAT_VERSION, **record}).encode())
