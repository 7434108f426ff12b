"""Sources that have only rows: views, tables in formats that netab does not know, and a caller's DataFrame."""

from __future__ import annotations

import datetime as dt

from pyspark.sql import DataFrame, SparkSession

from netab_spark.config.tables import TableSpec
from netab_spark.tables.frames import quote_table, refresh
from netab_spark.tables.sources.base import Source, Wanted
from netab_spark.tables.sources.place import Place
from netab_spark.tables.sources.writing import Part, with_part


class ViewSource(Source):
    @classmethod
    def claims(cls, place: Place) -> bool:
        return place.spec.table is not None

    def read(self, wanted: Wanted = (), since: dt.date | None = None) -> DataFrame:
        refresh(self.spark, quote_table(str(self.spec.table)))
        return self.spark.table(quote_table(str(self.spec.table)))

    def require_writable(self) -> None:
        if not self.place.format:
            super().require_writable()

    def replace(self, rows: DataFrame, part: Part) -> None:
        """As safe as the table's own connector makes it."""
        writer = with_part(rows, part).write.format(str(self.place.format)).partitionBy(*part)
        writer.mode("overwrite").saveAsTable(quote_table(str(self.spec.table)))

    def replace_part(self, rows: DataFrame, part: Part) -> None:
        with_part(rows, part).writeTo(quote_table(str(self.spec.table))).overwritePartitions()


class FrameSource(Source):
    """It has no fingerprint, so nothing that is made from it is stored."""

    content = None

    def __init__(self, spark: SparkSession, name: str, frame: DataFrame, wide: str | None = None) -> None:
        super().__init__(Place(spark, name, TableSpec(table="the DataFrame", wide=wide)))
        self._frame = frame

    @classmethod
    def claims(cls, place: Place) -> bool:
        return False

    def read(self, wanted: Wanted = (), since: dt.date | None = None) -> DataFrame:
        return self._frame

    def exists(self) -> bool:
        return True
