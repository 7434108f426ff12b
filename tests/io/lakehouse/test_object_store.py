"""Hadoop's S3 connector, against a server on the loopback address."""

import datetime as dt
import http.client
import json
import sys

import pytest
from pytest import approx

from netab_spark.io import filesystems
from netab_spark.io.filesystems import files_for
from netab_spark.spark.session import SMALL_CONF
from tests.io.lakehouse.tables import frame_of
from tests.io.lakehouse.test_writing import NEW, Killed, content, source_of
from tests.support import jars
from tests.support.lab import ASSIGNMENTS, BASE, DAY, DIM, MII, Y, one
from tests.support.needs import ROOT, need
from tests.support.processes import NETAB, environment, free_port, run, started, wait_for

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def s3(spark, tmp_path_factory):
    """The connector's settings for a server that has the bucket `lake`."""
    need(jars.present(*jars.S3, jars.SQLITE), "the S3 and SQLite jars; run scripts/fetch-jars")
    port, log = free_port(), tmp_path_factory.mktemp("s3") / "server.log"
    settings = {
        "fs.s3a.endpoint": f"http://127.0.0.1:{port}",
        "fs.s3a.endpoint.region": "us-east-1",
        "fs.s3a.path.style.access": "true",
        "fs.s3a.aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
        "fs.s3a.access.key": "test",
        "fs.s3a.secret.key": "test",
    }
    for key, value in settings.items():
        spark._jsc.hadoopConfiguration().set(key, value)
    with started(sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port, log=log):
        wait_for(lambda: "Running on" in log.read_text())
        connection = http.client.HTTPConnection("127.0.0.1", port)
        connection.request("PUT", "/lake")
        assert connection.getresponse().status == 200
        yield settings


def jdbc_catalog(spark, name, folder, warehouse):
    """Its namespaces have no location of their own, unless one is given."""
    settings = {
        f"spark.sql.catalog.{name}": "org.apache.iceberg.spark.SparkCatalog",
        f"spark.sql.catalog.{name}.type": "jdbc",
        f"spark.sql.catalog.{name}.uri": f"jdbc:sqlite:{folder}/catalog.db",
        f"spark.sql.catalog.{name}.warehouse": warehouse,
    }
    spark._jvm.Class.forName("org.sqlite.JDBC")
    for key, value in settings.items():
        spark.conf.set(key, value)
    return settings


def test_tables_output_and_store_on_s3(s3, own_lab, spark):
    root, lab = "s3a://lake/plain", own_lab
    files = files_for(spark, root)
    for name in BASE:
        files.put(f"{root}/{name}.csv", (lab.folder / f"{name}.csv").read_bytes())
        lab.config["tables"][name] = f"{root}/{name}.csv"
    lab.config["output"] = f"{root}/out"
    assert lab.effect("mii") == approx(MII)
    again = lab.score()
    assert "building" not in again.err and lab.run("results").rows == again.rows

    # The two contents have the same size, and are written within one tick of the store's clock.
    path = f"{root}/assignments.csv"
    arms, versions = files.read(path), set()
    for text in (arms, arms.replace(b"\nb,", b"\nx,")):
        files.put(path, text)
        versions.add(next(files.walk(path)).stamp.partition("/")[2])
    assert len(versions) == 2
    files.put(path, arms.replace(b"\na,", b"\nx,").replace(b"\nc,", b"\na,").replace(b"\nx,", b"\nc,"))
    assert lab.effect() == approx(24 / 6 - 15 / 6)

    assert lab.run("assign", "--force").rows
    assert len(content(spark, {"path": path})) == 4 and sorted(files.children(root)) == [
        *("assignments.csv", "clusters.csv", "edges.csv", "out", "outcomes.csv")
    ]


def test_a_kill_between_two_copies_on_s3_loses_nothing(s3, spark, monkeypatch):
    spec, move = {"path": "s3a://lake/killed/assignments"}, filesystems._HadoopFiles.move
    source_of(spark, spec).write(frame_of(spark, "assignments", ASSIGNMENTS))

    def move_and_die(*arguments):
        move(*arguments)
        raise Killed

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(filesystems._HadoopFiles, "move", move_and_die)
        source_of(spark, spec).write(frame_of(spark, "assignments", NEW).repartition(2))
    assert content(spark, spec) == ASSIGNMENTS
    source_of(spark, spec).write(frame_of(spark, "assignments", NEW))
    assert sorted(map(tuple, spark.read.parquet(spec["path"]).collect())) == NEW


def test_a_missing_bucket_or_scheme_is_named(s3, lab):
    lab.config["tables"]["edges"] = "s3://lake/edges"
    assert "write s3a://" in lab.score().refusal
    lab.config["tables"]["edges"] = "s3a://no-such-bucket/edges"
    assert "no-such-bucket" in lab.score().refusal


def test_a_namespace_whose_folder_netab_cannot_open_holds_the_store_as_tables(s3, own_lab, spark):
    """Hadoop has no connector for s3://, so the tables are sent elsewhere by a property of the catalog."""
    jdbc_catalog(spark, "opaque", own_lab.folder, str(own_lab.folder / "tables"))
    spark.sql("CREATE NAMESPACE opaque.elsewhere LOCATION 's3://lake/elsewhere'")
    own_lab.config["output"] = {"database": "opaque.elsewhere"}
    assert own_lab.effect() == approx(DIM)
    assert "building" not in own_lab.score().err
    assert spark.catalog.tableExists("opaque.elsewhere.netab_store_records")


def test_the_warehouse_example_runs_in_a_spark_that_netab_starts(s3, lake, tmp_path):
    settings = jdbc_catalog(lake, "lake", tmp_path, "s3a://lake/warehouse")
    for name in ("social", "experiments"):
        lake.sql(f"CREATE NAMESPACE lake.{name}")
    members = frame_of(lake, "clusters", BASE["clusters"])
    tables = {
        "social.friendships": frame_of(lake, "edges", BASE["edges"]).toDF("user_a", "user_b"),
        "social.clusters": members,
        "social.user_traits": members.selectExpr(
            "unit_id AS user_id", "hash(unit_id) AS tenure_days", "'ios' platform"
        ),
        "experiments.assignments": frame_of(lake, "assignments", ASSIGNMENTS).selectExpr(
            "*", "'share_button' experiment"
        ),
    }
    for name, rows in tables.items():
        rows.writeTo(f"lake.{name}").create()
    friendships = lake._jvm.org.apache.iceberg.spark.Spark3Util.loadIcebergTable(
        lake._jsparkSession, "lake.social.friendships"
    )
    friendships.manageSnapshots().createTag("launch", friendships.currentSnapshot().snapshotId()).commit()
    lake.sql("INSERT INTO lake.social.friendships VALUES ('a1', 'd1')")
    days = [dt.date(2026, 3, 1) - dt.timedelta(before) for before in range(15)]
    rows = frame_of(lake, "outcomes", [(unit, day, y) for day in days for unit, y in Y.items()])
    values = [f"y AS {name}" for name in ("crashes", "messages", "shares", "clicks")] + [
        "10 AS views",
        "y * 200 seconds",
    ]
    rows.selectExpr("unit_id AS user_id", "date AS ds", *values).write.format("delta").save(
        "s3a://lake/metrics/user_daily"
    )

    example = ROOT / "examples/warehouse"
    local = {
        "spark.sql.catalog.lake.uri": settings["spark.sql.catalog.lake.uri"],
        "spark.driver.extraClassPath": jars.class_path(jars.SQLITE),
        **SMALL_CONF,
        **{f"spark.hadoop.{key}": value for key, value in s3.items()},
    }
    lines = (example / "conf/spark-defaults.conf").read_text().splitlines()
    lines = [line for line in lines if "postgresql" not in line] + [f"{key} {value}" for key, value in local.items()]
    (tmp_path / "spark-defaults.conf").write_text("\n".join(lines))
    arguments = ["scorecard", example, "--date", DAY, "--format", "json"]
    scored = run(*NETAB, *arguments, cwd=tmp_path, env=environment(SPARK_CONF_DIR=tmp_path)).rows
    assert one(scored, metric="messages", segment="all", estimator="mii")["effect"] == approx(MII)
    published = lake.sql("SELECT inputs FROM lake.experiments.netab_results WHERE record = 'run'").collect()
    assert all(json.loads(one(published)[0]).values())
