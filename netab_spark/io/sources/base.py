"""The questions that every kind of source answers, and what is built on the answers."""

from __future__ import annotations

import datetime as dt
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from netab_spark.config.tables import key_of
from netab_spark.errors import ConfigError, InputError, first_line, suggest
from netab_spark.fingerprint import Fingerprint, Unsure, combined, digest
from netab_spark.io.frames import quote, spark_errors, summarize, without_collation
from netab_spark.io.reading.days import Days, read_days
from netab_spark.io.reading.merge import lacking_columns, refuse_lacking
from netab_spark.io.reading.sql import with_sql
from netab_spark.io.reading.table import Table
from netab_spark.io.sources.place import Place
from netab_spark.io.sources.writing import Part
from netab_spark.io.steady_sql import doubt_about
from netab_spark.validation.contracts import contract

Wanted = Sequence[Collection[str]]
"""For each column that must be there, the names that it may have."""


class ExpiredPin(InputError):
    """The table no longer has the version that the config holds it at."""


class Source(ABC):
    """A table that has not been read yet. Its version is settled when first needed, and holds from then on."""

    pins: ClassVar[Collection[str]] = ()
    """The config keys with which this kind can be held at a version."""

    def __init__(self, place: Place) -> None:
        self.place, self.spark, self.name, self.spec = place, place.spark, place.name, place.spec
        self.doubts: dict[str, list[str]] = {}
        """The columns of text that have both blanks and null words, with those words."""
        if self.spec.pin and self.spec.pin not in self.pins:
            kinds = "an Iceberg table" if self.spec.pin in ("tag", "branch") else "a Delta or Iceberg table"
            raise ConfigError(f"{key_of(self.name)}.{self.spec.pin}: {self.spec.place} is not {kinds}")

    # What each kind answers

    @classmethod
    @abstractmethod
    def claims(cls, place: Place) -> bool:
        """Whether the table there is of this kind, or would be once written."""

    def version(self) -> Any:
        """JSON that changes whenever the rows do, found without reading them; or why there is no such thing."""
        return Unsure("netab cannot see what this table's rows are made from")

    def pinned_table(self) -> str | None:
        """For a pin that the table may forget: what tells the table from another of its name."""
        return None

    @abstractmethod
    def read(self, wanted: Wanted = (), since: dt.date | None = None) -> DataFrame:
        """That version's rows. Those before `since` may be left out."""

    def partition_values(self, table: Table, column: str) -> set[str] | None:
        """The values of a partition column, found without reading rows; None if it is not one."""
        return None

    def keeps_days_apart(self, table: Table, days: Days) -> bool:
        """Whether `version_of_days` can tell one day's rows from another's."""
        is_date = days.spellings is not None or isinstance(table.frame.schema[days.field[0]].dataType, T.DateType)
        return is_date and self.partition_values(table, days.field[0]) is not None

    def version_of_days(self, table: Table, days: Days, first: dt.date, last: dt.date) -> Any:
        """Like `version`, but blind to the other days. Asked only if `keeps_days_apart`."""
        return self.version()

    def confirm(self) -> None:  # noqa: B027
        """Raise if what was read may not be the version that was settled on."""

    def exists(self) -> bool:
        return bool(self.place.details)

    def require_writable(self) -> None:
        raise ConfigError(f"{key_of(self.name)}: netab cannot write to {self.spec.place}")

    def replace(self, rows: DataFrame, part: Part) -> None:
        """Make these rows, with the columns of `part`, the whole table. Readers see the old rows or the new."""
        raise NotImplementedError

    def replace_part(self, rows: DataFrame, part: Part) -> None:
        """Like `replace`, but keep the rows that have other values in the columns of `part`."""
        raise NotImplementedError

    # Reading

    def open(
        self, extra: Collection[str] = (), since: dt.date | None = None, start: tuple[dt.date, str] | None = None
    ) -> Table:
        """Check the contract's columns and the `extra` ones, and apply `where`. Before a `start`, which is a date
        in a zone, files may lack the table's own columns."""
        always = contract(self.name)["required_if_wide" if self.spec.wide else "required"]
        required = [*always, *([column] for column in extra)]
        wanted = [[self.spec.columns.get(name, name).strip().lower() for name in names] for names in required]
        try:
            with spark_errors():
                table = Table(self.name, self.spec, self.read(wanted, since), self.doubts)
                _ = table.columns
        except AnalysisException as error:
            raise self.unreadable(error) from None
        for name in self.spec.columns:
            known = [*contract(self.name)["columns"], *extra]
            if name not in known and not contract(self.name)["value_columns"]:
                raise ConfigError(f"{key_of(self.name)}.columns: unknown key {name!r}. {suggest(name, known)}")
            table.field(name)
        for names in required:
            table.field(next(filter(table.has, names), names[0]))
        table = self._guarded(table, start)
        if self.spec.where:
            expression = {"_netab_where": (f"{key_of(self.name)}.where", self.spec.where)}
            table = with_sql(table, expression, filters=expression).where(F.col("_netab_where"))
        return table

    def _guarded(self, table: Table, start: tuple[dt.date, str] | None) -> Table:
        lacking, known = lacking_columns(table.frame), contract(self.name)["columns"]
        needed = {table.own_name(name) for name in known if table.stores(name)}
        needed |= {field[0] for field in table.named_in(self.spec.where or "")}
        new = [name for name in lacking if start and name not in needed]
        table = replace(
            table, frame=refuse_lacking(self.name, table.frame, [each for each in lacking if each not in new])
        )
        if not (new and start):
            return table
        is_before = self.days(table, start[1]).offset(start[0], dt.date.min, dt.date.max) < 0
        return replace(table, frame=refuse_lacking(self.name, table.frame, new, is_before))

    def days(self, table: Table, zone: str) -> Days:
        return read_days(table, zone, lambda column: self.partition_values(table, column))

    def unreadable(self, error: Exception) -> InputError:
        return InputError(f"{self.name}: cannot read {self.spec.place}: {first_line(error)}")

    # Fingerprints: a version, with the way that the config reads it

    @cached_property
    def fingerprint(self) -> str | None:
        """From metadata where that is conclusive, else from the rows."""
        return self.quick_fingerprint or self.content

    @cached_property
    def content(self) -> str | None:
        return digest(self.spec.identity, _content(self.open().frame))

    @cached_property
    def quick_fingerprint(self) -> Fingerprint:
        return self._with_config(self.version)

    def fingerprint_of_days(self, table: Table, days: Days, first: dt.date, last: dt.date) -> Fingerprint:
        if not self.keeps_days_apart(table, days):
            return self.quick_fingerprint
        return self._with_config(lambda: self.version_of_days(table, days, first, last))

    @cached_property
    def _doubt(self) -> Unsure | None:
        return doubt_about(self.spec.where, self.spark)

    def _with_config(self, version: Callable[[], Any]) -> Fingerprint:
        return combined(self.spec.identity, version()) if self._doubt is None else self._doubt

    # Writing

    def check_writable(self, *, force: bool) -> None:
        """Call this before the work, so that a refusal comes at once."""
        if key := ("where" if self.spec.where else self.spec.pin):
            what = "a filtered table" if self.spec.where else "a pinned table; pin it after it is written"
            raise ConfigError(f"{key_of(self.name)}.{key}: netab cannot write to {what}")
        self.require_writable()
        if self.exists() and not force:
            raise InputError(f"{self.name}: {self.spec.place} exists already; pass --force to replace it")

    def write(self, rows: DataFrame, part: Part | None = None, *, keep_others: bool = False) -> None:
        """`replace` or `replace_part`, from netab's names for the columns."""
        own: Mapping[str, str] = self.spec.columns
        renamed = rows.select(*(F.col(quote(name)).alias(own.get(name, name)) for name in rows.columns))
        values = {own.get(name, name): value for name, value in (part or {}).items()}
        (self.replace_part if keep_others else self.replace)(renamed, values)


def _content(frame: DataFrame) -> list[Any]:
    def hashable(field: T.StructField) -> Any:
        cell, kind = F.expr(without_collation(quote(field.name), field.dataType)), field.dataType.simpleString()
        return F.to_json(F.struct(cell)) if "map<" in kind or "variant" in kind else cell

    cells = [hashable(field) for field in frame.schema]
    # xxhash64 passes over nulls, so (1, null) and (null, 1) need the flags to differ.
    row = F.xxhash64(*cells, *(cell.isNull() for cell in cells))
    return [frame.schema.simpleString(), summarize(frame, rows=F.count("*"), hash=F.sum(row.cast("decimal(38, 0)")))]
