"""A write keeps the old rows until the new ones are whole, and keeps the table what it was."""

import datetime as dt
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import count

import numpy as np
import pytest
from pytest import approx

from netab_spark.config.load import load_config
from netab_spark.config.tables import TableSpec
from netab_spark.errors import InputError
from netab_spark.io.filesystems import Files as FileSystem
from netab_spark.io.frames import refuse_sql, spark_errors
from netab_spark.io.sources.find import find_source
from netab_spark.io.sources.place import describe
from netab_spark.results.publish import results_of
from tests.io.lakehouse.tables import Delta, Files, Hive, Iceberg, frame_of
from tests.support.lab import ASSIGNMENTS, DAY, MII, one
from tests.support.worlds import put_in_lab, ring_of_villages, with_large_days

pytestmark = pytest.mark.slow

NEW = [("a", "control"), ("z", "treatment")]


def source_of(spark, spec, name="assignments"):
    return find_source(spark, name, TableSpec(**spec))


def content(spark, spec, name="assignments"):
    return sorted(map(tuple, source_of(spark, spec, name).open().frame.collect()))


@pytest.mark.parametrize("kind", [Files, Hive, Delta, Iceberg])
def test_a_failed_write_keeps_the_old_rows(kind, lake, tmp_path):
    table = kind(lake, tmp_path, "assignments", ASSIGNMENTS)
    failing = lake.range(2).selectExpr("string(id) AS cluster_id", f"if(id = 0, 'a', {refuse_sql('no')}) AS arm")
    for rows in (failing, failing.selectExpr("*", "1 AS another_column")):
        with pytest.raises(InputError, match="no"), spark_errors():
            source_of(lake, table.spec).write(rows)
        assert content(lake, table.spec) == ASSIGNMENTS
    source_of(lake, table.spec).write(frame_of(lake, "assignments", NEW))
    assert content(lake, table.spec) == NEW


@pytest.mark.parametrize("columns", ["cluster_id string, arm string", "unit_id int, arm string"])
@pytest.mark.parametrize("stored", ["USING orc", "STORED AS ORC"])
def test_assign_keeps_a_hive_tables_place_format_and_properties(lab, spark, stored, columns):
    name, folder = lab.folder.name.lower(), lab.folder / "arms"
    spark.sql(f"CREATE EXTERNAL TABLE {name} ({columns}) {stored} LOCATION '{folder}' TBLPROPERTIES (team = 'growth')")
    spark.sql(f"INSERT INTO {name} VALUES (1, 'old')")
    before = describe(spark, f"TABLE EXTENDED {name}")
    lab.config["tables"]["assignments"] = {"table": name}
    assert "--force" in lab.run("assign").refusal
    assert lab.run("assign", "--force").rows
    after = describe(spark, f"TABLE EXTENDED {name}")
    for key in ("Type", "Provider", "Location", "InputFormat"):
        assert after.get(key) == before.get(key)
    assert "team=growth" in after["Table Properties"]
    assert sorted(row[0] for row in spark.table(name).collect()) == list("abcd")
    assert spark.read.orc(str(folder)).count() == 4
    assert not list(lab.folder.glob("arms.*")) and not spark.sql("SHOW TABLES LIKE 'netab_scratch*'").count()


@pytest.mark.parametrize("kind", [Delta, Iceberg])
def test_the_whole_flow_writes_one_commit_at_a_time(kind, lake, own_lab):
    database = f"{kind.catalog.removesuffix('default')}flow_{kind.using}"
    lake.sql(f"CREATE DATABASE {database}")
    lab = own_lab.estimators("dim gnn")
    put_in_lab(lab, ring_of_villages(8, 6), [0, 1] * 4, np.arange(48.0))
    own = {name: lab.config["tables"][name] for name in ("clusters", "assignments")}
    for name in ("clusters", "assignments", "predictions"):
        lab.config["tables"][name] = {"table": f"{database}.{name}", "format": kind.using}
    lab.config["output"] = {"database": database, "format": kind.using}

    def commits(name):
        lake.catalog.refreshTable(f"{database}.{name}")
        log = "DESCRIBE HISTORY {}" if kind is Delta else "SELECT * FROM {}.snapshots"
        return lake.sql(log.format(f"{database}.{name}")).count()

    assert lab.run("cluster", "--resolution", 1).rows and lab.run("assign").rows
    lake.sql(f"ALTER TABLE {database}.assignments SET TBLPROPERTIES (team = 'growth')")
    before = commits("assignments")
    assert lab.run("assign", "--force").rows
    assert commits("assignments") == before + 1
    assert "team=growth" in describe(lake, f"TABLE EXTENDED {database}.assignments")["Table Properties"]

    lab.config["tables"] |= own
    assert lab.run("train", "--date", DAY).rows
    assert [row["status"] for row in lab.score().rows] == ["ok", "ok"]
    before = commits("netab_results"), commits("predictions")
    assert lab.run("train", "--date", DAY).rows
    rows = lab.score().rows
    assert (commits("netab_results"), commits("predictions")) == (before[0] + 1, before[1] + 1)
    assert lab.run("results").rows == rows
    for name in ("clusters", "assignments", "predictions", "netab_results"):
        assert describe(lake, f"TABLE EXTENDED {database}.{name}")["Provider"] == kind.using


@pytest.mark.parametrize("where", ["delta path", "delta", "iceberg"])
def test_experiments_that_publish_at_once_all_land(where, lake, own_lab):
    own_lab.score()
    card = results_of(load_config(own_lab.path)).read()
    database = {"delta": "at_once", "iceberg": "ice.at_once"}.get(where)
    if database:
        lake.sql(f"CREATE DATABASE {database}")
    own_lab.config["output"] = {"database": database, "format": where} if database else {"path": "d", "format": "delta"}
    configs = [load_config(own_lab.path).model_copy(update={"experiment": name}) for name in "abc"]

    def publish(config):
        lake._jvm.SparkSession.setActiveSession(lake._jsparkSession)
        named = [row | {"experiment": config.experiment} for row in card.rows]
        results_of(config, lake).publish(replace(card, rows=named))

    for _ in ("into a new table", "over their own days"):
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(publish, configs))
        for config in configs:
            row = one(results_of(config, lake).read().rows, estimator="mii")
            assert (row["experiment"], row["effect"]) == (config.experiment, approx(MII))


@pytest.mark.parametrize("keep_others", [True, False])
def test_a_delta_log_with_no_commit_does_not_stop_a_write(keep_others, lake, tmp_path):
    (tmp_path / "rows/_delta_log").mkdir(parents=True)
    spec, part = {"path": str(tmp_path / "rows"), "format": "delta"}, {"date": dt.date(2026, 3, 1)}
    source_of(lake, spec).write(frame_of(lake, "assignments", NEW), part, keep_others=keep_others)
    assert [row[:2] for row in content(lake, spec)] == NEW


class Killed(BaseException):
    pass


def test_a_kill_at_any_step_of_replacing_a_folder_leaves_the_old_rows_or_the_new(spark, tmp_path, monkeypatch):
    """As on an object store, a move is a copy and then a delete. After the kill, nothing more is done."""
    spec, steps = {"path": str(tmp_path / "assignments")}, iter(())

    def mortal(action):
        def step(self, *arguments):
            if next(steps, None) is None:
                raise Killed
            action(self, *arguments)

        return step

    def put(self, path, data):
        self._local(path).parent.mkdir(parents=True, exist_ok=True)
        self._local(path).write_bytes(data)

    monkeypatch.setattr(FileSystem, "put", mortal(put))
    monkeypatch.setattr(FileSystem, "delete", mortal(FileSystem.delete))
    monkeypatch.setattr(FileSystem, "move", lambda self, old, new: (self.put(new, self.read(old)), self.delete(old)))
    seen = []
    for allowed in count():
        frame_of(spark, "assignments", ASSIGNMENTS).repartition(2).write.parquet(spec["path"], "overwrite")
        steps = iter(range(allowed))
        try:
            source_of(spark, spec).write(frame_of(spark, "assignments", NEW).repartition(2))
            break
        except Killed:
            seen.append(content(spark, spec))
    changed = seen.index(NEW)
    assert changed >= 5 and seen == [ASSIGNMENTS] * changed + [NEW] * (len(seen) - changed)


@pytest.mark.parametrize("place", ["path", "table"])
def test_a_day_is_replaced_and_the_others_stay(place, spark, tmp_path):
    spec = {"path": str(tmp_path / "days")} if place == "path" else {"table": "replaced_days"}
    for day, y in ((1, 1), (2, 2), (1, 3)):
        rows = spark.sql(f"SELECT 'a1' AS unit_id, {y} AS y")
        source_of(spark, spec, "outcomes").write(rows, {"date": dt.date(2026, 3, day)}, keep_others=True)
    assert [(y, str(day)) for _, y, day in content(spark, spec, "outcomes")] == [(2, "2026-03-02"), (3, DAY)]


@pytest.mark.parametrize("kind", [Hive, Delta, Iceberg])
def test_a_store_in_a_catalog_goes_on_from_its_prefix_sums(kind, lake, own_lab):
    database = f"{'ice.' * (kind is Iceberg)}large_{kind.using}"
    lake.sql(f"CREATE DATABASE {database}")
    lab = with_large_days(own_lab, 3)
    lab.config["output"] = {"database": database, "format": kind.using}
    assert lab.score("2026-03-02").rows
    last = lab.score("2026-03-03")
    assert one(last.rows, estimator="mii")["effect"] == approx(3 * MII)
    assert last.err.count("adding days") == 1 and lab.health("store_audit")["status"] == "pass"
