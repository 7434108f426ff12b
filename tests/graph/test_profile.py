import json
import os

import pytest
from pytest import approx

import netab_spark
from netab_spark.config.load import load_config
from netab_spark.errors import SetupError
from netab_spark.graph.touches import neighbour_lists, unit_profile
from netab_spark.scorecard.jobs import open_experiment
from tests.support.lab import CLUSTERS, EDGES, MII, Lab
from tests.support.needs import slow


@pytest.mark.parametrize("broadcast", [True, False])
def test_degree_touches_c_and_the_interior_flag(spark, broadcast):
    edges = [(1, 2), (2, 1), (1, 2), (2, 3), (2, 4), (3, 3), (5, 99), (None, 1), (7, 3)]
    units = [(1, "a"), (2, "a"), (3, "b"), (4, "b"), (5, "b"), (6, "c"), (7, "c")]
    frames = (
        neighbour_lists(spark.createDataFrame(edges, "src long, dst long")),
        spark.createDataFrame(units, "unit_id long, cluster_id string"),
    )
    rows = unit_profile(*frames, size=7, broadcast=broadcast).where("cluster_id IS NOT NULL").collect()
    assert {row.unit_id: (row.degree, dict(row.touches), row.c, row.interior) for row in rows} == {
        1: (1, {"a": 1}, 1, True),
        2: (3, {"a": 1, "b": 2}, 2, False),
        3: (2, {"a": 1, "c": 1}, 3, False),
        4: (1, {"a": 1}, 2, False),
        5: (1, {None: 1}, 1, False),
        6: (0, {}, 1, True),
        7: (1, {"b": 1}, 2, False),
    }


@pytest.mark.parametrize("broadcast", [True, *slow(False)])
def test_messy_edges_change_nothing_and_each_kind_is_counted(lab, monkeypatch, broadcast):
    monkeypatch.setattr("netab_spark.io.join_hints.BROADCAST_BYTES", 2**20 * broadcast)
    mess = [EDGES[0]] * 2 + [edge[::-1] for edge in EDGES[:3]] + [("a1", "a1")] * 4 + [("a1", ""), ("", "b1")] * 3
    assert lab.table("edges", [*EDGES, *mess, ("b1", "ghost")]).effect("mii") == approx(MII)
    counts = {row["check"]: row["value"] for row in lab.run("results", "--health").rows}
    names = ("edges", "repeated", "reversed", "self_loops", "null", "dangling")
    assert [counts[f"edges.{name}"] for name in names] == [10, 2, 3, 4, 6, 1]


@pytest.mark.slow
def test_a_hub_with_a_million_neighbours(spark, setting):
    setting("spark.sql.codegen.wholeStage", True)
    setting("spark.sql.codegen.factoryMode", "FALLBACK")
    edges = spark.range(1, 1_000_001).selectExpr("0L AS src", "id AS dst")
    clusters = spark.range(1001).selectExpr("id AS unit_id", "id % 500 AS cluster_id")
    hub = unit_profile(neighbour_lists(edges), clusters, size=1001, broadcast=True).where("unit_id = 0").first()
    assert (hub.degree, hub.c, hub.inside) == (1_000_000, 500, 2)


def test_the_api_returns_the_profile_as_a_dataframe(spark):
    edges, clusters = (
        spark.createDataFrame(EDGES, ["src", "dst"]),
        spark.createDataFrame(CLUSTERS, ["unit_id", "cluster_id"]),
    )
    boundary = netab_spark.unit_profile(edges, clusters).where("NOT interior")
    assert sorted(row.unit_id for row in boundary.collect()) == ["a3", "b1", "b3", "c1"]


@pytest.mark.slow
def test_one_profile_serves_every_experiment_until_its_inputs_change(own_lab):
    lab: Lab = own_lab
    assert "building the unit profile" in lab.score().err
    lab.config["experiment"] = "another"
    assert "building the unit profile" not in lab.score().err

    # The same size and the same modification time, as `cp -p` could leave them.
    edges = lab.folder / "edges.csv"
    before = edges.stat()
    edges.write_bytes(edges.read_bytes().replace(b"b1,c1", b"b1,c2"))
    os.utime(edges, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert lab.effect("mii") == approx(MII)  # c1 and c2 swap places, and have the same y
    lab.table("clusters", [(unit, "c" if unit == "d3" else cluster) for unit, cluster in CLUSTERS])
    assert lab.effect("mii") == approx(8 / 3 - (1 + 4 + 0) / 3)


@pytest.mark.slow
def test_changed_edges_and_a_damaged_store_are_both_noticed(own_lab):
    own_lab.score()
    assert own_lab.table("edges", EDGES[:-2]).effect("mii") == approx(2.5)
    for file in own_lab.folder.glob("warehouse/netab_store/**/part-*"):
        file.unlink()
    assert own_lab.effect("mii") == approx(2.5)


@pytest.mark.slow
def test_a_profile_from_before_null_words_is_reused_only_if_it_is_right(own_lab, monkeypatch):
    def age():
        (path,) = own_lab.folder.glob("warehouse/netab_store/profiles/*/manifest.json")
        manifest = json.loads(path.read_text())
        del manifest["facts"]["reading"]
        path.write_text(json.dumps(manifest))

    own_lab.score()
    age()
    assert "building the unit profile" not in own_lab.score().err
    with monkeypatch.context() as patch:
        patch.setattr("netab_spark.io.reading.cells.NULL_WORDS", ("",))
        assert own_lab.table("edges", [*EDGES, ("a1", "\\N")]).effect("mii") != approx(MII)
    age()
    assert "building the unit profile" in own_lab.score().err


def test_a_stored_profile_that_lacks_units_is_refused(own_lab):
    """An earlier release counted the rows that reached the driver's disk, and wrote a manifest for them."""

    def units():
        with open_experiment(load_config(own_lab.path), writable=True) as experiment:
            return experiment.profile.units

    assert units() == 12
    (path,) = own_lab.folder.glob("warehouse/netab_store/profiles/*/manifest.json")
    manifest = json.loads(path.read_text())
    manifest["facts"]["degrees"] = [[1, True, 4], [2, False, 1]]
    path.write_text(json.dumps(manifest))
    with pytest.raises(SetupError, match=r"has 5 of 12 units.*Delete .*/warehouse/netab_store, and score"):
        units()
