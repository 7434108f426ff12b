"""Run as a script: a cluster of two executors, on which `/proc/self/cwd` is another folder for each process."""

import json
import os
import uuid
from pathlib import Path

from pyspark.sql import SparkSession

from netab_spark.cache.backends import FolderBackend
from netab_spark.cache.entries import AsTable
from netab_spark.cache.store import Store
from netab_spark.config.tables import TableSpec
from netab_spark.errors import NetabError
from netab_spark.io.frames import spark_errors
from netab_spark.io.sources.find import find_source
from netab_spark.spark.isolation import own_session
from netab_spark.spark.session import SMALL_CONF
from tests.support import jars
from tests.support.lab import Lab, write_csv
from tests.support.processes import executors_under, wait_for

DISK = "file:///proc/self/cwd/disk"
SETTINGS = SMALL_CONF | {
    "spark.driver.extraClassPath": jars.class_path(jars.ICEBERG),
    "spark.executor.extraClassPath": jars.class_path(jars.ICEBERG),
    "spark.sql.catalog.ice": "org.apache.iceberg.spark.SparkCatalog",
    "spark.sql.catalog.ice.type": "hadoop",
    "spark.sql.catalog.ice.warehouse": f"{DISK}/iceberg",
    "spark.sql.warehouse.dir": f"{DISK}/warehouse",
    # The executors list more folders than this; by default, 32.
    "spark.sql.sources.parallelPartitionDiscovery.threshold": "2",
    "spark.task.maxFailures": "1",
    "spark.ui.showConsoleProgress": "false",
    "spark.ui.enabled": "false",
    "spark.log.level": "OFF",
}
TARGETS = {
    "folder": {"path": f"{DISK}/arms"},
    "hive": {"table": "arms"},
    "iceberg": {"table": "ice.db.arms"},
}


def start():
    """The session, and the place of `DISK` on each executor."""
    Path("disk/warehouse").mkdir(parents=True)
    Path("disk/iceberg/db").mkdir(parents=True)
    spark = SparkSession.builder.master("local-cluster[2,1,1024]").config(map=SETTINGS).getOrCreate()
    wait_for(lambda: spark.sparkContext._jsc.sc().getExecutorMemoryStatus().size() == 3)
    executors = executors_under(os.getpid())
    return spark, [Path(each.cwd(), "disk") for each in executors]


def share(mounts, count):
    """Give the driver's folder to this many executors, and one of their own to the others."""
    for number, mount in enumerate(mounts):
        own = Path(uuid.uuid4().hex)
        own.mkdir()
        mount.unlink(missing_ok=True)
        mount.symlink_to((Path("disk") if number < count else own).resolve())


def outcome(action, *arguments):
    try:
        with spark_errors():
            return action(*arguments)
    except NetabError as error:
        return str(error)


def observe(spark, mounts):
    def rows(arm):
        return spark.range(4, numPartitions=2).selectExpr("string(id) AS cluster_id", f"'{arm}' AS arm")

    def source(spec):
        return find_source(spark, "assignments", TableSpec(**spec))

    def write(spec, arm):
        source(spec).write(rows(arm))

    def read(spec):
        return [row.arm for row in source(spec).open().frame.collect()]

    lab, store = Lab(Path("tables").resolve()), Store(FolderBackend(spark, f"{DISK}/store"), writable=True)
    share(mounts, 2)
    for spec in TARGETS.values():
        write(spec, "old")
    AsTable(store, "slot", "old").write(rows("old"))
    for part in range(4):
        write_csv(Path(f"disk/parts/part={part}/rows.csv"), "cluster_id,arm", [(part, "old")])
    spark.read.csv(f"{DISK}/parts", "cluster_id string, arm string", header=True).createTempView("parts")

    share(mounts, 1)
    lab.config["output"] = f"{DISK}/output"
    seen = {
        "scorecard": lab.score().refusal,
        "view": outcome(lambda: len(source({"table": "parts"}).read().collect())),
        "input": outcome(read, {"path": f"{DISK}/parts"}),
        # These skip the check at the start, as an executor that joins later does.
        "writes": {kind: outcome(write, spec, "new") for kind, spec in TARGETS.items()},
        "store": outcome(lambda: AsTable(store, "slot", "new").write(rows("new")).fingerprint),
    }

    share(mounts, 0)
    lab.config["tables"]["assignments"] = TARGETS["hive"]
    seen["assign"] = lab.run("assign", "--force").refusal

    share(mounts, 2)
    seen["afterwards"] = {kind: read(spec) for kind, spec in TARGETS.items()}
    seen["afterwards"]["store"] = [row.arm for row in AsTable(store, "slot", "old").read().frame.collect()]
    return seen


if __name__ == "__main__":
    theirs, mounts = start()
    with own_session(theirs, "UTC") as session:
        print(json.dumps(observe(session, mounts)))
    for mount in mounts:
        mount.unlink()
