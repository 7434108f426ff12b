"""Replaces the rows of a Hive table. Spark's own overwrite deletes before it writes, so new rows go to a folder of
their own, and the table is then pointed at it in one step."""

from __future__ import annotations

import re
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame

from netab_spark.config.tables import key_of
from netab_spark.errors import InputError
from netab_spark.io.filesystems import files_for
from netab_spark.io.frames import quote, quote_table, refresh
from netab_spark.io.shared_disk import for_shared_folder
from netab_spark.io.sources.lock import Claims, locked
from netab_spark.io.sources.place import Place, describe, location, namespace_folder, partition_columns
from netab_spark.io.sources.writing import (
    Part,
    create_table,
    equalities,
    fitted,
    must_fit,
    retrying,
    sql_value,
    with_part,
)
from netab_spark.spark.session import is_connect, is_one_process

_AWAY = re.compile(r"\.netab-[0-9a-f]{32}$")
"""Ends the name of the folder in which a table waits while its own is written."""


class HiveWriter:
    def __init__(self, place: Place) -> None:
        self._spark, self._key = place.spark, key_of(place.name)
        self._table, self._format = quote_table(str(place.spec.table)), place.spec.format or "parquet"

    def _details(self, clause: str = "") -> dict[str, str]:
        return describe(self._spark, f"TABLE EXTENDED {self._table} {clause}")

    def replace(self, rows: DataFrame, part: Part) -> None:
        with self._locked():
            self._replace(rows, part)

    def _locked(self) -> AbstractContextManager[object]:
        """A claim is an empty view beside the table."""
        database, name = re.findall(r"^(.*?)(`(?:[^`]|``)+`)$", self._table)[0]
        listing = f"SHOW VIEWS {database and 'IN ' + database[:-1]} LIKE 'netab_lock_*'"
        claims = Claims(
            self._table,
            lambda claim: self._sql(f"CREATE VIEW {database}{claim} AS SELECT 1 AS claim"),
            lambda: [row.viewName for row in self._sql(listing).collect()],
            lambda claim: self._sql(f"DROP VIEW IF EXISTS {database}{claim}"),
        )
        return locked(claims, name.lower())

    def _replace(self, rows: DataFrame, part: Part) -> None:
        details = self._details()
        if not details:
            self._save_new(self._table, with_part(rows, part), self._format, part)
            return
        same = fitted(rows, self._spark.table(self._table).schema)
        if same is None or part or partition_columns(details, self._spark, self._table):
            self._recreate(rows, part, details)
        else:
            self._replace_in_place(same, location(details))

    def _replace_in_place(self, rows: DataFrame, current: str) -> None:
        """A killed run may leave the table in the waiting folder, whole. The next write brings it home."""
        home = _AWAY.sub("", current)
        away = f"{home}.netab-{uuid.uuid4().hex}"
        self._write_at(away, rows, {})
        self._point("", away)
        self._clear(home)
        self._write_at(home, self._spark.table(self._table), {})
        self._point("", home)
        for folder in {away, current} - {home}:
            self._clear(folder)

    def replace_part(self, rows: DataFrame, part: Part) -> None:
        retrying(lambda: create_table(self._spark, self._table, rows, part, self._format))
        details, clause = self._details(), _clause(part)
        columns = partition_columns(details, self._spark, self._table)
        if sorted(map(str.lower, columns)) != sorted(map(str.lower, part)):
            raise InputError(
                f"{self._table} must be partitioned by {' and '.join(part)}, so that a day can be replaced"
            )
        same = must_fit(rows, self._spark.table(self._table).schema, self._table).drop(*columns)
        new = self._write_at(f"{location(details)}/_netab/{uuid.uuid4().hex}", same, part)
        # A folder is pointed at only once. So one that has been replaced is dead, whoever else is writing.
        try:
            self._sql(f"ALTER TABLE {self._table} ADD {clause} LOCATION {sql_value(new)}")
        except AnalysisException:
            if not (old := location(self._details(clause))):
                raise
            self._point(clause, new)
            if old != new and old.startswith(f"{location(details)}/"):
                self._clear(old)
        refresh(self._spark, self._table)

    def _recreate(self, rows: DataFrame, part: Part, details: dict[str, str]) -> None:
        """Other columns need another table, which gets the place, format and properties of the old one. If this is
        cut short, the new rows are in a scratch table beside it."""
        using, home = details["Provider"], _AWAY.sub("", location(details))
        if using == "hive":
            keys = {"serde": "Serde Library", "inputFormat": "InputFormat", "outputFormat": "OutputFormat"}
            using += f" OPTIONS ({', '.join(f'{key} {sql_value(details[name])}' for key, name in keys.items())})"
        listed = self._sql(f"SHOW TBLPROPERTIES {self._table}").collect()
        kept = [f"{sql_value(key)} = {sql_value(value)}" for key, value in listed if not key.startswith("transient_")]
        clauses = [f"TBLPROPERTIES ({', '.join(kept)})"] if kept else []
        clauses += [f"LOCATION {sql_value(home)}"] if details["Type"] == "EXTERNAL" else []

        scratch = self._scratch_name()
        self._save_new(scratch, rows, "parquet", {})
        self._sql(f"DROP TABLE {self._table}")
        if details["Type"] == "EXTERNAL":
            self._clear(home)
        create_table(self._spark, self._table, rows, part, using, " ".join(clauses))
        if part:
            self.replace_part(self._spark.table(scratch), part)
        else:
            self._replace_in_place(self._spark.table(scratch), location(self._details()))
        self._sql(f"DROP TABLE {scratch}")

    def _save_new(self, table: str, rows: DataFrame, form: str, part: Part) -> None:
        folder = None if is_one_process(self._spark) else namespace_folder(self._spark, table)
        with self._for_folder(rows, folder) as whole:
            whole.write.format(form).partitionBy(*part).saveAsTable(table)

    def _for_folder(self, rows: DataFrame, folder: str | None) -> AbstractContextManager[DataFrame]:
        """Under Connect, a catalog's folders are the server's, which the client never touches."""
        return for_shared_folder(rows, None if is_connect(self._spark) else folder, self._key)

    def _write_at(self, folder: str, rows: DataFrame, part: Part) -> str:
        """Write files as the table would, and return the folder that holds them."""
        # The insert empties its own folder, so the one above is checked.
        with self._for_folder(rows, folder.rpartition("/")[0]) as whole, self._twin(folder) as twin:
            statement = f"INSERT OVERWRITE TABLE {twin} {_clause(part)}".replace("{", "{{").replace("}", "}}")
            self._spark.sql(f"{statement} SELECT * FROM {{rows}}", rows=whole)
            return location(describe(self._spark, f"TABLE EXTENDED {twin} {_clause(part)}"))

    @contextmanager
    def _twin(self, folder: str) -> Iterator[str]:
        """An external table like this one, so its files outlive it."""
        twin = self._scratch_name()
        self._sql(f"CREATE TABLE {twin} LIKE {self._table} LOCATION {sql_value(folder)}")
        try:
            yield twin
        finally:
            self._sql(f"DROP TABLE IF EXISTS {twin}")

    def _scratch_name(self) -> str:
        return re.sub("`(?:[^`]|``)+`$", quote(f"netab_scratch_{uuid.uuid4().hex}"), self._table)

    def _point(self, clause: str, folder: str) -> None:
        self._sql(f"ALTER TABLE {self._table} {clause} SET LOCATION {sql_value(folder)}")
        refresh(self._spark, self._table)

    def _clear(self, folder: str) -> None:
        if is_connect(self._spark):
            # The client cannot delete the server's files, but the server can put nothing in their place.
            nothing = self._spark.range(0).selectExpr("id", "id AS part")
            nothing.write.mode("overwrite").option("partitionOverwriteMode", "static").partitionBy("part").json(folder)
        else:
            files_for(self._spark, folder).delete(folder)

    def _sql(self, statement: str) -> DataFrame:
        return self._spark.sql(statement)


def _clause(part: Part) -> str:
    return f"PARTITION ({', '.join(equalities(part))})" if part else ""
