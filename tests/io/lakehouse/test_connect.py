"""Spark Connect, with a server that runs in a folder of its own and keeps its tables on a remote file system."""

import json
import sys

import pytest
from pytest import approx

from netab_spark.spark.session import SMALL_CONF, is_connect
from tests.support import jars
from tests.support.lab import BASE, DAY, HEADERS, MII, Lab, one
from tests.support.needs import need
from tests.support.processes import NETAB, SPARK_BIN, as_options, environment, free_port, run, started, wait_for
from tests.support.worlds import with_large_days

pytestmark = pytest.mark.slow

CLIENT = """
import json, os, sys
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession
from pyspark.sql.connect.dataframe import DataFrame
from netab_spark.spark.session import is_connect
from tests.support.lab import netab

def forbidden(*_):
    raise PySparkException("[NOT_SUPPORTED_WITH_SERVERLESS] PERSIST TABLE is not supported")

def watch(event, arguments):
    if event == "open" or event.startswith(("os.", "shutil.", "pathlib.", "glob.")):
        touched.extend(str(each) for each in arguments if "the-server" in str(each))

def stat(path, *arguments, stat=os.stat, **options):
    watch("os.stat", [path])
    return stat(path, *arguments, **options)

touched, DataFrame.persist, os.stat = [], forbidden, stat
sys.addaudithook(watch)
statements, commands = json.loads(sys.argv[1])
for statement in statements:
    SparkSession.builder.getOrCreate().sql(statement)
print(json.dumps([touched, [vars(netab(*command)) for command in commands]]))
"""


@pytest.fixture(scope="module")
def remote(tmp_path_factory):
    """A client's environment. With no Java, it cannot fall back on a Spark of its own."""
    need(jars.present(jars.ICEBERG), "the Iceberg jar; run scripts/fetch-jars")
    home, port = tmp_path_factory.mktemp("the-server"), free_port()
    settings = {
        "connect.grpc.binding.address": "127.0.0.1",
        "connect.grpc.binding.port": port,
        "ui.enabled": "false",
        "driver.extraClassPath": jars.class_path(jars.ICEBERG),
        "driver.extraJavaOptions": "-XX:ReservedCodeCacheSize=256m",
        "sql.catalogImplementation": "hive",
        "hadoop.fs.viewfs.mounttable.far.link./the-server": home.as_uri(),
        "sql.warehouse.dir": "viewfs://far/the-server/warehouse",
        "sql.catalog.ice": "org.apache.iceberg.spark.SparkCatalog",
        "sql.catalog.ice.type": "hadoop",
        "sql.catalog.ice.warehouse": home / "iceberg",
    }
    settings = SMALL_CONF | {f"spark.{key}": value for key, value in settings.items()}
    options = as_options(settings)
    main, log = "org.apache.spark.sql.connect.service.SparkConnectServer", home / "server.log"
    with started(SPARK_BIN / "spark-submit", *options, "--class", main, log=log):
        wait_for(lambda: "Spark Connect server started" in log.read_text())
        yield environment(SPARK_REMOTE=f"sc://127.0.0.1:{port}", JAVA_HOME=tmp_path_factory.mktemp("no-java"))


@pytest.mark.parametrize(("database", "using"), [("far", "parquet"), ("ice.far", "iceberg")])
def test_catalog_tables_in_and_out_with_no_shared_disk_and_no_persist(database, using, remote, tmp_path, request):
    lab, statements = Lab(tmp_path).estimators("mii"), [f"CREATE DATABASE {database}"]
    for name, rows in BASE.items():
        values = f"VALUES {', '.join(map(repr, rows))} AS rows({HEADERS[name]})"
        statements.append(f"CREATE TABLE {database}.{name} USING {using} AS SELECT /*+ COALESCE(1) */ * FROM {values}")
        lab.config["tables"][name] = {"table": f"{database}.{name}"}
    lab.config["output"] = {"database": database}
    config, score = str(lab.path), ["scorecard", str(lab.path), "--date", DAY]
    elsewhere = ["reanalyze", *score[1:], "--set", "tables.edges=s3a://b/edges"]
    commands = [score, score, ["results", config], elsewhere, ["cluster", config, "--force", "--method", "distributed"]]
    commands.append(["assign", config, "--force"])
    done = run(
        sys.executable, "-c", CLIENT, json.dumps([statements, commands]), cwd=request.config.rootpath, env=remote
    )

    touched, (first, second, published, path, clustered, assigned) = done.rows
    assert touched == []
    assert (first["status"], second["status"], assigned["status"]) == (0, 0, 0), first["err"] + assigned["err"]
    assert one(json.loads(first["out"]))["effect"] == approx(MII)
    assert "building" in first["err"] and "building" not in second["err"]
    assert json.loads(published["out"]) == json.loads(second["out"])
    assert path["status"] == 2 and "tables.edges: Spark Connect gives no access" in path["err"]
    assert clustered["status"] == 2 and "Spark Connect" in clustered["err"]


def test_paths_work_on_a_disk_that_client_and_server_share(remote, tmp_path):
    lab = with_large_days(Lab(tmp_path).estimators("mii amii_reg"), 2)
    lab.config["metrics"]["top"] = {"column": "y", "type": "max"}
    done = run(*NETAB, "scorecard", lab.path, "--date", "2026-03-02", "--format", "json", cwd=tmp_path, env=remote)
    rows = [row for row in done.rows if row["metric"] == "y"]
    assert "to the prefix sums" in done.err and one(rows, estimator="mii")["effect"] == approx(2 * MII)
    assert one(rows, estimator="amii_reg")["status"] == "ok"


def test_a_vendors_subclass_of_the_session_is_connect():
    from pyspark.sql.connect.session import SparkSession as ConnectSession

    own = type("DataprocSession", (ConnectSession,), {"__module__": "vendor.session", "__del__": lambda _: None})
    assert is_connect(object.__new__(own))
