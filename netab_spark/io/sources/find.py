"""The one way to a table: every command gets every source from here."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy

from pyspark.sql import DataFrame, SparkSession

from netab_spark.config.tables import NO_CLUSTERS, OWN_TABLES, TableSpec, TableSpecs, key_of
from netab_spark.errors import ConfigError, suggest
from netab_spark.io.frames import spark_errors
from netab_spark.io.sources.base import Source
from netab_spark.io.sources.delta import DeltaSource
from netab_spark.io.sources.files import FileSource
from netab_spark.io.sources.hive import HiveSource
from netab_spark.io.sources.iceberg import IcebergSource
from netab_spark.io.sources.own_clusters import OwnClusters
from netab_spark.io.sources.place import Place
from netab_spark.io.sources.view import FrameSource, ViewSource

KINDS: list[type[Source]] = [IcebergSource, DeltaSource, HiveSource, ViewSource, FileSource]
"""The first that claims a place reads it."""
BOTH_WAYS = ". Give the clusters that drew the arms or, if each unit drew its own, set `randomized_by: unit`"
Known = dict[tuple[str, str], Source]


def find_source(spark: SparkSession, name: str, spec: TableSpec) -> Source:
    place = Place(spark, name, spec)
    with spark_errors():
        return next(kind for kind in KINDS if kind.claims(place))(place)


class Tables:
    """An experiment's tables: those in its config, and DataFrames that stand in for them.

    Experiments that are given the same `known` find a table once, and read the same version of it.
    """

    def __init__(
        self,
        spark: SparkSession,
        specs: TableSpecs,
        given: Mapping[str, DataFrame] | None = None,
        known: Known | None = None,
        *,
        by_unit: bool = False,
    ) -> None:
        self.spark, self.by_unit = spark, by_unit
        self._known = {} if known is None else known
        self._specs = specs.given
        self._sources: dict[str, Source] = {}
        for name, frame in (given or {}).items():
            wide = self._specs[name].wide if name in self._specs else None
            self._sources[name] = FrameSource(spark, name, frame, wide)
        if by_unit and "clusters" in self:
            raise ConfigError(NO_CLUSTERS)

    def __contains__(self, name: str) -> bool:
        return name in self._sources or name in self._specs

    def __getitem__(self, name: str) -> Source:
        if name == "clusters" and self.by_unit and name not in self._sources:
            is_assigned = "assignments" in self and self["assignments"].exists()
            self._sources[name] = self.own_clusters("assignments", "units") if is_assigned else self.eligible_units()
        if name not in self:
            hint = {"clusters": BOTH_WAYS}.get(name, "" if name in OWN_TABLES else f". {suggest(name, self._specs)}")
            raise ConfigError(f"{key_of(name)}: this table is needed, and the config does not give it{hint}")
        if name not in self._sources:
            key = self._key(name)
            self._known[key] = self._known.get(key) or find_source(self.spark, name, self._specs[name])
            self._sources[name] = self._known[key]
        return self._sources[name]

    @property
    def lists_unassigned(self) -> bool:
        """Whether the population of a test by unit has the units that drew no arm, too."""
        population = self["clusters"]
        return isinstance(population, OwnClusters) and "units" in population.table_names

    def eligible_units(self) -> Source:
        """Those of a test by unit that has no assignments yet."""
        return self.own_clusters("units" if "units" in self else "edges")

    def own_clusters(self, first: str, *others: str) -> Source:
        """One for each id in these tables. Only the first must be given."""
        return OwnClusters([self[first], *(self[name] for name in others if name in self)])

    def with_clusters(self, clusters: Source, *, by_unit: bool = False) -> Tables:
        tables = copy(self)
        tables.by_unit, tables._sources = by_unit, self._sources | {"clusters": clusters}
        return tables

    def _key(self, name: str) -> tuple[str, str]:
        return name, self._specs[name].model_dump_json()

    @property
    def found(self) -> list[Source]:
        """Those that this experiment, or one that shares them, has looked for."""
        return [self[name] for name in self._specs if self._key(name) in self._known]

    def find_all(self) -> None:
        """Raises now for a table that this session cannot reach."""
        for name in self._specs:
            self[name]

    def forget(self, name: str) -> None:
        """After netab wrote a table, its new version is the one to read."""
        self._sources.pop(name, None)
        for key in [key for key in self._known if key[0] == name]:
            del self._known[key]

    def confirm(self) -> None:
        for key in self._known.keys() & map(self._key, self._specs):
            self._known[key].confirm()
