"""Which days the files of an Iceberg snapshot bear on, from their partitions and statistics."""

from __future__ import annotations

import datetime as dt

from pyspark.sql import Column, DataFrame, Row, Window
from pyspark.sql import functions as F
from pyspark.sql import types as T

from netab_spark.io.reading.days import EPOCH, Days

DATA, EQUALITY_DELETES = 0, 2
FAR = 10**6
"""A number of days beyond any that an experiment has."""


class Manifest:
    def __init__(self, files: DataFrame) -> None:
        """`files` is Iceberg's metadata table of that name."""
        self._files = files
        self._partitions = files.select("partition.*").columns if "partition" in files.columns else []
        self._measured = files.select("readable_metrics.*").columns
        self._spans: list[Row] | None = None

    def has_statistics(self, column: str) -> bool:
        return column in self._measured

    def partition_values(self, column: str) -> set[str] | None:
        if column not in self._partitions:
            return None
        data = self._files.where(F.col("content") == DATA)
        values = {row[0] for row in data.select(F.col("partition")[column].cast("string")).distinct().collect()}
        # Null stands for files from before the table was partitioned this way.
        return None if None in values else values

    def of_days(self, days: Days, first: dt.date, last: dt.date) -> list[int]:
        """The number and the hash of the data and delete files that may bear on these days. A file never changes."""
        if self._spans is None:
            self._spans = self._by_span(days)
        low, high = (first - EPOCH).days, (last - EPOCH).days
        spans = [span for span in self._spans if span.low <= high and span.high >= low]
        return [sum(span.files for span in spans), sum(int(span.hash) for span in spans)]

    def _by_span(self, days: Days) -> list[Row]:
        files = self._files.select(F.struct("*").alias("_netab_file"))
        file, spans = F.col("_netab_file"), {}
        # Deleted positions bear on the data files of their own partition. Deleted values may bear on any.
        peers = Window.partitionBy(file["spec_id"], *([file["partition"]] if self._partitions else []))
        for end, bound, outermost, far in (("low", "lower_bound", F.min, -FAR), ("high", "upper_bound", F.max, FAR)):
            files = files.withColumn(days.field[0], self._bound(file, days.field[0], bound))
            files = files.withColumn(f"_netab_{end}", days.offset(EPOCH, dt.date.min, dt.date.max))
            own = F.when(file["content"] == DATA, F.coalesce(f"_netab_{end}", F.lit(far)))
            shared = F.when(file["content"] != EQUALITY_DELETES, outermost(own).over(peers))
            spans[end] = F.coalesce(own, shared, F.lit(far))
        # Statistics go by a column's id, so they show one that was dropped and added again.
        identity = [file["file_path"], file["record_count"], F.to_json(file["readable_metrics"])]
        hashed = files.select(*(day.alias(end) for end, day in spans.items()), F.xxhash64(*identity).alias("hash"))
        totals = ["count(*) AS files", "sum(cast(hash AS decimal(38, 0))) AS hash"]
        return hashed.groupBy("low", "high").agg(*map(F.expr, totals)).collect()

    def _bound(self, file: Column, column: str, bound: str) -> Column:
        """One end of a file's values in a column, or null if that says nothing sure about its days."""
        metrics = file["readable_metrics"][column]
        kind = self._files.select(F.col("readable_metrics")[column][bound]).schema[0].dataType
        in_order_of_time = isinstance(kind, T.DateType | T.TimestampType | T.TimestampNTZType)
        is_sure = F.lit(in_order_of_time) | (metrics["lower_bound"] == metrics["upper_bound"])
        value = F.when(is_sure & (metrics["null_value_count"] == 0), metrics[bound])
        return F.coalesce(file["partition"][column], value) if column in self._partitions else value
