import datetime as dt
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from pytest import approx

import netab_spark
from netab_spark.config.load import load_config
from netab_spark.results.publish import results_of
from tests.support import jars
from tests.support.lab import BASE, DAY, DIM, HEADERS, MII, Y
from tests.support.needs import need

NEXT = "2026-03-02"


@pytest.fixture(params=["hive", "iceberg"])
def warehouse(request, lab, spark):
    """The lab's tables in a catalog, with outcomes partitioned by a text date."""
    iceberg = request.param == "iceberg"
    if iceberg:
        need(jars.present(jars.ICEBERG), "the Iceberg jar; run scripts/fetch-jars")
    database = ("ice." if iceberg else "") + lab.folder.name.lower()
    spark.sql(f"CREATE DATABASE {database}")
    outcomes = [(u, day, y) for day in ("2026-02-01", DAY, NEXT) for u, y in Y.items()]
    for name, rows in (BASE | {"outcomes": outcomes}).items():
        writer = spark.createDataFrame(rows, HEADERS[name].split(",")).coalesce(1).write
        writer = writer.format("iceberg" if iceberg else "parquet").partitionBy(*["date"] * (name == "outcomes"))
        writer.saveAsTable(f"{database}.{name}")
        lab.config["tables"][name] = {"table": f"{database}.{name}"}
    lab.config["output"] = {"database": database}
    del lab.config["store"]
    return database


@pytest.mark.slow
def test_catalog_tables_in_and_out(lab, spark, warehouse):
    old = spark.sql(f"SELECT input_file_name() FROM {warehouse}.outcomes WHERE date = '2026-02-01'").first()[0]
    Path(old.removeprefix("file:")).write_text("a partition that is pruned is never opened")

    assert lab.effect("mii") == approx(MII)
    second = lab.estimators("dim").score(NEXT)
    assert "building" not in second.err
    assert json.loads(lab.run("results", "--runs").rows[1]["context"])["resumed_from"] == DAY
    spark.sql(f"INSERT INTO {warehouse}.outcomes (unit_id, y, date) VALUES ('a1', 6, '{DAY}')")
    spark.sql(f"INSERT INTO {warehouse}.edges VALUES ('a1', 'd1')")
    assert "building the unit profile" in lab.score(NEXT).err

    query = f"SELECT string(date), estimator, effect FROM {warehouse}.netab_results WHERE record = 'scorecard'"
    expected = [(DAY, "dim", approx(DIM)), (DAY, "mii", approx(MII)), (NEXT, "dim", approx(2 * DIM + 1))]
    assert sorted(spark.sql(query).collect()) == expected
    assert netab_spark.read_results(lab.path, NEXT, spark=spark).scorecard.first().effect == approx(2 * DIM + 1)

    results = results_of(load_config(lab.path), spark)
    card = results.read(dt.date(2026, 3, 1))
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(results.publish, [card, card]))
    assert sorted(spark.sql(query).collect()) == expected


@pytest.mark.slow
def test_a_view_and_a_hive_text_table_are_fingerprinted_by_their_rows(lab, spark):
    spark.sql("CREATE TABLE text_edges (src string, dst string) STORED AS TEXTFILE")
    spark.createDataFrame(BASE["edges"]).write.insertInto("text_edges")
    spark.createDataFrame(BASE["clusters"], ["unit_id", "cluster_id"]).createOrReplaceTempView("live_clusters")
    lab.config["tables"] |= {"edges": {"table": "text_edges"}, "clusters": {"table": "live_clusters"}}
    assert lab.effect("mii") == approx(MII)
    assert "building" not in lab.score().err
    spark.sql("INSERT INTO text_edges VALUES ('a1', 'b1')")
    assert lab.effect("mii") == approx(7 / 2 - 11 / 5)


@pytest.mark.slow
def test_a_missing_table_or_database_is_named(lab):
    lab.config["tables"]["outcomes"] = {"table": "default.nothing; DROP TABLE x"}
    assert "outcomes: cannot read default.nothing; DROP TABLE x" in lab.score().refusal
    lab.config["output"] = {"database": "nowhere"}
    assert "output.database" in lab.score().refusal
