"""Where the store keeps its small records and its tables: in a folder, or in a catalog."""

from __future__ import annotations

from abc import ABC, abstractmethod
from threading import Lock

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from netab_spark.config.tables import TableSpec
from netab_spark.fingerprint import digest
from netab_spark.io.filesystems import files_for, literal
from netab_spark.io.frames import quote_table
from netab_spark.io.shared_disk import for_shared_folder
from netab_spark.io.sources.base import Source
from netab_spark.io.sources.find import find_source


class Backend(ABC):
    """A record is replaced in one step. A table is written once, under a name that starts with the time."""

    folder: str | None = None

    @abstractmethod
    def record(self, name: str) -> bytes | None: ...

    @abstractmethod
    def put_record(self, name: str, content: bytes) -> None: ...

    @abstractmethod
    def table(self, slot: str, name: str, schema: StructType) -> DataFrame: ...

    @abstractmethod
    def put_table(self, slot: str, name: str, frame: DataFrame) -> None: ...

    @abstractmethod
    def size(self, slot: str, name: str) -> int | None:
        """A number that changes if any of the table is lost."""

    @abstractmethod
    def tables(self, slot: str) -> list[str]: ...

    @abstractmethod
    def drop(self, slot: str, name: str) -> None: ...


class FolderBackend(Backend):
    def __init__(self, spark: SparkSession, folder: str, key: str = "store") -> None:
        self._spark, self.folder, self._files = spark, folder, files_for(spark, folder, key)
        self._key = key

    def record(self, name: str) -> bytes | None:
        path = f"{self.folder}/{name}"
        return self._files.read(path) if self._files.exists(path) else None

    def put_record(self, name: str, content: bytes) -> None:
        self._files.put(f"{self.folder}/{name}", content)

    def table(self, slot: str, name: str, schema: StructType) -> DataFrame:
        reader = self._spark.read.schema(schema).options(ignoreCorruptFiles=False, ignoreMissingFiles=False)
        return reader.parquet(literal(f"{self.folder}/{slot}/{name}"))

    def put_table(self, slot: str, name: str, frame: DataFrame) -> None:
        with for_shared_folder(frame, self.folder, self._key) as whole:
            whole.write.parquet(f"{self.folder}/{slot}/{name}")

    def size(self, slot: str, name: str) -> int | None:
        return sum(file.size for file in self._files.walk(f"{self.folder}/{slot}/{name}"))

    def tables(self, slot: str) -> list[str]:
        return self._files.children(f"{self.folder}/{slot}")

    def drop(self, slot: str, name: str) -> None:
        self._files.delete(f"{self.folder}/{slot}/{name}")


class CatalogBackend(Backend):
    """Records are the partitions of one table. Each stored table is a table of the catalog."""

    RECORDS = "netab_store_records"

    def __init__(self, spark: SparkSession, database: str, form: str | None) -> None:
        self._spark, self._database, self._format = spark, quote_table(database), form
        self._records: dict[str, dict[str, bytes]] = {}
        self._one_at_a_time = Lock()
        """Two threads that commit to the table of records at once would conflict."""

    def _source(self, table: str) -> Source:
        spec = TableSpec.model_validate({"table": f"{self._database}.{table}", "format": self._format})
        return find_source(self._spark, "store", spec)

    def _records_beside(self, name: str) -> tuple[str, dict[str, bytes]]:
        """A query costs more than its rows, so all records of one experiment or profile are fetched together."""
        owner = digest(name.split("/")[:2])
        if owner not in self._records:
            source = self._source(self.RECORDS)
            rows = source.read().where(F.col("owner_key") == owner).collect() if source.exists() else []
            self._records[owner] = {row.record_key: bytes(row.content) for row in rows}
        return owner, self._records[owner]

    def record(self, name: str) -> bytes | None:
        with self._one_at_a_time:
            return self._records_beside(name)[1].get(digest(name))

    def put_record(self, name: str, content: bytes) -> None:
        row = self._spark.createDataFrame([(name, bytearray(content))], "name string, content binary").coalesce(1)
        with self._one_at_a_time:
            owner, known = self._records_beside(name)
            self._source(self.RECORDS).replace_part(row, {"owner_key": owner, "record_key": digest(name)})
            known[digest(name)] = content

    def _name(self, slot: str, name: str) -> str:
        return f"netab_store_{digest(slot)[:16]}_{name.replace('-', '_')}"

    def table(self, slot: str, name: str, schema: StructType) -> DataFrame:
        return self._spark.table(f"{self._database}.{self._name(slot, name)}")

    def put_table(self, slot: str, name: str, frame: DataFrame) -> None:
        self._source(self._name(slot, name)).replace(frame, {})

    def size(self, slot: str, name: str) -> int | None:
        source = self._source(self._name(slot, name))
        return source.read().count() if source.exists() else None

    def tables(self, slot: str) -> list[str]:
        prefix = self._name(slot, "")
        rows = self._spark.sql(f"SHOW TABLES IN {self._database} LIKE '{prefix}*'").collect()
        return [row.tableName.removeprefix(prefix).replace("_", "-") for row in rows]

    def drop(self, slot: str, name: str) -> None:
        # Iceberg keeps a dropped table's files unless it is told otherwise.
        purge = "PURGE" if self._source(self._name(slot, name)).place.format == "iceberg" else ""
        self._spark.sql(f"DROP TABLE IF EXISTS {self._database}.{self._name(slot, name)} {purge}")
