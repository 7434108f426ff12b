"""`amii`'s interval, `amii_cal`, and the checks of predictions."""

import numpy as np
import pytest
from pytest import approx

from netab_spark.aggregate.draw import Draw, Outcome, make_design
from netab_spark.checks.prediction_quality import PredictionChecks, leaked
from netab_spark.inference.unit import describe_unit
from tests.support.frames import analyze, of_graph
from tests.support.lab import one
from tests.support.worlds import HALVES, ring_of_villages, score_in_memory

GRAPH = ring_of_villages(80)
BOUNDARY = ~GRAPH.interior * 1.0
TRAIT = np.random.default_rng(9).normal(size=GRAPH.size)


def experiment(seed, effect=0.0, arms=HALVES):
    """A third of the effect is a unit's own, and the rest comes through its friends."""
    rng = np.random.default_rng(seed)
    draw = Draw.random(GRAPH, make_design(GRAPH, arms), rng)
    z = (draw.level == 1) * 1.0
    return draw, 10 + effect * (z + 2 * GRAPH.neighbour_mean(z)) / 3 + rng.normal(size=GRAPH.size)


def predicting(effect, level=10.0):
    return np.column_stack([level + np.zeros(GRAPH.size), level + effect + np.zeros(GRAPH.size)])


def test_amii_covers_when_the_model_invents_an_effect_on_the_boundary():
    for seed in range(5):
        draw, y = experiment(seed)
        amii, calibrated = (
            score_in_memory(draw, name, y, predictions=predicting(3 * BOUNDARY))[0].contrast
            for name in ("amii", "amii_cal")
        )
        assert amii.effect == approx(3 * BOUNDARY.mean(), abs=0.2)
        assert amii.std_error == approx(np.hypot(amii.effect - calibrated.effect, calibrated.std_error), rel=0.02)
        assert amii.std_error > calibrated.std_error
        assert min(amii.p_value, calibrated.p_value) > 0.01
        low, high = amii.relative_interval(0.05)
        assert low < 0 < high


def test_amii_keeps_its_estimate_but_has_no_interval_where_it_cannot_be_checked():
    draw, y = experiment(0, arms={f"arm{n}": 1 / 16 for n in range(16)})
    found = score_in_memory(draw, "amii", y, predictions=np.zeros((GRAPH.size, 16)))[0]
    assert found.effect == approx(score_in_memory(draw, "mii", y)[0].effect)
    assert found.contrast is None and "cannot be checked on boundary units" in found.reason


@pytest.mark.parametrize(
    ("effect", "predictions", "low", "high"),
    [
        (3 * TRAIT**2, predicting(3 * TRAIT**2), 0, 0.6),
        (1.0, predicting(TRAIT, level=TRAIT**2), 0.85, 1.2),
        (1.0, predicting(-1.0), 0.85, 1.2),
    ],
    ids=["right", "noise", "wrong sign"],
)
def test_good_predictions_narrow_amii_cal_and_bad_ones_do_no_harm(effect, predictions, low, high):
    draw, y = experiment(0, effect)
    plain, calibrated = (
        score_in_memory(draw, name, y, predictions=predictions)[0].contrast for name in ("amii_reg", "amii_cal")
    )
    assert low < calibrated.std_error / plain.std_error < high
    assert abs(calibrated.effect - np.mean(effect)) < 3 * calibrated.std_error


def test_a_cross_fitted_mean_does_not_narrow_amii_cal():
    draw, y = experiment(0)
    y = y + np.random.default_rng(1).normal(size=GRAPH.clusters)[GRAPH.cluster]
    fold = GRAPH.cluster % 5
    level = np.array([y[fold != each].mean() for each in range(5)])[fold]
    plain, calibrated = (
        score_in_memory(draw, name, y, predictions=predicting(level / 2, level))[0].contrast
        for name in ("amii_reg", "amii_cal")
    )
    assert (calibrated.effect, calibrated.std_error) == approx((plain.effect, plain.std_error), rel=1e-4)


def checked(draw, y, predictions):
    checks = PredictionChecks(describe_unit(draw.design, has_pre=False), draw.design.arms)
    return {row.check: row for row in checks.run("y", draw.source(Outcome(y, predictions=predictions)), draw.counts)}


@pytest.mark.parametrize(
    ("predicted", "says"),
    [(1 + TRAIT, "does not contradict"), (3 + TRAIT, "below the prediction"), (1 - TRAIT, "times those predicted")],
)
def test_a_check_says_how_the_experiment_contradicts_the_predicted_effect(predicted, says):
    found = checked(*experiment(0, 1 + TRAIT), predicting(predicted))
    assert says in found["prediction_effect"].detail
    assert found["prediction_effect"].status == ("pass" if "not" in says else "warn")
    assert found["prediction_leak"].status == "pass"


@pytest.mark.parametrize(
    ("noise", "status", "withheld"), [(0, "warn", {"y"}), (0.15, "warn", set()), (1, "pass", set())]
)
def test_predictions_that_know_a_units_noise_were_not_cross_fitted(noise, status, withheld):
    draw, y = experiment(0)
    row = checked(draw, y, predicting(0, level=(y + noise * TRAIT) / 2))["prediction_leak"]
    assert (row.status, leaked([row])) == (status, withheld)
    assert row.value == approx(1 / (1 + noise**2), abs=0.04)


def test_predictions_that_know_a_units_arm_were_not_cross_fitted():
    draw, y = experiment(0, 2.0)
    row = checked(draw, y, predicting(0, level=y + 3 * TRAIT))["prediction_leak"]
    assert row.value < 0.5 and leaked([row]) == {"y"}


def test_leaked_predictions_give_no_verdict():
    draw, y = experiment(0, 1.0)
    rows = analyze(*of_graph(GRAPH, draw.cluster_level, y=y, f_y_control=y, f_y_treatment=y), "mii amii amii_cal").rows
    assert one(rows, is_primary=True)["estimator"] == "amii_cal"
    assert one(rows, is_primary=True)["verdict"] == "withheld"
    assert ["not cross-fitted" in (row["reason"] or "") for row in rows] == [False, True, True]
