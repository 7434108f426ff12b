"""One table of each kind, with the changes that its owner might make to it."""

import datetime as dt
import shutil
from pathlib import Path

SCHEMAS = {
    "edges": "src string, dst string",
    "clusters": "unit_id string, cluster_id string",
    "assignments": "cluster_id string, arm string",
    "outcomes": "unit_id string, date date, y int",
}


def frame_of(spark, name, rows):
    """As SQL, which is far quicker than `createDataFrame` for a few rows."""

    def cell(value):
        return f"DATE '{value}'" if isinstance(value, dt.date) else repr(value)

    columns = [column.split() for column in SCHEMAS[name].split(", ")]
    values = ", ".join(f"({', '.join(map(cell, row))})" for row in rows)
    typed = ", ".join(f"cast(col{n} AS {kind}) AS {column}" for n, (column, kind) in enumerate(columns, 1))
    return spark.sql(f"SELECT {typed} FROM VALUES {values}").coalesce(1)


class Hive:
    """`rows` is what the table should hold. A format without DELETE or RESTORE is written again from them."""

    using, catalog, properties = "parquet", "default", ""

    def __init__(self, spark, folder, name, rows):
        self.spark, self.kind, self.folder, self.rows = spark, name, Path(folder) / name, []
        self.name = f"{self.catalog}.{Path(folder).name.lower()}_{name}"
        self.partitions = ["date"] if name == "outcomes" else []
        self.create(rows)

    @property
    def spec(self):
        return {"table": self.name}

    def sql(self, statement):
        return self.spark.sql(statement.format(self.name))

    def create(self, rows):
        by = f"PARTITIONED BY ({self.partitions[0]})" if self.partitions else ""
        self.sql(f"CREATE TABLE {{}} ({SCHEMAS[self.kind]}) USING {self.using} {by} {self.properties}")
        self.rows = []
        self.append(rows)

    def _save(self, rows, mode):
        columns = self.spark.table(self.name).columns
        frame = frame_of(self.spark, self.kind, rows).selectExpr("*", "int(NULL) AS extra")
        frame.select(*columns).write.insertInto(self.name, overwrite=mode == "overwrite")

    def append(self, rows):
        self._save(rows, "append")
        self.rows = [*self.rows, *rows]

    def overwrite(self, rows):
        self._save(rows, "overwrite")
        self.rows = list(rows)

    def restate(self, date, rows):
        self.spark.conf.set("spark.sql.sources.partitionOverwriteMode", "dynamic")
        try:
            self._save(rows, "overwrite")
        finally:
            self.spark.conf.unset("spark.sql.sources.partitionOverwriteMode")
        self.rows = [row for row in self.rows if row[1] != date] + rows

    def delete(self, first_cell):
        self.overwrite([row for row in self.rows if row[0] != first_cell])

    def mark(self):
        return None, self.rows

    def restore(self, mark):
        self.overwrite(mark[1])

    def compact(self):
        self.overwrite(self.rows)

    def drop(self):
        self.sql("DROP TABLE {}")

    def recreate(self, rows):
        self.drop()
        self.create(rows)

    def add_column(self):
        self.sql("ALTER TABLE {} ADD COLUMNS (extra int)")


class Files(Hive):
    @property
    def spec(self):
        return {"path": str(self.folder)}

    def create(self, rows):
        self.extra = []
        self.overwrite(rows)

    def _save(self, rows, mode):
        frame = frame_of(self.spark, self.kind, rows).selectExpr("*", *self.extra)
        frame.write.mode(mode).partitionBy(*self.partitions).parquet(str(self.folder))

    def drop(self):
        shutil.rmtree(self.folder)

    def add_column(self):
        self.extra = ["1 AS extra"]
        self.compact()


class View(Hive):
    """With a MAP column, which Spark cannot hash."""

    @property
    def spec(self):
        self.sql("CREATE OR REPLACE TEMPORARY VIEW view_of_" + self.kind + " AS SELECT *, map(1, 2) AS tags FROM {}")
        return {"table": f"view_of_{self.kind}"}


class _Logged(Hive):
    def delete(self, first_cell):
        self.sql(f"DELETE FROM {{}} WHERE {SCHEMAS[self.kind].split()[0]} = '{first_cell}'")
        self.rows = [row for row in self.rows if row[0] != first_cell]


class Delta(_Logged):
    using = "delta"

    def mark(self):
        return self.sql("DESCRIBE HISTORY {} LIMIT 1").first().version, self.rows

    def restore(self, mark):
        self.sql(f"RESTORE TABLE {{}} TO VERSION AS OF {mark[0]}")
        self.rows = mark[1]

    def compact(self):
        self.sql("OPTIMIZE {}")

    @property
    def location(self):
        return self.sql("DESCRIBE DETAIL {}").first().location.removeprefix("file:")


class DeltaWithVectors(Delta):
    """By path. A delete leaves the file and marks its rows."""

    properties = "TBLPROPERTIES (delta.enableDeletionVectors = true)"

    @property
    def spec(self):
        return {"path": self.location}


class Iceberg(_Logged):
    """A delete adds a file of deleted positions."""

    using, catalog = "iceberg", "ice.default"
    properties = "TBLPROPERTIES ('write.delete.mode' = 'merge-on-read')"

    @property
    def java(self):
        return self.spark._jvm.org.apache.iceberg.spark.Spark3Util.loadIcebergTable(
            self.spark._jsparkSession, self.name
        )

    @property
    def location(self):
        return self.java.location().removeprefix("file:")

    def mark(self):
        return self.java.currentSnapshot().snapshotId(), self.rows

    def restore(self, mark):
        self.java.manageSnapshots().rollbackTo(mark[0]).commit()
        self.rows = mark[1]

    def compact(self):
        actions = self.spark._jvm.org.apache.iceberg.spark.actions.SparkActions.get(self.spark._jsparkSession)
        actions.rewriteDataFiles(self.java).option("rewrite-all", "true").execute()


def streamed_with_a_stray_file(folder, rows):
    """The folder `sink`, as a streaming job leaves it when a task has failed."""
    source, sink = folder / "source", folder / "sink"
    rows.write.parquet(str(source))
    stream = rows.sparkSession.readStream.schema(rows.schema).parquet(str(source)).writeStream.partitionBy("date")
    stream.trigger(availableNow=True).start(str(sink), checkpointLocation=str(source / "_state")).awaitTermination()
    (committed,) = sink.glob("*/*.parquet")
    shutil.copy(committed, committed.with_name("part-of-a-failed-task.parquet"))
    return sink
