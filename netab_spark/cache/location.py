"""Where an experiment's store is."""

from __future__ import annotations

from contextlib import suppress

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from netab_spark.cache.backends import CatalogBackend, FolderBackend
from netab_spark.cache.store import Store, Written
from netab_spark.config.model import Config
from netab_spark.io.filesystems import files_for
from netab_spark.io.shared_disk import require_shared_folder
from netab_spark.io.sources.place import describe_database, location, require_plain_folder
from netab_spark.spark.session import is_connect


def open_store(config: Config, spark: SparkSession, *, writable: bool, fresh: Written | None = None) -> Store:
    """In the folder that the config names, or in that of the output. A database with no folder that netab can open
    holds the store as tables."""
    output, folder = config.output, config.store
    if output and not folder:
        home = output.path or _folder_of(spark, str(output.database))
        if home is None:
            return Store(CatalogBackend(spark, str(output.database), output.format), writable=writable, fresh=fresh)
        folder = f"{home.rstrip('/')}/netab_store"
    if folder is None:
        return Store()
    key = "store" if config.store else "output"
    backend = FolderBackend(spark, folder, key)
    if writable:
        require_plain_folder(files_for(spark, folder), folder, key)
        require_shared_folder(spark, folder, key)
    return Store(backend, writable=writable, fresh=fresh)


def _folder_of(spark: SparkSession, database: str) -> str | None:
    folder = location(describe_database(spark, database))
    if folder and not is_connect(spark):
        with suppress(Py4JJavaError, PySparkException):
            files_for(spark, folder).exists(folder)
            return folder
    return None
