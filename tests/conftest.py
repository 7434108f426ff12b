import os
import sys

import pytest
from pyspark.sql import SparkSession

from netab_spark.spark.packages import DELTA_SETTINGS
from netab_spark.spark.session import SMALL_CONF, jvm_options
from tests.support import jars
from tests.support.lab import Lab
from tests.support.needs import need

# The tests spend their time in Spark's planner, and run long enough for its busiest parts to be worth optimizing.
QUICK_JVM = [
    *jvm_options(),
    *("-XX:Tier4InvocationThreshold=40000", "-XX:Tier4MinInvocationThreshold=5000", "-XX:Tier4CompileThreshold=100000"),
    *("-XX:ReservedCodeCacheSize=512m", "-XX:+UseSerialGC", "-Xms1500m", "-XX:MetaspaceSize=400m"),
]

os.environ["PYSPARK_PYTHON"] = sys.executable
os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    """One session for every test, in an unusual time zone, with a Hive metastore and an Iceberg catalog."""
    home = tmp_path_factory.mktemp("spark")
    settings = SMALL_CONF | {
        "spark.sql.codegen.cache.maxEntries": "2000",
        "spark.sql.ui.retainedExecutions": "20",
        "spark.driver.memory": "3g",
        "spark.driver.extraJavaOptions": " ".join([*QUICK_JVM, f"-Dderby.system.home={home}"]),
        "spark.driver.extraClassPath": jars.class_path(*jars.IN_SESSION),
        "spark.log.level": "OFF",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.python.sql.dataFrameDebugging.enabled": "false",
        "spark.python.unix.domain.socket.enabled": str(sys.platform == "linux").lower(),
        "spark.sql.session.timeZone": "Pacific/Kiritimati",
        "spark.sql.warehouse.dir": str(home / "warehouse"),
        "spark.hadoop.fs.viewfs.mounttable.test.link./tmp": tmp_path_factory.getbasetemp().as_uri(),
    }
    if jars.present(jars.ICEBERG):
        settings |= {
            "spark.sql.catalog.ice": "org.apache.iceberg.spark.SparkCatalog",
            "spark.sql.catalog.ice.type": "hadoop",
            "spark.sql.catalog.ice.warehouse": str(home / "iceberg"),
        }
    if jars.SPARK == "3.5" and jars.present(*jars.DELTA):
        settings |= DELTA_SETTINGS | {"spark.databricks.delta.snapshotPartitions": "1"}
    session = SparkSession.builder.master("local[2]").config(map=settings).enableHiveSupport().getOrCreate()
    yield session
    session.stop()


@pytest.fixture(scope="session")
def _with_delta(spark):
    if jars.SPARK == "3.5":
        # It cannot make a second session with other extensions.
        need(jars.present(*jars.DELTA), "the Delta jars; run scripts/fetch-jars")
        return spark._jsparkSession
    need(jars.present(*jars.DELTA, jars.ICEBERG), "the Delta and Iceberg jars; run scripts/fetch-jars")
    extension = spark._jvm.io.delta.sql.DeltaSparkSessionExtension()
    session = spark._jvm.SparkSession.builder().enableHiveSupport().withExtensions(extension).create()
    for key in DELTA_SETTINGS.keys() - {"spark.sql.extensions"}:
        session.conf().set(key, DELTA_SETTINGS[key])
    session.conf().set("spark.databricks.delta.snapshotPartitions", "1")
    return session


@pytest.fixture
def lake(spark, _with_delta):
    """A session of the same Spark that is also set up for Delta. It is the active one during the test."""
    session = SparkSession(spark.sparkContext, _with_delta)
    _activate(session)
    yield session
    _activate(spark)


def _activate(session):
    session._jvm.SparkSession.setActiveSession(session._jsparkSession)
    SparkSession._activeSession = session


@pytest.fixture
def setting(spark):
    """Changes the session's settings for one test."""
    before = {}

    def change(key, value):
        before.setdefault(key, spark.conf.get(key))
        spark.conf.set(key, value)

    yield change
    for key, value in before.items():
        spark.conf.set(key, value)


@pytest.fixture(scope="session")
def base_lab(tmp_path_factory):
    return Lab(tmp_path_factory.mktemp("base"))


@pytest.fixture
def lab(spark, base_lab, tmp_path):
    return Lab(tmp_path, base_lab)


@pytest.fixture
def own_lab(spark, tmp_path):
    """With tables and a store of its own."""
    return Lab(tmp_path)
