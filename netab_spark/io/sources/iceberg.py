"""Iceberg tables, by name or by path. Only Iceberg's metadata tables are used, so no file is opened by netab."""

from __future__ import annotations

import datetime as dt
import re
from functools import cached_property
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.config.tables import key_of
from netab_spark.errors import ConfigError, InputError, suggest
from netab_spark.io.frames import quote, quote_table, refresh
from netab_spark.io.reading.days import Days
from netab_spark.io.reading.table import Table
from netab_spark.io.sources.base import Source, Wanted
from netab_spark.io.sources.iceberg_files import Manifest
from netab_spark.io.sources.place import Place, current_namespace
from netab_spark.io.sources.writing import Part, create_table, equalities, fitted, must_fit, retrying, with_part

_SELECTOR = re.compile(r"(.+)[.#]`?(?:(tag|branch)_([^`]+)|(snapshot_id|at_timestamp)_(\d+))`?")


def _without_selector(place: Place) -> Place | None:
    """For a name such as `db.edges.tag_launch`, the table itself, pinned as the selector says."""
    found = _SELECTOR.fullmatch(place.spec.path or str(place.spec.table))
    if found is None or (place.spec.path and "#" not in place.spec.path):
        return None
    pin: dict[str, Any] = {found[2]: found[3]} if found[2] else {"version": int(found[5])}
    if found[4] == "at_timestamp":
        pin = {"as_of": dt.datetime.fromtimestamp(int(found[5]) / 1000, dt.timezone.utc)}
    spec = place.spec.model_copy(update={"path" if place.spec.path else "table": found[1], **pin})
    parent = Place(place.spark, place.name, spec)
    if parent.format != "iceberg" or not (spec.path or parent.details):
        return None
    if place.spec.pin:
        raise ConfigError(f"{key_of(place.name)}.{place.spec.pin}: {place.spec.place} names a version already")
    return parent


class IcebergSource(Source):
    pins = ("version", "as_of", "tag", "branch")

    def __init__(self, place: Place) -> None:
        super().__init__(_without_selector(place) or place)
        if not str(self.spec.path).endswith(".metadata.json"):
            self.place.require_root()
        # A metadata table's name is not looked up in the current namespace, so the table's own is spelt out.
        names = re.findall("`(?:[^`]|``)+`", quote_table(str(self.spec.table)))
        is_bare = self.spec.table and len(names) == 1
        self._table = ".".join([current_namespace(self.spark), *names] if is_bare else names)

    @classmethod
    def claims(cls, place: Place) -> bool:
        return _without_selector(place) is not None or place.format == "iceberg"

    def _load(self, metadata: str = "", snapshot: int | None = None) -> DataFrame:
        """The table, or one of its metadata tables."""
        try:
            if self.spec.path:
                options = {} if snapshot is None else {"versionAsOf": str(snapshot)}
                return self.spark.read.format("iceberg").load(self.spec.path + (metadata and f"#{metadata}"), **options)
            as_of = "" if snapshot is None else f" VERSION AS OF {snapshot}"
            return self.spark.sql(f"SELECT * FROM {self._table}{metadata and '.' + quote(metadata)}{as_of}")
        except AnalysisException as error:
            hint = " A table that belongs to a catalog is read by its name." if self.spec.path else ""
            raise InputError(f"{self.unreadable(error)}{hint}") from None

    def _look_up(self) -> int | None:
        """The snapshot that the config means now; None for a table that was never written to."""
        if self.spec.table and self.place.details:
            refresh(self.spark, self._table)
        spec, missing = self.spec, f"{self.name}: {self.spec.place} has no"
        if spec.version is not None:
            if self._load("snapshots").where(F.col("snapshot_id") == spec.version).isEmpty():
                raise InputError(f"{missing} snapshot {spec.version}; has it expired?")
            return spec.version
        if spec.as_of is not None:
            earlier = self._load("history").where(f"unix_micros(made_current_at) <= {spec.as_of_micros}")
            if (found := earlier.selectExpr("max_by(snapshot_id, made_current_at)").collect()[0][0]) is None:
                raise InputError(f"{missing} snapshot as old as {spec.as_of}; has it expired?")
            return int(found)
        kind, name = ("tag", spec.tag) if spec.tag else ("branch", spec.branch or "main")
        refs = {row["name"]: row.snapshot_id for row in self._load("refs").collect() if row.type.lower() == kind}
        if spec.pin and name not in refs:
            raise InputError(f"{missing} {kind} {name!r}. {suggest(name, refs) if refs else ''}".strip())
        return refs.get(name)

    @cached_property
    def _snapshot(self) -> int | None:
        return self._look_up()

    @cached_property
    def _held(self) -> DataFrame | None:
        """The snapshot's rows. A snapshot has the columns of its own time, so after an ALTER TABLE, and until the
        next write, it cannot stand for the table."""
        if self._snapshot is None:
            return None
        rows = self._load(snapshot=self._snapshot)
        is_frozen = self.spec.pin not in (None, "branch")
        return rows if is_frozen or rows.dtypes == self._load().dtypes else None

    @cached_property
    def _rows(self) -> DataFrame:
        if self._held is not None:
            return self._held
        return self._load(f"branch_{self.spec.branch}" if self.spec.branch else "")

    def confirm(self) -> None:
        if "_rows" in vars(self) and self._held is None and self._look_up() != self._snapshot:
            raise InputError(
                f"{self.name}: {self.spec.place} changed its columns, then its rows, while it was read; run again"
            )

    def version(self) -> Any:
        """A snapshot's id is random, so it also tells a table from an earlier one of the same name."""
        return ["snapshot", self._snapshot, self._rows.schema.simpleString()]

    def read(self, wanted: Wanted = (), since: dt.date | None = None) -> DataFrame:
        return self._rows

    @cached_property
    def _files(self) -> Manifest:
        return Manifest(self._load("files", self._snapshot))

    def partition_values(self, table: Table, column: str) -> set[str] | None:
        return self._files.partition_values(column)

    def keeps_days_apart(self, table: Table, days: Days) -> bool:
        return self._files.has_statistics(days.field[0])

    def version_of_days(self, table: Table, days: Days, first: dt.date, last: dt.date) -> Any:
        return [self._rows.schema.simpleString(), self._files.of_days(days, first, last)]

    def require_writable(self) -> None:
        if self.spec.path:
            raise ConfigError(f"{key_of(self.name)}: an Iceberg table is written through its catalog; give `table`")
        self.place.require_shared()

    def replace(self, rows: DataFrame, part: Part) -> None:
        with self.place.for_writing(with_part(rows, part)) as whole:
            if self.exists() and (same := fitted(whole, self._load().schema)) is not None:
                retrying(lambda: same.writeTo(self._table).overwrite(F.lit(True)))
                return
            writer = whole.writeTo(self._table).using("iceberg")
            (writer.partitionedBy(*(F.col(quote(name)) for name in part)) if part else writer).createOrReplace()

    def replace_part(self, rows: DataFrame, part: Part) -> None:
        def commit() -> None:
            create_table(self.spark, self._table, rows, part, "iceberg")
            refresh(self.spark, self._table)
            with self.place.for_writing(must_fit(with_part(rows, part), self._load().schema, self.spec.place)) as same:
                same.writeTo(self._table).overwrite(F.expr(" AND ".join(equalities(part))))

        retrying(commit)
