import numpy as np
import pytest
from pytest import approx

from netab_spark.config.load import load_config
from netab_spark.inference.quantiles import Distribution, Ladder
from netab_spark.studies.history import History
from netab_spark.studies.planning import redraw
from netab_spark.studies.planted import Planted
from tests.support.worlds import ring_of_villages

GRAPH = ring_of_villages(60, 20)


def study(base_lab, estimators, values, planted, reps):
    overrides = ["metrics.y={column: y, quantile: 0.9}", f"network.estimators=[{estimators}]"]
    look = {"units0": np.arange(len(values)) % GRAPH.size, "values0": values}
    history = History(load_config(base_lab.config, overrides=overrides), GRAPH, [look], {})
    cells = redraw(history, [0.5], reps, 0, daily=False, planted=planted).cells
    return {estimator: cell for (_, estimator, _), cell in cells.items()}


def latencies():
    rng = np.random.default_rng(0)
    return 100 * rng.lognormal(np.tile(rng.normal(0, 0.1, 60)[GRAPH.cluster], 8), 0.5)


def test_thresholds_weigh_the_arms_alike_whatever_their_sizes_and_order():
    small, large = Distribution(np.arange(1.0, 11), np.ones(10)), Distribution(np.arange(11.0, 21), np.full(10, 99))
    thresholds = Ladder(0.5, [small, large]).thresholds
    assert thresholds.tolist() == Ladder(0.5, [large, small]).thresholds.tolist()
    assert (thresholds[0], thresholds[6], thresholds[-1]) == (1, 10, 20)


@pytest.mark.parametrize("step", [1e-9, 25])
def test_intervals_hold_and_are_not_idle_on_smooth_values_and_on_lumps(base_lab, step):
    found = study(base_lab, "dim", np.ceil(latencies() / step) * step, Planted(), 150)["dim"].accuracy()
    assert found["coverage"] >= 0.92 and found["interval_rate"] == 1
    assert found["median_width"] < (5 * found["rmse"] if step < 1 else 3.5 * step)


def test_a_shift_that_comes_through_friends_is_found_only_by_allowing_for_them(base_lab):
    cells = study(base_lab, "dim, amii_reg", latencies(), Planted(0, 0.5), 12)
    truth = 0.5 * np.quantile(latencies(), 0.9)
    assert cells["dim"].truth == approx(truth, rel=0.02)
    assert cells["dim"].accuracy()["bias"] < -0.1 * truth and abs(cells["amii_reg"].accuracy()["bias"]) < 0.06 * truth
