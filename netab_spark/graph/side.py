"""A table that is joined to the profile."""

from __future__ import annotations

from dataclasses import dataclass

from pyspark.sql import DataFrame

from netab_spark.inference.terms import Term, column


@dataclass(frozen=True)
class Side:
    """A table with one row a `unit_id`. Those with the same `name` are the same table."""

    name: str
    frame: DataFrame
    missing: str = "0D"
    """The value for a unit that has no row."""
    brings_strangers: bool = False

    def column(self, name: str) -> Term:
        return column(f"{self.name}_{name}")
