"""Pins, and the paths at which a table's files are not its rows."""

import datetime as dt

import pytest
from pytest import approx

from netab_spark.config.load import load_config
from netab_spark.config.tables import TableSpec
from netab_spark.errors import NetabError
from netab_spark.io.sources.find import find_source
from netab_spark.scorecard.from_tables import score
from netab_spark.scorecard.jobs import open_experiment
from tests.io.lakehouse.tables import Delta, Files, Hive, Iceberg, frame_of, streamed_with_a_stray_file
from tests.support.lab import DAY, DIM, EDGES, MII, Y, one

pytestmark = pytest.mark.slow

FIRST = dt.date.fromisoformat(DAY)
OUTCOMES = [(unit, FIRST, y) for unit, y in Y.items()]


def rows_of(spark, name="edges", **spec):
    source = find_source(spark, name, TableSpec(**spec))
    return source.open().frame.count()


def refusal(spark, name="edges", **spec):
    with pytest.raises(NetabError) as error:
        rows_of(spark, name, **spec)
    return str(error.value)


def now():
    return dt.datetime.now(dt.timezone.utc)


def test_delta_is_pinned_by_version_or_time(lake, tmp_path):
    edges = Delta(lake, tmp_path, "edges", EDGES)
    launch = now()
    edges.append([("a1", "d1")])
    assert rows_of(lake, **edges.spec) == rows_of(lake, **edges.spec, as_of=now()) == 11
    assert rows_of(lake, **edges.spec, version=1) == rows_of(lake, path=edges.location, as_of=launch) == 10
    assert "has no version 9; its log holds 0 to 2" in refusal(lake, **edges.spec, version=9)
    assert "no version that old" in refusal(lake, **edges.spec, as_of="2001-01-01")
    assert "is not an Iceberg table" in refusal(lake, **edges.spec, tag="launch")


def test_iceberg_is_pinned_by_snapshot_time_tag_or_branch(lake, tmp_path):
    edges = Iceberg(lake, tmp_path, "edges", EDGES)
    (snapshot, _), launch = edges.mark(), now()
    edges.java.manageSnapshots().createTag("launch", snapshot).createBranch("audit", snapshot).commit()
    edges.append([("a1", "d1")])
    edges.sql("INSERT INTO {}.branch_audit VALUES ('a', 'b'), ('c', 'd')")
    assert rows_of(lake, **edges.spec) == rows_of(lake, path=edges.location) == 11
    for pin in ({"version": snapshot}, {"as_of": launch}, {"tag": "launch"}):
        assert rows_of(lake, **edges.spec, **pin) == 10
    assert rows_of(lake, table=f"{edges.name}.tag_launch") == 10
    assert rows_of(lake, **edges.spec, branch="audit") == rows_of(lake, table=f"{edges.name}.branch_audit") == 12
    assert "has no tag 'lunch'. Did you mean 'launch'" in refusal(lake, **edges.spec, tag="lunch")
    assert "has no snapshot 5" in refusal(lake, **edges.spec, version=5)


def test_plain_files_cannot_be_pinned(spark, tmp_path):
    edges = Files(spark, tmp_path, "edges", EDGES)
    assert "is not a Delta or Iceberg table" in refusal(spark, **edges.spec, version=1)


@pytest.mark.parametrize("kind", [Delta, Iceberg])
def test_a_run_reads_one_version_while_another_job_commits(kind, lake, own_lab):
    edges, outcomes = (kind(lake, own_lab.folder, *each) for each in (("edges", EDGES), ("outcomes", OUTCOMES)))
    own_lab.config["tables"] |= {"edges": edges.spec, "outcomes": outcomes.spec}
    with open_experiment(load_config(own_lab.path), lake, writable=True) as experiment:
        assert experiment.tables["edges"].fingerprint and experiment.facts["outcomes"].fingerprint(FIRST)
        edges.append([("a1", "d1")])
        outcomes.append([("a1", FIRST, 6)])
        rows = score(experiment, FIRST).rows
    assert [row["effect"] for row in rows] == approx([DIM, MII])
    assert [row["effect"] for row in own_lab.score().rows] == approx([DIM + 1, 7 / 2 - 11 / 4])


@pytest.mark.parametrize(("kind", "inside"), [(Delta, f"date={DAY}"), (Iceberg, "data")])
def test_a_path_inside_a_table_is_neither_read_nor_written(kind, inside, lake, own_lab):
    table = kind(lake, own_lab.folder, "outcomes", OUTCOMES)
    table.overwrite(OUTCOMES)
    path = f"{table.location}/{inside}"
    assert f"is inside the {kind.__name__} table {table.location}" in refusal(lake, "outcomes", path=path)
    assert "cannot be read as parquet" in refusal(lake, "outcomes", path=table.location, format="parquet")
    assert "which is read only by itself" in refusal(lake, "outcomes", path=table.location.rsplit("/", 1)[0])
    lake.sql(f"CREATE TABLE dead_{kind.using} (unit_id string, y int) USING parquet LOCATION '{path}'")
    assert "lists the plain files of" in refusal(lake, "outcomes", table=f"dead_{kind.using}")

    own_lab.config["output"] = path
    assert "netab writes no files there" in own_lab.score().refusal
    own_lab.config["output"], own_lab.config["tables"]["assignments"] = "warehouse", f"{path}/arms"
    assert "is inside the" in own_lab.run("assign").refusal


def test_only_the_files_in_a_streaming_log_count(own_lab, spark):
    (partition,) = streamed_with_a_stray_file(own_lab.folder, frame_of(spark, "outcomes", OUTCOMES)).glob("date=*")
    own_lab.config["tables"]["outcomes"] = "sink"
    assert own_lab.effect() == approx(DIM)
    assert len(find_source(spark, "outcomes", TableSpec(path=str(partition))).files) == 1


def test_a_hudi_folder_is_refused(spark, tmp_path):
    edges = Files(spark, tmp_path, "edges", EDGES)
    (edges.folder / ".hoodie").mkdir()
    assert "cannot read the files of the Hudi table" in refusal(spark, **edges.spec)


def test_a_view_with_a_map_column_is_read(lab, spark):
    edges = Hive(spark, lab.folder, "edges", EDGES)
    edges.sql("CREATE VIEW tagged_edges AS SELECT *, map('kind', array(map(1, 2))) AS tags FROM {}")
    lab.config["tables"]["edges"] = {"table": "tagged_edges"}
    assert lab.effect("mii") == approx(MII)


@pytest.mark.parametrize("kind", [Delta, Iceberg])
def test_a_table_without_partitions_resumes_by_its_statistics_and_sees_a_merge(kind, lake, own_lab):
    name = f"{kind.catalog}.events_{kind.using}"
    lake.sql(f"CREATE TABLE {name} (unit_id string, `timestamp` timestamp, y int) USING {kind.using}")

    def add_and_score(day):
        rows = frame_of(lake, "outcomes", OUTCOMES)
        rows.selectExpr("unit_id", f"TIMESTAMP '2026-03-0{day} 12:00:00Z'", "y").write.insertInto(name)
        effect = own_lab.effect(date=f"2026-03-0{day}")
        return effect, one(own_lab.run("results", "--runs", "--date", f"2026-03-0{day}").rows)["context"]

    own_lab.estimators("dim").config["tables"]["outcomes"] = {"table": name}
    add_and_score(1)
    effect, context = add_and_score(2)
    assert effect == approx(2 * DIM) and '"resumed_from": "2026-03-01"' in context
    lake.sql(
        f"MERGE INTO {name} USING (SELECT 'a1' AS id) "
        "ON unit_id = id AND `timestamp` > TIMESTAMP '2026-03-02 00:00:00Z' "
        "WHEN MATCHED THEN UPDATE SET y = y + 6"
    )
    effect, context = add_and_score(3)
    assert effect == approx(3 * DIM + 1) and '"resumed_from": "2026-03-01"' in context
