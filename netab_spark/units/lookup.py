"""A table that is joined to the profile."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count

from pyspark.sql import DataFrame

from netab_spark.cache.store import Stored
from netab_spark.inference.terms import Term, column

_numbers = count()


def new_name(kind: str) -> str:
    """For a table that is like no other."""
    return f"{kind}{next(_numbers)}"


class Deferred(ABC):
    """A table that the kernel gets in another way, so that its frame is seldom needed."""

    @property
    @abstractmethod
    def columns(self) -> list[str]: ...

    @property
    @abstractmethod
    def frame(self) -> DataFrame: ...


@dataclass(frozen=True)
class LookupTable:
    """A table with one row a `unit_id`. Those with the same `name` are the same table."""

    name: str
    table: DataFrame | Deferred
    missing: float = 0.0
    """The value for a unit that has no row."""
    most_unmatched: int = 0
    """A bound on its ids that are not in the population. With 0, they are left out."""
    cells: Sequence[str] = ()
    """If given, a row holds one `value`, and its `cell` is a place among these names."""
    steps: int = 0
    """If given, a unit has any number of rows, each with a `step` below this. The column `<name>_<k>` adds up those
    through step k."""
    stored: Stored | None = None
    """What the frame is read from, if that stays the same from day to day."""

    @staticmethod
    def of(name: str, stored: Stored) -> LookupTable:
        return LookupTable(f"{name}{stored.identity}", stored.frame, stored=stored)

    @property
    def columns(self) -> list[str]:
        return self.table.columns

    @property
    def frame(self) -> DataFrame:
        return self.table.frame if isinstance(self.table, Deferred) else self.table

    def names_of(self, name: str) -> list[str]:
        """Of the columns that the kernel makes of this one."""
        return [f"{self.name}_{name}_{step}" for step in range(self.steps)] or [f"{self.name}_{name}"]

    def column(self, name: str) -> Term:
        return column(f"{self.name}_{name}")
