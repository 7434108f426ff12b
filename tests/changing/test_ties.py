"""Weighted and directed ties."""

import csv
from collections import defaultdict

import numpy as np
import pytest
from pytest import approx

import netab_spark
from netab_spark.config.load import load_config
from netab_spark.graph.collect import collect_graph
from netab_spark.predictors import propagation
from netab_spark.predictors.inputs import ARCHITECTURES, propagate
from netab_spark.scorecard.jobs import open_experiment
from tests.support import jars
from tests.support.lab import EDGES, MII, one
from tests.support.needs import need

HEADER = "src,dst,w"


def by_hand(rows, cluster_of, arm_of, weight, influence):
    """Each unit's degree, c, interior, clean, and treated share at one and two hops."""
    near = defaultdict(dict)
    for src, dst, w in rows:
        pairs = {"both": [(src, dst), (dst, src)], "src_on_dst": [(dst, src)], "dst_on_src": [(src, dst)]}[influence]
        for unit, other in pairs if src != dst and (w or not weight) else ():
            near[unit][other] = near[unit].get(other, 0) + w if weight else 1

    def mean(unit, values):
        return sum(w * values.get(other, 0) for other, w in near[unit].items()) / (sum(near[unit].values()) or 1)

    treated = {unit: arm_of.get(cluster) == "treatment" for unit, cluster in cluster_of.items()}
    share = {unit: mean(unit, treated) for unit in cluster_of}
    found = {}
    for unit, own in cluster_of.items():
        touched = {own, *(cluster_of.get(other) for other in near[unit])}
        clean = own in arm_of and all(arm_of.get(each) == arm_of[own] for each in touched)
        found[unit] = [len(near[unit]), len(touched - {None}), len(touched) == 1, clean, share[unit], mean(unit, share)]
    return found


@pytest.mark.parametrize("influence", ["both", "src_on_dst", "dst_on_src"])
@pytest.mark.parametrize("weight", [None, "w"])
def test_spark_numpy_and_a_plain_calculation_agree_on_exposure(lab, weight, influence):
    rng = np.random.default_rng(1)
    ends = rng.integers(10, 43, (70, 2)).tolist()
    rows = [(*pair, w) for pair, w in zip([*ends, *ends[:5]], rng.choice([0, 0.25, 1, 7.5], 75).tolist(), strict=True)]
    cluster_of = {unit: f"k{unit // 8}" for unit in range(10, 40)}
    arm_of = {"k1": "treatment", "k2": "control", "k3": "treatment"}
    lab.table("edges", rows, HEADER).table("clusters", cluster_of.items()).table("assignments", arm_of.items())
    lab.config["network"] |= {"edge_weight": weight, "influence": influence, "hops": 2}
    model = ARCHITECTURES["paper" if influence == "dst_on_src" else "default"]
    with open_experiment(load_config(lab.path)) as experiment:
        edges, ties = experiment.tables["edges"], experiment.profile.ties
        units = propagation.with_channels(experiment.exposure.everyone, 3, ["double(degree)"])
        in_spark = sorted(propagation.propagate(units, edges, ties, 3, model, experiment.store).collect())
        graph = collect_graph(experiment.tables, "a test", ties).graph
    level = np.array([1, 0, 1, 2])
    in_memory = graph.exposure(level, [0.4, 0.4], 3, 2)
    hops = propagate(graph, [np.ones(graph.size), level[graph.cluster] == 1], model)
    names = ["degree", "c", "interior", "clean", "share1_1", "share2_1"]
    for place, (row, expected) in enumerate(
        zip(in_spark, by_hand(rows, cluster_of, arm_of, weight, influence).values(), strict=True)
    ):
        assert [float(row[name]) for name in names] == approx([float(value) for value in expected])
        for name in (*names, "inside", "clean_in_cluster", "share1_0", "share2_0"):
            assert in_memory[name][place] == approx(float(row[name]))
        reach = slice(*graph.reach.indptr[place : place + 2])
        assert dict(zip(row.reach_groups, row.reach_shares, strict=True)) == approx(
            dict(zip(graph.reach.indices[reach], graph.reach.data[reach], strict=True))
        )
        assert [row[f"h{model.rounds}_{j}"] for j in (0, 1)] == approx(hops[place, -1].tolist())


def test_a_column_is_a_weight_only_if_the_config_says_so_and_zero_is_no_edge(lab):
    rows = [(*edge, 1) for edge in EDGES]
    lab.table("edges", [*rows, ("a1", "d1", 0)], HEADER).estimators("mii amii_reg")
    assert lab.effect("mii") == approx(7 / 2 - 11 / 4)
    lab.config["network"]["edge_weight"] = "w"
    assert lab.effect("mii") == approx(MII)
    assert lab.health("design_changed")["status"] == "fail"


@pytest.mark.parametrize("weight", [-1, "inf", "", "heavy"])
def test_a_bad_weight_publishes_nothing(lab, weight):
    lab.table("edges", [*((*edge, 1) for edge in EDGES), ("a1", "d1", weight)], HEADER)
    lab.config["network"]["edge_weight"] = "w"
    assert f"column 'w' has a weight that is blank, negative or not a finite number: '{weight}'" in lab.score().refusal
    assert lab.run("results").rows == []


def test_the_profile_follows_the_direction_in_the_api(spark):
    edges = spark.sql("SELECT 1 AS src, 2 AS dst, 0.5 AS w")
    clusters = spark.sql("SELECT id AS unit_id, id AS cluster_id FROM range(1, 3)")
    profile = netab_spark.unit_profile(edges, clusters, edge_weight="w", influence="src_on_dst").collect()
    assert {row.unit_id: (row.degree, row.interior) for row in profile} == {1: (0, True), 2: (1, False)}


@pytest.mark.parametrize("method", ["local", pytest.param("distributed", marks=pytest.mark.platform)])
def test_clusters_follow_the_heavy_ties(lab, method):
    need(method == "local" or jars.present(*jars.GRAPHFRAMES), "the GraphFrames jar; run scripts/fetch-jars")
    pairs = [(a, b, 5.0 if a % 3 == b % 3 else 0.01) for a in range(12) for b in range(a)]
    lab.table("edges", pairs, HEADER).config["tables"]["clusters"] = "found.csv"
    lab.config["network"] |= {"edge_weight": "w", "influence": "src_on_dst"}
    assert one(lab.run("cluster", "--method", method, "--resolution", 1).rows)["clusters"] == 3
    found = csv.DictReader((lab.folder / "found.csv").read_text().splitlines())
    assert len({(int(row["unit_id"]) % 3, row["cluster_id"]) for row in found}) == 3
