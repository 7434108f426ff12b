import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import pandas as pd
import pyarrow as pa
import pytest
from pytest import approx

import netab_spark
from netab_spark.spark.java import check_java
from tests.support.lab import BASE, DAY, HEADERS, MII, Lab, Y
from tests.support.needs import ROOT
from tests.support.processes import NETAB, environment, run


def test_dataframes_in_and_out_leave_the_callers_session_as_it_was(lab, spark):
    tables = {name: spark.createDataFrame(rows, HEADERS[name].split(",")) for name, rows in BASE.items()}
    config = {key: value for key, value in lab.config.items() if key not in ("tables", "output", "store")}
    settings, cached = spark.sql("SET").collect(), spark.sparkContext._jsc.getPersistentRDDs().size()

    result = netab_spark.score(config, DAY, tables=tables)
    assert result.scorecard.where("estimator = 'mii'").first().effect == approx(MII)
    assert result.health.where("check = 'srm'").first().status == "pass"
    assert spark.sql("SET").collect() == settings
    assert spark.sparkContext._jsc.getPersistentRDDs().size() == cached
    with pytest.raises(netab_spark.ConfigError, match="Did you mean 'edges'"):
        netab_spark.score(config, DAY, tables={"edge": tables["edges"]})


def test_frames_of_pandas_and_arrow_stand_in_for_tables(lab, spark):
    tables = {name: pd.DataFrame(rows, columns=HEADERS[name].split(",")) for name, rows in BASE.items()}
    tables["outcomes"] = tables["outcomes"].astype({"date": "datetime64[ns]", "y": "uint8"}).set_index("unit_id")
    tables["clusters"] = pa.table(tables["clusters"].astype({"cluster_id": "category"}))
    result = netab_spark.score(lab.config | {"timezone": "America/Lima", "output": None}, DAY, tables=tables)
    assert result.scorecard.where("estimator = 'mii'").first().effect == approx(MII)
    assert "<b>Fix the data:</b>" in result._repr_html_()


def test_the_profile_takes_polars_frames(spark):
    import polars as pl

    edges, clusters = (
        pl.DataFrame(BASE[name], HEADERS[name].split(","), orient="row") for name in ("edges", "clusters")
    )
    profile = netab_spark.unit_profile(edges, clusters.cast({"cluster_id": pl.Categorical}))
    assert {row.unit_id for row in profile.where("NOT interior").collect()} == {"a3", "b3", "b1", "c1"}


def test_a_worker_thread_changes_nothing_of_its_hosts(lab, spark, setting):
    import great_expectations as gx
    from great_expectations.data_context import project_manager

    setting("spark.sql.timestampType", "TIMESTAMP_NTZ")
    lab.table("outcomes", [(u, f"{DAY}T0{u[1]}:00:00Z", y) for u, y in Y.items()], "unit_id,timestamp,y")
    lab.config["timezone"] = "Asia/Tokyo"
    lab.config["metrics"]["y"]["where"] = f"hour(timestamp) < 12 AND timestamp > TIMESTAMP '{DAY} 10:30'"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GX_ANALYTICS_ENABLED", "false")
        context = gx.get_context(mode="ephemeral")
    settings, environment = spark.sql("SET").collect(), dict(os.environ)

    with ThreadPoolExecutor(1) as pool:
        result = pool.submit(netab_spark.score, lab.path, DAY).result()
    assert result.scorecard.where("estimator = 'dim'").first().effect == approx((2 + 5 - 1 - 2) / 6)
    assert (spark.sql("SET").collect(), dict(os.environ)) == (settings, environment)
    assert project_manager.get_datasources() is context.data_sources.all()


def test_the_api_publishes_only_when_asked(lab, spark):
    netab_spark.score(lab.path, DAY, spark=spark)
    assert netab_spark.read_results(lab.path).scorecard.count() == 0
    netab_spark.score(lab.path, DAY, publish=True)
    published = netab_spark.read_results(lab.path)
    published.report(lab.folder / "page.html")
    assert published.scorecard.count() == 2 and "<b>Fix the data:</b>" in (lab.folder / "page.html").read_text()


@pytest.mark.slow
def test_a_java_that_does_not_start_gets_a_plain_message(base_lab):
    broken = environment(SPARK_SUBMIT_OPTS="-javaagent:missing.jar")
    failed = run(*NETAB, "scorecard", base_lab.path, "--date", DAY, cwd=ROOT, env=broken)
    assert "missing.jar" in failed.refusal
    assert "Spark did not start, and Java has said why above" in failed.refusal


def without_java(*arguments):
    bare = {key: value for key, value in os.environ.items() if key != "JAVA_HOME"} | {"PATH": ""}
    return run(*NETAB, *arguments, cwd=ROOT, env=bare)


def test_a_missing_java_gets_a_plain_message(base_lab):
    refusal = without_java("check", base_lab.path).refusal
    assert refusal.startswith("netab: netab runs Spark, which needs Java 17")
    assert len(refusal.splitlines()) == 1


def test_the_daily_job_tries_to_start_spark_once(tmp_path):
    labs = [Lab(tmp_path / name) for name in ("first", "second")]
    refusal = without_java("scorecard", *(lab.path for lab in labs), "--date", DAY).refusal
    assert refusal.count("needs Java 17") == 1


@pytest.mark.parametrize(
    ("pyspark", "java", "works"), [("4.1.0", 25, False), ("4.1.0", 21, True), ("3.5.1", 21, False)]
)
def test_an_unsupported_java_gets_the_same_message(tmp_path, monkeypatch, pyspark, java, works):
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/java").touch(0o755)
    (tmp_path / "release").write_text(f'JAVA_VERSION="{java}.0.1"\n')
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    monkeypatch.setattr("pyspark.__version__", pyspark)
    with nullcontext() if works else pytest.raises(netab_spark.SetupError, match=f"needs Java 17.* is Java {java}"):
        assert check_java() is None


@pytest.mark.slow
def test_great_expectations_opens_no_connection():
    script = """
import sys
events = []
sys.addaudithook(lambda name, args: name in ("socket.connect", "socket.getaddrinfo") and (events.append(args) or 1 / 0))
from netab_spark.validation.contracts import enforce
print(enforce("clusters", {"units": 3})[0].status, events)
"""
    environment = os.environ | {"GX_ANALYTICS_ENABLED": "true"}
    run = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True, cwd=ROOT)
    assert (run.stdout, run.stderr) == ("pass []\n", "")
