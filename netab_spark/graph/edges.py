"""The edges table: who is whose neighbour, and how much each tie counts."""

from __future__ import annotations

from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netab_spark.config.model import Config
from netab_spark.io.frames import refuse
from netab_spark.io.reading.cells import not_finite
from netab_spark.io.reading.table import Table
from netab_spark.io.sources.base import Source

INFLUENCES = {
    "both": "stack(2, src, dst, dst, src)",
    "src_on_dst": "stack(1, dst, src)",
    "dst_on_src": "stack(1, src, dst)",
}
"""For each, the SQL that turns a row of edges into pairs of a unit and its neighbour."""


@dataclass(frozen=True)
class Ties:
    """How rows of edges become ties."""

    weight: str | None = None
    influence: str = "both"

    @staticmethod
    def of(config: Config) -> Ties:
        return Ties(config.network.edge_weight, config.network.influence)

    @property
    def ends(self) -> int:
        """How many units an edge gives a neighbour."""
        return 2 if self.influence == "both" else 1

    def read(self, source: Source, units: DataFrame | None = None) -> tuple[DataFrame, DataFrame | None]:
        """`src`, `dst` and `weight`, and `units` with its `unit_id` in the ids' type: long if all are, else text."""
        edges = self.rows(source.open([self.weight] if self.weight else ()))
        kinds = [edges.schema[end].dataType for end in ("src", "dst")]
        if len({*kinds, *([] if units is None else [units.schema["unit_id"].dataType])}) == 1:
            return edges, units
        edges = edges.withColumns({end: F.col(end).cast("string") for end in ("src", "dst")})
        return edges, None if units is None else units.withColumn("unit_id", F.col("unit_id").cast("string"))

    def rows(self, table: Table, *more: Column) -> DataFrame:
        weight = _checked_weight(table, self.weight) if self.weight else F.lit(1.0)
        rows = table.frame.select(*(table.id(end).alias(end) for end in ("src", "dst")), weight.alias("weight"), *more)
        return rows.where("weight > 0") if self.weight else rows

    def neighbours(self, edges: DataFrame) -> DataFrame:
        """One row for each unit, `src`, and each `dst` that influences it, with the tie's `weight`."""
        pairs = edges.where("src != dst").selectExpr(f"{INFLUENCES[self.influence]} AS (src, dst)", "weight")
        return pairs.groupBy("src", "dst").agg(F.expr(f"{'sum' if self.weight else 'max'}(weight) AS weight"))


PLAIN = Ties()


def _checked_weight(table: Table, name: str) -> Column:
    weight = table.number(name)
    message = f"{table.name}: column {name!r} has a weight that is blank, negative or not a finite number: '"
    is_bad = weight.isNull() | not_finite(weight) | (weight < 0)
    return F.when(is_bad, refuse(message, table.raw(name).cast("string").substr(1, 120), "'")).otherwise(weight)
