"""Weighted and directed ties."""

import csv
from collections import defaultdict

import numpy as np
import pytest
from pytest import approx

import netab_spark
from netab_spark.aggregate.draw import Draw, Outcome
from netab_spark.aggregate.gather import gather
from netab_spark.aggregate.jobs import Wanted
from netab_spark.config.load import load_config
from netab_spark.graph.collect import collect_graph
from netab_spark.inference.terms import Products, Reach
from netab_spark.predictors import propagation
from netab_spark.predictors.training_data import ARCHITECTURES, propagate
from netab_spark.scorecard.from_tables import read_inputs
from netab_spark.scorecard.jobs import open_experiment
from tests.support import jars
from tests.support.lab import DAY, EDGES, MII, one
from tests.support.needs import need, slow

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


@pytest.mark.slow
@pytest.mark.parametrize(("weight", "influence"), [("w", "src_on_dst"), ("w", "both"), (None, "dst_on_src")])
def test_spark_numpy_and_a_plain_calculation_agree_on_exposure(lab, monkeypatch, weight, influence):
    """With a weight, the clusters count as too many to send, so that Spark looks up their arms."""
    monkeypatch.setattr("netab_spark.units.exposed_profile.MAX_SENT_CLUSTERS", 0 if weight else 10)
    rng = np.random.default_rng(1)
    ends = rng.integers(10, 43, (70, 2)).tolist()
    rows = [(*pair, w) for pair, w in zip([*ends, *ends[:5]], rng.choice([0, 0.25, 1, 7.5], 75).tolist(), strict=True)]
    cluster_of = {unit: f"k{unit // 8}" for unit in range(10, 40)}
    arm_of = {"k1": "treatment", "k2": "control", "k3": "treatment"}
    lab.table("edges", rows, HEADER).table("clusters", cluster_of.items()).table("assignments", arm_of.items())
    lab.config["network"] |= {"edge_weight": weight, "influence": influence, "hops": 2}
    model = ARCHITECTURES["paper" if influence == "dst_on_src" else "default"]
    lab.table("outcomes", [(unit, DAY, unit**2) for unit in cluster_of])
    with open_experiment(load_config(lab.path)) as experiment:
        edges, ties = experiment.tables["edges"], experiment.profile.ties
        units = propagation.with_channels(experiment.everyone, 3, ["double(degree)"])
        propagated = sorted(propagation.propagate(units, edges, ties, 3, model, experiment.store).collect())
        graph = collect_graph(experiment.tables, "a test", ties).graph
        inputs = read_inputs(experiment, experiment.config.start_date)
        unit = inputs.analysis.unit
        terms = [unit.degree, unit.c, unit.interior, unit.clean, unit.shares[0][1], unit.shares[1][1]]
        blocks = [Products(terms, [unit.y, 1]), Reach([unit.y], [unit.inside, unit.clean_in_cluster], by_share=True)]
        in_spark = next(gather({inputs: Wanted(blocks, [], [])})).segments["all"].source()
    level, y = np.array([1, 0, 1, 2]), np.array(list(cluster_of)) ** 2.0
    in_memory = Draw(graph, experiment.design, level).source(Outcome(y))
    for block in blocks:
        assert in_spark(block) == approx(in_memory(block))
    expected = np.array(list(by_hand(rows, cluster_of, arm_of, weight, influence).values()), float)
    assert in_spark(blocks[0]).sum(axis=(0, 1)) == approx(expected.T @ np.column_stack([y, y * 0 + 1]))
    hops = propagate(graph, [np.ones(graph.size), level[graph.cluster] == 1], model)
    assert np.array([[row[f"h{model.rounds}_{j}"] for j in (0, 1)] for row in propagated]) == approx(hops[:, -1])


@pytest.mark.slow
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


@pytest.mark.parametrize("method", ["local", *slow("distributed")])
def test_clusters_follow_the_heavy_ties(lab, method):
    need(method == "local" or jars.present(*jars.GRAPHFRAMES), "the GraphFrames jar; run scripts/fetch-jars")
    pairs = [(a, b, 5.0 if a % 3 == b % 3 else 0.01) for a in range(12) for b in range(a)]
    lab.table("edges", pairs, HEADER).config["tables"]["clusters"] = "found.csv"
    lab.config["network"] |= {"edge_weight": "w", "influence": "src_on_dst"}
    assert one(lab.run("cluster", "--method", method, "--resolution", 1).rows)["clusters"] == 3
    found = csv.DictReader((lab.folder / "found.csv").read_text().splitlines())
    assert len({(int(row["unit_id"]) % 3, row["cluster_id"]) for row in found}) == 3
