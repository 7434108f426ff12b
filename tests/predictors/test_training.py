from collections import Counter

import numpy as np
import pytest
from pytest import approx

from netab_spark.config.load import load_config
from netab_spark.config.model import Training
from netab_spark.extras import has_extra
from netab_spark.graph.edges import PLAIN
from netab_spark.predictors import propagation
from netab_spark.predictors.training_data import ARCHITECTURES, propagate
from netab_spark.scorecard.jobs import open_experiment
from tests.support.lab import ASSIGNMENTS, CLUSTERS, DAY, OUTCOMES, one
from tests.support.needs import need, slow
from tests.support.worlds import put_in_lab, ring_of_villages

NEXT = "2026-03-02"


@pytest.fixture(autouse=True)
def _torch():
    need(has_extra("gnn"), "the gnn extra")


@pytest.mark.parametrize("model", ["paper", "paper-relu"])
def test_propagating_once_equals_stock_chebyshev_layers(model):
    import torch

    from netab_spark.predictors.networks import NETWORKS, ChebyshevNetwork

    graph, rng = ring_of_villages(4, 9), np.random.default_rng(0)
    raw = rng.normal(size=(2, graph.size))
    x = torch.from_numpy(
        ChebyshevNetwork.inputs(propagate(graph, [np.ones(graph.size), *raw], ARCHITECTURES[model]), 2)
    ).float()
    network = NETWORKS[model](x, x[:, 0])
    stock = torch.from_numpy(raw.T).float()
    for layer in network.layers:
        torch.nn.init.normal_(layer.bias)
        stock = stock.relu() if model == "paper-relu" and layer is not network.layers[0] else stock
        stock = layer(stock, torch.from_numpy(np.array(graph.adjacency.nonzero())).long())
    assert len(network.layers) == 3
    assert network(x).tolist() == approx(stock.squeeze().tolist(), abs=1e-4)


def test_a_units_prediction_never_sees_its_own_clusters_outcomes():
    from netab_spark.predictors.fit import memory_predictor

    graph, rng = ring_of_villages(20), np.random.default_rng(0)
    level, y, own = graph.cluster % 2, rng.normal(size=graph.size), graph.cluster == 3
    predict = memory_predictor(graph, Training())
    first = predict(level, y, 0)
    assert (predict(level, y, 0) == first).all()
    y[own] = y[own][::-1]
    second = predict(level, y, 0)
    assert second[own] == approx(first[own], abs=1e-5)
    assert second[~own] != approx(first[~own], abs=1e-3)


@pytest.mark.parametrize("model", ["default", *slow("paper")])
def test_spark_propagates_as_numpy_does(lab, model):
    graph, architecture = ring_of_villages(6, 9), ARCHITECTURES[model]
    put_in_lab(lab, graph, np.arange(6) % 2)
    with open_experiment(load_config(lab.path)) as experiment:
        units = propagation.with_channels(experiment.everyone, 2, ["double(degree)"])
        rows = propagation.propagate(
            units, experiment.tables["edges"], PLAIN, 3, architecture, experiment.store
        ).collect()
    degree = (graph.degree - graph.degree.mean()) / graph.degree.std()
    expected = propagate(graph, [np.ones(graph.size), graph.cluster % 2, degree], architecture)
    for row in rows:
        hops = [[row[f"h{hop}_{j}"] for j in range(3)] for hop in range(architecture.rounds + 1)]
        assert np.array(hops) == approx(expected[int(row.unit_id)])


@pytest.mark.slow
def test_the_daily_job_trains_on_a_sample_and_predicts_everyone(lab, spark):
    graph, rng = ring_of_villages(60), np.random.default_rng(0)
    z, age = graph.cluster % 2 * 1.0, rng.normal(size=graph.size) + 2 * ~graph.interior
    y = 5 + z * age + graph.neighbour_mean(z) + 0.2 * rng.normal(size=graph.size)
    put_in_lab(lab, graph, np.arange(60) % 2, y).table("covariates", enumerate(age.tolist()), "unit_id,age")
    lab.config["tables"]["predictions"] = "predictions"
    lab.config["network"]["train"] = {"enabled": True, "max_units": 900}
    lab.config["allow_empty_days"] = True
    rows = lab.estimators("mii amii").score().rows
    assert one(rows, estimator="amii")["effect"] == approx(age.mean() + 1, abs=0.1)
    assert one(rows, estimator="mii")["effect"] < age.mean() + 0.5

    (summary,) = lab.run("train", "--date", NEXT, "--model", "paper", "--train-on", "boundary").rows
    assert 200 < summary["trained_on"] < 400
    exported = spark.read.parquet(str(lab.folder / "predictions")).groupBy("date", "model").count().collect()
    assert sorted((str(date), model, n) for date, model, n in exported) == [
        (DAY, "netab-sign-1-seed0", 3600),
        (NEXT, "netab-cheb-1-boundary-seed0", 3600),
    ]


@pytest.mark.slow
@pytest.mark.parametrize("target", ["predictions.csv", {"table": "trained"}], ids=["file", "catalog"])
def test_every_unit_gets_a_prediction_in_a_graph_with_no_edges(lab, spark, target):
    lab.table("edges", []).table("clusters", [*CLUSTERS, ("y1", "y"), ("z1", "z")])
    lab.table("assignments", [*ASSIGNMENTS, ("y", "control")]).table("outcomes", [*OUTCOMES, ("a1", NEXT, 1)])
    lab.config["tables"]["predictions"] = target
    for date in (DAY, NEXT, DAY):
        assert lab.run("train", "--date", date).rows
    written = spark.table("trained") if "table" in target else spark.read.csv(str(lab.folder / target), header=True)
    assert Counter(str(row.date) for row in written.collect()) == {DAY: 28, NEXT: 28}
    assert one(lab.estimators("amii").score().rows)["status"] == "ok"


@pytest.mark.slow
def test_someone_elses_predictions_are_not_replaced(lab):
    lab.table("predictions", [("a1", "y", "control", 1)])
    assert "--force" in lab.run("train", "--date", DAY).refusal
    assert "at least 5 clusters" in lab.run("train", "--date", DAY, "--force").refusal
    assert (lab.folder / "predictions.csv").read_text().count("\n") == 2


@pytest.mark.slow
def test_an_aa_study_trains_in_each_draw(lab):
    graph, rng = ring_of_villages(30, 10), np.random.default_rng(0)
    age = rng.normal(size=graph.size)
    y = 10 + 5 * age + rng.normal(size=graph.size)
    put_in_lab(lab, graph).table("outcomes", [(u, "2026-02-28", value) for u, value in enumerate(y.tolist())])
    lab.table("covariates", enumerate(age.tolist()), "unit_id,age").estimators("mii amii amii_cal")
    lab.config["network"]["train"] = {"enabled": True}
    mii, amii, calibrated = lab.run("aa", "--p", 0.5, "--reps", 8).rows
    assert amii["reps"] == calibrated["reps"] == 8
    assert amii["rmse"] < mii["rmse"] / 2
