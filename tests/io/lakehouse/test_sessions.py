"""The caller's session chooses the tables, and changes nothing that is read from them or written."""

import datetime as dt
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import unquote, urlparse

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pytest import approx

from netab_spark.config.tables import TableSpec
from netab_spark.io.sources.find import find_source
from netab_spark.spark.isolation import own_session
from netab_spark.spark.settings import FIXED, wanted_settings
from tests.io.lakehouse.tables import Delta, Hive, Iceberg, frame_of
from tests.support.lab import ASSIGNMENTS, DAY, DIM, MII, Y

pytestmark = pytest.mark.slow

OUTCOMES = [(unit, dt.date.fromisoformat(DAY), y) for unit, y in Y.items()]
NOT_SWITCHES = {
    "spark.sql.timestampType": "TIMESTAMP_NTZ",
    "spark.sql.parquet.outputTimestampType": "TIMESTAMP_MILLIS",
    "spark.sql.columnNameOfCorruptRecord": "y",
    "spark.sql.binaryOutputStyle": "BASE64",
    "spark.sql.legacy.timeParserPolicy": "LEGACY",
    "spark.sql.mapKeyDedupPolicy": "LAST_WIN",
    "spark.sql.maxPlanStringLength": "100",
    "spark.sql.execution.arrow.maxRecordsPerBatch": "1",
    "spark.sql.execution.arrow.maxBytesPerBatch": "1",
    "spark.sql.codegen.hugeMethodLimit": "1",
    "spark.sql.sources.partitionOverwriteMode": "dynamic",
    "spark.sql.files.maxRecordsPerFile": "1",
    "spark.sql.storeAssignmentPolicy": "LEGACY",
    "spark.sql.hive.caseSensitiveInferenceMode": "INFER_ONLY",
    "spark.databricks.delta.stalenessLimit": "1h",
    "spark.databricks.delta.write.txnAppId": "an earlier job",
    "spark.databricks.delta.write.txnVersion": "0",
    "spark.databricks.delta.schema.autoMerge.enabled": "true",
    "spark.wap.branch": "staging",
    "spark.datasource.iceberg.snapshot-id": "1",
    "mapreduce.input.pathFilter.class": "no.such.Filter",
    "orc.force.positional.evolution": "true",
}


@contextmanager
def settings(spark, changes):
    before = spark.conf.getAll if hasattr(type(spark.conf), "getAll") else {}
    for key, value in changes.items():
        spark.conf.set(key, value)
    try:
        yield
    finally:
        for key in changes:
            spark.conf.set(key, before[key]) if key in before else spark.conf.unset(key)


def all_against_us(spark):
    """Each switch of Spark's and Delta's that the table names, thrown the other way."""
    spark._jvm.java.lang.Class.forName("org.apache.spark.sql.delta.sources.DeltaSQLConf$")
    entries = getattr(getattr(spark._jvm.org.apache.spark.sql.internal, "SQLConf$"), "MODULE$").getConfigEntries()
    defaults = {entry.key(): entry.defaultValueString() for entry in entries.toArray()}
    named = wanted_settings(set(defaults), "UTC")
    opposite = {"true": "false", "false": "true"}
    switches = {key: opposite.get(value or defaults[key]) for key, value in named.items() if key in defaults}
    return {key: value for key, value in switches.items() if value and spark.conf.isModifiable(key)} | NOT_SWITCHES


def test_a_session_with_every_setting_against_us_changes_nothing_and_is_left_as_it_was(lake, own_lab):
    hostile = all_against_us(lake)
    for fixed in FIXED:
        assert any(key.startswith(fixed.prefix + name) for key in hostile for name in fixed.names.split()), fixed
    outcomes = Iceberg(lake, own_lab.folder, "outcomes", OUTCOMES)
    own_lab.config["tables"]["outcomes"] = outcomes.spec | {"where": 'UNIT_ID != "nobody"'}
    own_lab.config["output"] = {"path": "results", "format": "delta"}
    with settings(lake, hostile):
        before = lake.conf.getAll
        runs = [own_lab.score().rows, own_lab.score().rows, own_lab.run("results").rows]
        assert lake.conf.getAll == before
    for rows in runs:
        assert [row["effect"] for row in rows] == approx([DIM, MII])


def test_a_table_is_found_in_the_callers_current_catalog(lake, lab):
    lake.sql("CREATE NAMESPACE ice.chosen")
    frame_of(lake, "assignments", ASSIGNMENTS).writeTo("ice.chosen.same_name").create()
    old_arms = [(cluster, "control" if cluster in "ab" else "treatment") for cluster in "abcd"]
    frame_of(lake, "assignments", old_arms).write.saveAsTable("same_name")
    lab.estimators("dim").config["tables"]["assignments"] = {"table": "same_name"}
    lake.sql("USE ice.chosen")
    try:
        assert lab.effect() == approx(DIM)
        assert (lake.catalog.currentCatalog(), lake.catalog.currentDatabase()) == ("ice", "chosen")
    finally:
        lake.sql("USE spark_catalog.default")


def test_a_catalog_may_be_chosen_with_no_namespace(lake):
    lake.sql("CREATE NAMESPACE ice.unchosen")
    for name in ("unchosen.arms", "at_the_root"):
        frame_of(lake, "assignments", ASSIGNMENTS).writeTo(f"ice.{name}").create()
    lake.sql("USE ice")
    try:
        with own_session(lake, "UTC") as session:
            for name in ("unchosen.arms", "at_the_root"):
                source = find_source(session, "assignments", TableSpec(table=name, where="length(arm) = 7"))
                assert source.quick_fingerprint
                assert sorted(map(tuple, source.open().frame.select("cluster_id", "arm").collect())) == ASSIGNMENTS[2:]
    finally:
        lake.sql("USE spark_catalog.default")


@pytest.mark.parametrize("kind", [Delta, Hive])
def test_a_missing_file_is_an_error_whatever_the_session_says(kind, lake, own_lab):
    """A Hive table has no list of its files, so its file is there but broken."""
    outcomes = kind(lake, own_lab.folder, "outcomes", OUTCOMES[:3])
    file = Path(unquote(urlparse(lake.table(outcomes.name).inputFiles()[0]).path))
    outcomes.append(OUTCOMES[3:])
    own_lab.estimators("dim").config["tables"]["outcomes"] = outcomes.spec
    file.with_name(f".{file.name}.crc").unlink()
    whole = file.read_bytes()
    with settings(lake, {f"spark.sql.files.ignore{what}Files": "true" for what in ("Missing", "Corrupt")}):
        file.unlink() if kind is Delta else file.write_bytes(whole[:-9])
        assert file.name in own_lab.score().refusal
        file.write_bytes(whole)
        assert own_lab.effect() == approx(DIM)


def test_assign_replaces_every_partition_of_a_delta_table(lake, lab):
    columns = "(cluster_id string, arm string) USING delta PARTITIONED BY (arm)"
    lake.sql(f"CREATE TABLE steps {columns}")
    lake.sql("INSERT INTO steps VALUES ('a', 'an old arm')")
    lab.config["tables"]["assignments"] = {"table": "steps"}
    with settings(lake, {"spark.sql.sources.partitionOverwriteMode": "dynamic"}):
        assert lab.run("assign", "--force").rows
    assert sorted(row.cluster_id for row in lake.table("steps").collect()) == list("abcd")


def test_the_callers_cache_of_old_files_is_dropped_and_netabs_own_is_kept(spark, tmp_path):
    def write(name, cluster):
        pq.write_table(pa.table({"cluster_id": [cluster], "arm": ["control"]}), tmp_path / name)

    def loaded():
        return set(spark.sparkContext._jsc.getPersistentRDDs())

    write("first.parquet", "a")
    theirs = spark.read.parquet(str(tmp_path)).persist()
    assert theirs.count() == 1
    write("second.parquet", "b")
    source = find_source(spark, "assignments", TableSpec(path=str(tmp_path)))
    ours = source.open().frame.select("cluster_id").persist()
    assert sorted(ours.collect()) == [("a",), ("b",)]
    before = loaded()
    source.open()
    assert loaded() == before != set()
    for frame in (ours, theirs):
        frame.unpersist()
