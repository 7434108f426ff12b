"""Changes that leave a table's files as they were, and layouts in which a day is not where it seems to be."""

import datetime as dt
import json

import pytest
import yaml
from pytest import approx

from netab_spark.fingerprint import Unsure
from netab_spark.io.steady_sql import doubt_about
from tests.io.lakehouse.tables import Delta, DeltaWithVectors, Hive, frame_of, streamed_with_a_stray_file
from tests.support import jars
from tests.support.lab import ASSIGNMENTS, DAY, DIM, EDGES, MII, Y, netab, one

FIRST, NEXT = dt.date(2026, 3, 1), dt.date(2026, 3, 2)
ONE_DAY = [(unit, FIRST, y) for unit, y in Y.items()]
TWO_DAYS = ONE_DAY + [(unit, NEXT, y) for unit, y in Y.items()]


def context(lab, date):
    return json.loads(one(lab.run("results", "--runs", "--date", date).rows)["context"])


def test_only_sql_that_is_known_to_be_steady_is_trusted(spark):
    for sql in ("y > 0 AND lower(kind) IN ('a', 'rand()')", "cast(`a b` AS double) * 1e3"):
        assert doubt_about(sql, spark) is None
    doubtful = {
        "is_bot(unit_id)": "is_bot",
        "rand() < 0.5": "rand",
        "date < current_date": "current_date",
        "date < DATE 'today'": "today",
        "unit_id IN (SELECT id FROM staff)": "SELECT",
        "rules.lower(kind) = 'a'": "does not follow",
        "kind = '${kind}'": "${",
    }
    for sql, named in doubtful.items():
        doubt = doubt_about(sql, spark)
        assert isinstance(doubt, Unsure) and named in doubt.why


@pytest.mark.slow
def test_a_function_that_is_replaced_changes_the_old_days_too(spark, own_lab):
    outcomes = Hive(spark, own_lab.folder, "outcomes", TWO_DAYS)
    own_lab.estimators("dim").config["tables"]["outcomes"] = outcomes.spec | {"where": "NOT is_bot(unit_id)"}
    define = "CREATE OR REPLACE TEMPORARY FUNCTION is_bot(id string) RETURNS boolean RETURN id = '{}'"
    spark.sql(define.format("nobody"))
    assert own_lab.effect() == approx(DIM)
    spark.sql(define.format("b3"))
    assert own_lab.effect(date=NEXT) == approx(2 * (DIM - 9 / 6))
    assert "the function is_bot may change" in context(own_lab, NEXT)["read_again"]["outcomes"]


@pytest.mark.slow
def test_a_partition_that_is_pointed_at_anothers_folder_is_another_table(spark, own_lab):
    folder = own_lab.folder / "versions"
    for name, table, rows in (("arms", "assignments", ASSIGNMENTS), ("ties", "edges", EDGES)):
        swapped = {"control": "treatment", "treatment": "control"}
        other = [(a, swapped[b]) for a, b in rows] if name == "arms" else [*rows, ("a1", "d1")]
        versions = [("latest", rows), ("new", other)]
        first, second = (frame_of(spark, table, each).selectExpr("*", f"'{ds}' AS ds") for ds, each in versions)
        first.union(second).write.partitionBy("ds").option("path", str(folder / name)).saveAsTable(f"pointed_{name}")
        own_lab.config["tables"][table] = {"table": f"pointed_{name}", "where": "ds = 'latest'"}
    assert own_lab.effect("mii") == approx(MII)
    for name in ("arms", "ties"):
        spark.sql(f"ALTER TABLE pointed_{name} PARTITION (ds = 'latest') SET LOCATION '{folder / name}/ds=new'")
    assert own_lab.effect("mii") == approx(11 / 4 - 7 / 2)


@pytest.mark.slow
def test_rows_that_a_deletion_vector_removes_leave_the_stored_totals(lake, own_lab):
    outcomes = DeltaWithVectors(lake, own_lab.folder, "outcomes", TWO_DAYS)
    own_lab.estimators("dim").config["tables"]["outcomes"] = outcomes.spec
    assert own_lab.effect() == approx(DIM)
    outcomes.delete("b3")
    assert own_lab.effect(date=NEXT) == approx(2 * (DIM - 9 / 6))
    run = context(own_lab, NEXT)
    assert run["resumed_from"] is None and ("deletion vectors" in run["read_again"]["outcomes"]) == (
        jars.SPARK == "3.5"
    )


@pytest.mark.slow
def test_delta_columns_that_swap_names_are_read_again(lake, own_lab):
    mapped = "TBLPROPERTIES (delta.columnMapping.mode = 'name')"
    lake.sql(
        f"CREATE TABLE mapped (unit_id string, date date, y int, z int) USING delta PARTITIONED BY (date) {mapped}"
    )
    frame_of(lake, "outcomes", TWO_DAYS).selectExpr("*", "-3 * y").write.insertInto("mapped")
    own_lab.estimators("dim").config["tables"]["outcomes"] = {"table": "mapped"}
    assert own_lab.effect() == approx(DIM)
    for change in ("RENAME COLUMN y TO w", "RENAME COLUMN z TO y", "RENAME COLUMN w TO z", "ALTER COLUMN z AFTER y"):
        lake.sql(f"ALTER TABLE mapped {change}")
    assert own_lab.effect(date=NEXT) == approx(-6 * DIM)


def hourly(spark, hours):
    """Each unit's value at each of these hours, counted from midnight UTC on the first day."""
    at = f"TIMESTAMP '{DAY} 00:00:00Z' + make_dt_interval(0, hour)"
    rows = frame_of(spark, "outcomes", ONE_DAY).selectExpr("*", f"explode(array{tuple(hours)}) AS hour")
    return rows.selectExpr("unit_id", "y", f"{at} AS `timestamp`")


@pytest.mark.slow
def test_a_generated_delta_partition_loses_no_hours_in_another_zone(lake, own_lab):
    tables = lake._jvm.io.delta.tables.DeltaTable
    day = tables.columnBuilder(lake._jsparkSession, "day").dataType("date").generatedAlwaysAs("cast(timestamp AS date)")
    table = (
        tables.create(lake._jsparkSession).tableName("generated").addColumn("unit_id", "string").addColumn("y", "int")
    )
    by = lake.sparkContext._gateway.new_array(lake._jvm.String, 1)
    by[0] = "day"
    table.addColumn("timestamp", "timestamp", False).addColumn(day.build()).partitionedBy(by).execute()
    zone = lake.conf.get("spark.sql.session.timeZone")
    lake.conf.set("spark.sql.session.timeZone", "UTC")
    # Tokyo's first day runs from -9 to 15, and its second to 39.
    hourly(lake, [-10, -5, 5, 20, 30, 40]).write.format("delta").mode("append").saveAsTable("generated")
    lake.conf.set("spark.sql.session.timeZone", zone)
    own_lab.estimators("dim").config["timezone"] = "Asia/Tokyo"
    own_lab.config["tables"]["outcomes"] = {"table": "generated"}
    assert [own_lab.effect(date=date) for date in (FIRST, NEXT)] == approx([2 * DIM, 4 * DIM])


@pytest.mark.slow
def test_a_timestamp_partition_is_in_the_tables_own_zone(spark, own_lab, setting):
    setting("spark.sql.session.timeZone", "UTC")
    # The first day in Los Angeles runs from 8 to 32.
    rows = hourly(spark, [5, 9, 26, 30, 33]).repartition(1)
    rows.write.partitionBy("timestamp").option("path", str(own_lab.folder / "hours")).saveAsTable("by_hour")
    own_lab.estimators("dim").config["timezone"] = "America/Los_Angeles"
    for place in ({"table": "by_hour"}, {"path": "hours"}):
        own_lab.config["tables"]["outcomes"] = place | {"timezone": "UTC"}
        assert own_lab.effect() == approx(3 * DIM)


@pytest.mark.slow
def test_a_partitioned_table_over_a_streaming_jobs_folder_is_refused(spark, own_lab):
    sink = streamed_with_a_stray_file(own_lab.folder, frame_of(spark, "outcomes", ONE_DAY))
    columns = "(unit_id string, y int) PARTITIONED BY (date date) STORED AS PARQUET"
    spark.sql(f"CREATE EXTERNAL TABLE over_stream {columns} LOCATION '{sink}'")
    spark.catalog.recoverPartitions("over_stream")
    own_lab.config["tables"]["outcomes"] = {"table": "over_stream"}
    assert "streaming job's output" in own_lab.score().refusal


def expire(table, rows, lab):
    """Its first versions."""
    table.sql("ALTER TABLE {} SET TBLPROPERTIES (delta.checkpointInterval = 1)")
    table.overwrite(rows)
    for entry in (lab.folder / table.location / "_delta_log").glob("0" * 19 + "[012].*"):
        entry.unlink()
    table.spark._jvm.org.apache.spark.sql.delta.DeltaLog.clearCache()


@pytest.mark.slow
def test_arms_outlive_their_version_though_another_experiment_builds_the_profile_afresh(lake, own_lab):
    arms, another = Delta(lake, own_lab.folder, "assignments", ASSIGNMENTS), own_lab.folder / "another.yaml"
    another.write_text(yaml.safe_dump(own_lab.config | {"experiment": "another"}))
    own_lab.config["tables"]["assignments"] = arms.spec | {"version": 1}
    assert own_lab.effect("mii") == approx(MII)
    expire(arms, ASSIGNMENTS, own_lab)
    assert netab("scorecard", another, "--date", DAY, "--fresh").rows
    assert own_lab.effect("mii") == approx(MII)


@pytest.mark.slow
def test_the_stored_profile_outlives_the_delta_version_that_it_is_pinned_to(lake, own_lab):
    edges = Delta(lake, own_lab.folder, "edges", EDGES)
    own_lab.config["tables"]["edges"] = edges.spec | {"version": 1}
    assert own_lab.effect("mii") == approx(MII)

    expire(edges, [*EDGES, ("a1", "d1")], own_lab)
    assert own_lab.effect("mii") == approx(MII)
    assert "has no version 1" in own_lab.run("scorecard", "--date", DAY, "--fresh").refusal

    edges.recreate([("a1", "d1")])
    assert one(own_lab.score().rows, estimator="mii")["arm_units"] == 5
