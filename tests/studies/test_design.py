from typing import get_args

import numpy as np
import pyarrow.parquet as pq
import pytest
from pytest import approx

from netab_spark.config.load import load_config
from netab_spark.graph.memory import MemoryGraph, symmetric
from netab_spark.studies.candidates import Candidate
from netab_spark.studies.cell import StudyCell
from netab_spark.studies.design import SHAPES, JudgedDesign, Judgement, Response, advice, judge
from netab_spark.studies.history import History
from netab_spark.studies.planted import Planted, PlantedShape
from netab_spark.studies.selection import select, standing
from tests.support import jars
from tests.support.lab import one
from tests.support.needs import need
from tests.support.worlds import put_in_lab, ring_of_villages


def test_each_shape_of_spillover_by_hand():
    """0 - 1 - 2, of which 0 is treated."""
    graph, treated = MemoryGraph(symmetric(np.arange(2), np.arange(1, 3), 3), np.arange(3), np.zeros(3)), np.eye(3)[0]
    # Contagion solves lift = own + (the neighbours' mean lift) / 2.
    expected = {
        "line": [1, 1 / 2, 0],
        "threshold": [1, 0, 0],
        "two-hops": [7 / 6, 1 / 3, 1 / 6],
        "contagion": [7 / 6, 1 / 3, 1 / 6],
    }
    for shape, lifts in expected.items():
        assert Planted(1, 1, shape=shape).lift(graph, treated) == approx(lifts, abs=1e-5)
        assert Planted(1, 1, shape=shape).lift(graph, np.ones(3)) == approx(2)


def test_a_saturating_and_a_zero_sum_effect_by_hand():
    graph, treated = MemoryGraph(symmetric(np.arange(2), np.arange(1, 3), 3), np.arange(3), np.zeros(3)), np.eye(3)[0]
    assert Planted(1, 1, shape="saturating").lift(graph, treated) == approx([1, 15 / 16, 0])
    zero_sum = Planted(1, 1, shape="zero-sum")
    assert zero_sum.lift(graph, treated) == approx([5 / 6, -1 / 3, -1 / 6], abs=1e-5)
    assert zero_sum.lift(graph, np.ones(3)) == approx(0)


@pytest.mark.parametrize(("shape", "lifts"), [("untreated-only", [2, 2, 1]), ("head-start", [1, 1.5, 0])])
def test_a_spillover_by_own_arm_by_hand(shape, lifts):
    graph = MemoryGraph(symmetric(np.arange(2), np.arange(1, 3), 3), np.arange(3), np.zeros(3))
    assert Planted(2, 1, shape=shape).lift(graph, np.array([1, 1, 0])) == approx(lifts)


@pytest.mark.parametrize("shape", get_args(PlantedShape))
def test_each_shape_knows_its_lift_at_launch(shape):
    graph, planted = (
        MemoryGraph(symmetric(*np.eye(2, dtype=int), 2), np.arange(2), np.zeros(2)),
        Planted(3, 1, "own", shape),
    )
    assert planted.lift(graph, np.ones(2)) == approx(planted.at_launch)


def judged(name, noise, bias, coverage):
    found = Judgement(noise, 3 * noise, dict.fromkeys(SHAPES, bias), dict.fromkeys(SHAPES, coverage))
    return JudgedDesign(name, {"clusters": 1, "draws": 100}, {"y": found})


def test_fine_clusters_pay_for_their_bias_and_the_advice_is_plain():
    coarse, fine, finest = (
        judged("coarse", 0.2, 0, 0.95),
        judged("fine", 0.1, 0.1, 0.93),
        judged("finest", 0.04, 0.5, 0.6),
    )
    every = [coarse, fine, finest]
    assert min(every, key=standing) is fine
    assert min([*every, judged("current", 0.105, 0.1, 0.93)], key=standing).name == "current"
    assert "No design here can find the 5.0%" in advice(fine, finest, every, 0.05)[1]
    assert "its intervals cover only" in advice(fine, finest, every, None)[-1]
    assert "would do as well" in advice(fine, judged("by unit", 0.05, 0.1, 0.9), every, None)[-1]


def cell_of(errors, down, up):
    margins = np.broadcast_to([down, up], (len(errors), 1, 3, 2))
    return StudyCell(0.0, len(errors), None, np.array(errors, float)[:, None], margins, np.ones(len(errors)))


def test_coverage_follows_the_planted_draws_own_lopsided_intervals():
    """The effect doubles each error and takes 4 from it, which gives -6, -2, -8, 0 and -10."""
    quiet = cell_of([-1, 1, -2, 2, -3], 3, 3)
    response = Response.of(quiet, cell_of([-6, -2], 3, 9))
    assert (response.bias, response.spread, list(response.widening)) == (-4, 2, [1, 3])
    assert response.coverage(quiet) == 4 / 5
    assert Response.of(quiet, cell_of([-6, -2], 9, 3)).coverage(quiet) == 2 / 5


def history_of(lab, graph, y):
    config = load_config(lab.config | {"network": {"estimators": ["dim"]}})
    return History(config, graph, [{"y0": y}], {})


def test_a_zero_sum_bias_is_a_share_of_the_direct_effect(base_lab):
    """Pairs of friends, each in a cluster of its own, so a plain difference sees the direct effect, less the part
    that comes back: e = (s + (z + e) / 2) / 2, so e = (2 s + z) / 3. A launch changes nothing."""
    graph = MemoryGraph(symmetric(np.arange(0, 4000, 2), np.arange(1, 4000, 2), 4000), np.arange(4000), np.zeros(4000))
    y = np.random.default_rng(0).normal(10, 1, 4000)
    found = judge("pairs", history_of(base_lab, graph, y), (0.5, 0.5), range(40), 0).metrics["y"]
    assert found.biases["zero-sum"] == approx(2 / 3, abs=0.04)
    assert found.biases["line"] == approx(-0.6, abs=0.04)
    assert found.noise == approx(0.1 * (4 / 4000) ** 0.5, rel=0.05)


def test_the_winner_is_reported_on_other_days_and_losers_get_few_draws(base_lab):
    class Given(list):
        caveats = ()

    graph = ring_of_villages(60, 10)
    luck = np.random.default_rng(0).normal(size=graph.size)

    def candidate(name, choosing, reporting):
        return Candidate(name, *(history_of(base_lab, graph, 10 + spread * luck) for spread in (choosing, reporting)))

    given = Given(candidate(str(spread), spread, 2) for spread in (8, 0.5, 4, 1))
    given.by_unit = candidate("by unit", 1, 1)
    found = select(given, (0.5, 0.5), 50, 0)
    assert {each.name: each.about["draws"] for each in found.clusterings} == {"8": 10, "0.5": 50, "4": 15, "1": 15}
    assert found.winner is given[1]
    assert found.best.noise == approx(2 * found.by_unit.noise, rel=0.05)


def with_history(lab):
    graph = ring_of_villages(60, 15)
    y = np.random.default_rng(0).poisson(graph.degree + 1)
    put_in_lab(lab, graph).estimators("dim amii_reg").config["tables"]["clusters"] = "chosen.parquet"
    return lab.table("outcomes", [(unit, "2026-02-28", value) for unit, value in enumerate(y.tolist())])


@pytest.mark.slow
def test_design_writes_the_clusters_that_it_recommends(lab):
    assert "no rows before start_date" in lab.run("design").refusal
    run = with_history(lab).run("design", "--reps", 10, "--write", "--effect", 0.001)
    best, by_unit = one(run.rows, recommended=True), one(run.rows, design="by unit")
    assert len(run.rows) == 8 and "No design here can find the 0.1%" in run.err
    assert abs(best["bias_line"]) < 0.05 and by_unit["bias_two-hops"] < best["bias_two-hops"] < 0.02
    assert len(set(pq.read_table(lab.folder / "chosen.parquet")["cluster_id"].to_pylist())) == best["clusters"]
    assert "screening 6 of 6" in run.err and "One day cannot show" in run.err
    assert "recommended" in (lab.folder / "config.design.svg").read_text()
    assert "--force" in lab.run("design", "--write").refusal


@pytest.mark.slow
def test_a_large_graph_is_clustered_in_spark_and_judged_on_a_sample(lab, monkeypatch):
    need(jars.present(*jars.GRAPHFRAMES), "the GraphFrames jars; run scripts/fetch-jars")
    monkeypatch.setattr("netab_spark.studies.candidates.GRAINS", ((10, 60),))
    with_history(lab).config["tables"]["clusters"] = "clusters.csv"
    run = lab.run("design", "--reps", 10, "--sample", 0.8, "--local-edges", 1000)
    assert "by the distributed method" in run.err and "drawing on a sample" in run.err
    assert [row["design"] for row in run.rows] == ["current", "--resolution 10 --max-size 15", "by unit"]
    assert run.rows[0]["clusters"] == 60 and all(0 < row["noise"] < 0.2 for row in run.rows)
