"""The clusters of a test that is randomized by unit: one for each id."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from pyspark.sql import DataFrame

from netab_spark.config.tables import TableSpec
from netab_spark.errors import ConfigError
from netab_spark.fingerprint import combined, digest
from netab_spark.io.frames import same_id_type
from netab_spark.io.sources.base import Source, Wanted
from netab_spark.io.sources.place import Place


class OwnClusters(Source):
    def __init__(self, parts: Sequence[Source]) -> None:
        """The ids are those of these tables."""
        name = f"the units of {digest([part.spec.identity for part in parts])}"
        super().__init__(Place(parts[0].spark, "clusters", TableSpec(table=name)))
        self._parts, self.table_names = parts, [part.name for part in parts]

    @classmethod
    def claims(cls, place: Place) -> bool:
        return False

    def version(self) -> Any:
        return combined(*(part.quick_fingerprint for part in self._parts))

    @cached_property
    def content(self) -> str | None:
        contents = [part.fingerprint for part in self._parts]
        return digest(contents) if all(contents) else None

    def _every_id(self) -> list[DataFrame]:
        return [each for part in self._parts for each in _ids(part)]

    def read(self, wanted: Wanted = (), since: dt.date | None = None) -> DataFrame:
        ids, *others = self._every_id()
        for other in others:
            ids, other = same_id_type(ids, other, "unit_id")
            ids = ids.unionByName(other)
        return ids.where("unit_id IS NOT NULL").distinct().selectExpr("unit_id", "unit_id AS cluster_id")

    def require_writable(self) -> None:
        raise ConfigError("tables.clusters: a test with `randomized_by: unit` has no clusters to write")


class Entered(OwnClusters):
    """Those of the assignments' units that have entered, and those of any other tables."""

    def __init__(self, parts: Sequence[Source], units: DataFrame, fingerprint: str) -> None:
        super().__init__(parts)
        self._parts, self._units, self._fingerprint = parts[1:], units, fingerprint

    def version(self) -> Any:
        return combined(self._fingerprint, super().version())

    @cached_property
    def content(self) -> str | None:
        contents = [self._fingerprint, *(part.fingerprint for part in self._parts)]
        return digest(contents) if all(contents) else None

    def _every_id(self) -> list[DataFrame]:
        return [self._units.select("unit_id"), *super()._every_id()]


def _ids(source: Source) -> list[DataFrame]:
    names = ("src", "dst") if source.name == "edges" else ("unit_id",)
    table = source.open(names)
    return [table.frame.select(table.id(name).alias("unit_id")) for name in names]
