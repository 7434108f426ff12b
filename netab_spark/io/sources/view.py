"""Sources that have only rows: views, tables in formats that netab does not know, and a caller's DataFrame."""

from __future__ import annotations

import datetime as dt
from functools import cached_property

from pyspark.sql import DataFrame, SparkSession

from netab_spark.config.tables import TableSpec
from netab_spark.io.frames import quote_table, refresh
from netab_spark.io.shared_disk import list_on_the_driver
from netab_spark.io.sources.base import Source, Wanted
from netab_spark.io.sources.place import Place
from netab_spark.io.sources.writing import Part, with_part
from netab_spark.spark.session import is_connect, is_one_process


class ViewSource(Source):
    @classmethod
    def claims(cls, place: Place) -> bool:
        return place.spec.table is not None

    def read(self, wanted: Wanted = (), since: dt.date | None = None) -> DataFrame:
        table = quote_table(str(self.spec.table))
        if self._has_local_files:
            list_on_the_driver(self.spark)
        refresh(self.spark, table)
        return self.spark.table(table)

    @cached_property
    def _has_local_files(self) -> bool:
        """Asked only on a cluster. If executors that lack the files have listed them, none are found."""
        if is_one_process(self.spark) or is_connect(self.spark):
            return False
        paths = self.spark.table(quote_table(str(self.spec.table))).inputFiles()
        return not paths or any(path.startswith("file:") for path in paths)

    def require_writable(self) -> None:
        if not self.place.format:
            super().require_writable()
        self.place.require_shared()

    def replace(self, rows: DataFrame, part: Part) -> None:
        """As safe as the table's own connector makes it."""
        with self.place.for_writing(with_part(rows, part), drops_table=True) as whole:
            writer = whole.write.format(str(self.place.format)).partitionBy(*part)
            writer.mode("overwrite").saveAsTable(quote_table(str(self.spec.table)))

    def replace_part(self, rows: DataFrame, part: Part) -> None:
        with self.place.for_writing(with_part(rows, part)) as whole:
            whole.writeTo(quote_table(str(self.spec.table))).overwritePartitions()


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
