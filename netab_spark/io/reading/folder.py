"""The data files of a table that is given by its path, and the `key=value` folders that they are in."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from urllib.parse import unquote

from pyspark.sql import Column, DataFrame, DataFrameReader, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from netab_spark.config.tables import TableSpec
from netab_spark.errors import InputError
from netab_spark.io.filesystems import FileInfo, Files, files_for, literal

FROM_FOLDER = "netab.folder"
"""Marks, in a column's metadata, that its values are the names of folders."""


def partition_values(root: str, path: str) -> dict[str, str]:
    folders = (folder.partition("=") for folder in path[len(root) :].split("/")[:-1])
    return {unquote(key): unquote(value) for key, equals, value in folders if equals}


@dataclass(frozen=True)
class Folder:
    spark: SparkSession
    name: str
    spec: TableSpec
    files: Sequence[FileInfo]
    has_others: bool = False
    """Whether Spark might list more than these, such as empty files."""

    @property
    def root(self) -> str:
        return str(self.spec.path)

    @cached_property
    def system(self) -> Files:
        return files_for(self.spark, self.root)

    @cached_property
    def partitions(self) -> list[T.StructField]:
        """Text, since Spark would make 007 a 7; or dates, if all are."""
        values = [partition_values(self.root, file.path) for file in self.files]
        if any(list(each) != list(values[0]) for each in values):
            keys = "/".join(dict.fromkeys(key for each in values for key in each))
            raise InputError(f"{self.name}: not all files of {self.spec.place} are in {keys} folders")
        dated = {key: all(re.fullmatch(r"\d{4}-\d\d-\d\d", each[key]) for each in values) for key in values[0]}
        return [
            T.StructField(key, T.DateType() if is_date else T.StringType(), metadata={FROM_FOLDER: True})
            for key, is_date in dated.items()
        ]

    def load(self, reader: DataFrameReader, schema: T.StructType, paths: Sequence[str], *, whole: bool) -> DataFrame:
        """Adds the folders' columns to the files' `schema`. `whole` says that no other files are wanted.

        Where a file has a column of the same name as a folder, the file's cells stand. Spark would take the folder's.
        """
        own = {name.strip().lower() for name in schema.names}
        added = [field for field in self.partitions if field.name.lower() not in own]
        # Spark lists one folder much faster than many files.
        listed = [literal(path) for path in ([self.root] if whole and not self.has_others else paths)]
        if added and added == self.partitions:
            frame = reader.option("basePath", self.root).schema(T.StructType([*schema, *added])).load(listed)
            for field in added:
                frame = frame.withMetadata(field.name, field.metadata)
            return frame
        frame = reader.option("recursiveFileLookup", True).schema(schema).load(listed)
        return frame.select("*", *(_folder_name(field.name).cast(field.dataType).alias(field.name) for field in added))


def _folder_name(key: str) -> Column:
    def decoded(text: Column) -> Column:
        return F.url_decode(F.replace(text, F.lit("+"), F.lit("%2B")))

    return decoded(F.regexp_extract(decoded(F.col("_metadata.file_path")), rf".*/\Q{key}\E=([^/]*)/", 1))
