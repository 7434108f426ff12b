import numpy as np
import pytest
from pytest import approx

from netab_spark.aggregate.draw import Draw, make_design
from netab_spark.inference.compare import make_plan
from netab_spark.inference.registry import load_estimators
from netab_spark.inference.unit import describe_unit
from netab_spark.studies.models import OutcomeModel
from netab_spark.studies.simulate import simulate
from tests.support.lab import DAY, netab, one
from tests.support.worlds import HALVES, put_in_lab, ring_of_villages, score_in_memory

ALL = "dim dim_reg ht hajek cae mii gnn amii amii_cal amii_reg"


def test_the_outcome_model_is_the_papers_formula():
    graph = ring_of_villages(4, 9)
    a = graph.adjacency.toarray()
    degree = a.sum(axis=1)
    walk = a / degree[:, None]
    b = (walk + 0.7 * walk @ walk) * (1 - np.eye(len(a)))
    c = np.array([len({graph.cluster[i], *graph.cluster[row > 0]}) for i, row in enumerate(a)])
    z = graph.cluster % 2 * 1.0
    directs = {"paper": (degree / degree.mean() + c / c.mean()) / 2, "one-covariate": c / c.mean(), "no-covariates": 0}
    for name, extra in directs.items():
        assert OutcomeModel(graph, name, 0.7).expected(z) == approx(z + b @ z + extra * z)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("clusters", "size", "arms"),
    [(30, 20, HALVES), (600, 6, {"control": 0.4, "red": 0.3, "blue": 0.2})],
    ids=["two arms", "grouped"],
)
def test_a_simulated_draw_and_the_spark_scorecard_agree(lab, clusters, size, arms):
    graph, rng = ring_of_villages(clusters, size), np.random.default_rng(1)
    design = make_design(graph, arms, hops=2, covariates=1)
    pre, age, f = (rng.normal(size=graph.size), rng.gamma(3, size=graph.size), rng.normal(size=(graph.size, len(arms))))
    draw = Draw.random(graph, design, rng, {"x_0": (age - age.mean()) / age.std()})
    y = OutcomeModel(graph, "paper", 1).sample((draw.level == 1) * 1.0, rng) + pre + age

    put_in_lab(lab, graph, draw.level[::size], arms=list(arms)).estimators(ALL)
    lab.table(
        "outcomes",
        [(u, day, value) for day, values in (("2026-02-28", pre), (DAY, y)) for u, value in enumerate(values.tolist())],
    )
    lab.table("covariates", enumerate(age.tolist()), "unit_id,age")
    lab.table(
        "predictions",
        [
            (u, "y", arm, value)
            for arm, values in zip(arms, f.T.tolist(), strict=True)
            for u, value in enumerate(values)
        ],
    )
    lab.config["arms"] = arms
    lab.config["network"] |= {"hops": 2, "pre_days": 1}
    rows = lab.score().rows

    for name in ALL.split():
        for arm, expected in zip(list(arms)[1:], score_in_memory(draw, name, y, predictions=f, pre=pre), strict=True):
            row = one(rows, estimator=name, arm=arm)
            assert row["effect"] == approx(expected.effect, rel=1e-6)
            assert row["std_error"] == (expected.contrast and approx(expected.contrast.std_error, rel=1e-5))
            assert row["arm_clusters"] == expected.arm_count.clusters


@pytest.mark.parametrize("arms", [HALVES, {"control": 0.3, "red": 0.3, "blue": 0.2}])
def test_amii_reg_recovers_a_noiseless_effect_that_mii_misses(arms):
    graph = ring_of_villages(200)
    draw = Draw.random(graph, make_design(graph, arms, hops=2), np.random.default_rng(0))

    def outcome(z):
        share = graph.neighbour_mean(z)
        return 1000 + graph.degree * (1 + z / 2) + 2 * share + graph.neighbour_mean(share)

    truth = (outcome(np.ones(graph.size)) - outcome(np.zeros(graph.size))).mean()
    y = outcome((draw.level == 1) * 1.0)
    assert score_in_memory(draw, "amii_reg", y)[0].effect == approx(truth, rel=0.005)
    assert score_in_memory(draw, "mii", y)[0].effect < 0.9 * truth


def test_amii_reg_uses_the_pre_experiment_value_to_cut_noise():
    graph, rng = ring_of_villages(), np.random.default_rng(0)
    draw = Draw.random(graph, make_design(graph, HALVES), rng)
    pre = 10 * rng.normal(size=graph.size)
    y = pre + (draw.level == 1) + rng.normal(size=graph.size)
    plain, adjusted = (score_in_memory(draw, "amii_reg", y, **more)[0].contrast for more in ({}, {"pre": pre}))
    assert adjusted.std_error < plain.std_error / 4
    assert abs(adjusted.effect - 1) < 3 * adjusted.std_error


@pytest.mark.parametrize(("arms", "fits"), [(11, True), (12, False)])
def test_amii_reg_declines_a_regression_that_the_driver_could_not_hold(arms, fits):
    design = make_design(ring_of_villages(), {f"arm{n}": 1 / arms for n in range(arms)})
    plan = make_plan(load_estimators(["amii_reg"])["amii_reg"], describe_unit(design, has_pre=False))
    assert plan.failure == (
        None if fits else "the regression would have over 300 columns; use fewer arms or covariates"
    )


def test_intervals_cover_where_the_estimator_is_unbiased():
    graph = ring_of_villages()
    rows = simulate(
        graph, load_estimators(["mii", "dim"]), OutcomeModel(graph, "no-covariates"), shares=[0.3], reps=300
    )
    mii, dim = (one(rows, estimator=name, estimand="gate") for name in ("mii", "dim"))
    assert 0.91 <= mii["coverage"] <= 0.99
    assert abs(mii["bias"]) < 3 * mii["std"] / mii["reps"] ** 0.5
    assert mii["mse"] == approx(mii["bias"] ** 2 + mii["std"] ** 2)
    assert dim["bias"] == approx(graph.inside.mean() - 1, abs=0.03)


def test_the_command_reads_tables_and_is_seeded(lab):
    graph = ring_of_villages(12, 10)
    put_in_lab(lab, graph)
    files = ("--edges", lab.folder / "edges.csv", "--clusters", lab.folder / "clusters.csv")
    arguments = ("simulate", *files, "--p", 0.3, 0.5, "--r2", 1, "--reps", 5, "--estimators", "mii", "amii_reg")
    rows = netab(*arguments).rows
    assert list(rows[0]) == ["estimator", "p", "estimand", "bias", "std", "mse", "coverage", "reps"]
    assert len(rows) == 8
    assert netab(*arguments).rows == rows != netab(*arguments, "--seed", 1).rows
    assert "Did you mean 'paper'" in netab(*arguments, "--model", "papr").refusal
