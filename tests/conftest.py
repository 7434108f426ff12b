import os
import sys

import pytest
from pyspark.sql import SparkSession

from netab_spark.clustering.jar import in_local_maven
from netab_spark.session import SMALL_CONF
from tests.support import jars
from tests.support.lab import Lab

QUICK_JVM = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m"

os.environ["PYSPARK_PYTHON"] = sys.executable
os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    """One session for every test, in an unusual time zone, with a Hive metastore and an Iceberg catalog."""
    home = tmp_path_factory.mktemp("spark")
    settings = SMALL_CONF | {
        "spark.sql.codegen.cache.maxEntries": "2000",
        "spark.driver.memory": "3g",
        "spark.driver.extraJavaOptions": f"{QUICK_JVM} -Dderby.system.home={home}",
        "spark.log.level": "OFF",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.python.sql.dataFrameDebugging.enabled": "false",
        "spark.sql.session.timeZone": "Pacific/Kiritimati",
        "spark.sql.warehouse.dir": str(home / "warehouse"),
        "spark.hadoop.fs.viewfs.mounttable.test.link./tmp": tmp_path_factory.getbasetemp().as_uri(),
    }
    if jars.present(jars.ICEBERG):
        settings |= {
            "spark.driver.extraClassPath": str(in_local_maven(jars.ICEBERG)),
            "spark.sql.catalog.ice": "org.apache.iceberg.spark.SparkCatalog",
            "spark.sql.catalog.ice.type": "hadoop",
            "spark.sql.catalog.ice.warehouse": str(home / "iceberg"),
        }
    session = SparkSession.builder.master("local[2]").config(map=settings).enableHiveSupport().getOrCreate()
    yield session
    session.stop()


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
