import numpy as np
import pytest
from pytest import approx
from scipy import stats

from netab_spark.aggregate.draw import Draw, Outcome, make_design
from netab_spark.config.load import load_config
from netab_spark.config.metrics import Guardrail, Metric
from netab_spark.inference.compare import make_plan
from netab_spark.inference.quantile_intervals import UpperBound
from netab_spark.inference.registry import load_estimators
from netab_spark.inference.threshold_grid import Distribution, ThresholdGrid
from netab_spark.inference.unit import describe_unit
from netab_spark.inference.verdicts import Claim, verdicts
from netab_spark.studies.history import History
from netab_spark.studies.planning import redraw
from netab_spark.studies.planted import Planted
from tests.support.worlds import HALVES, ring_of_villages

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
    thresholds = ThresholdGrid(0.5, [small, large]).thresholds
    assert thresholds.tolist() == ThresholdGrid(0.5, [large, small]).thresholds.tolist()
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


def compared(units, control, treated, quantile, estimator="dim"):
    """Odd clusters are treated. Each row has a value for either arm."""
    draw = Draw(GRAPH, make_design(GRAPH, HALVES), np.arange(60) % 2)
    level = draw.level[units]
    values = np.where(level, treated, control) * 1.0
    grid = ThresholdGrid(quantile, [Distribution.of(values[level == arm]) for arm in (0, 1)])
    plan = make_plan(load_estimators([estimator])[estimator], describe_unit(draw.design, has_pre=False))
    return draw.compare(plan, draw.quantile(grid, list(map(Outcome, grid.count(units, values, GRAPH.size)))))[0]


def verdict(found, alpha=0.002, direction="lower", **margins):
    metric = Metric(column="y", direction=direction, guardrail=Guardrail(**margins) if margins else None)
    return verdicts([Claim(metric, found.contrast, found.control_mean)], alpha, "none")[0]


ROWS = np.arange(6000) % GRAPH.size
RANKS = (np.random.default_rng(0).permutation(6000) + 0.5) / 6000


def test_a_lump_lends_a_threshold_to_the_value_below_it():
    timeouts = Distribution(np.array([1.0, 2, 3, 30]), np.array([1, 1, 1, 97]))
    assert ThresholdGrid(0.9, [timeouts]).thresholds.tolist() == [3] + [30] * 12


@pytest.mark.parametrize("estimator", ["dim", "amii_reg"])
@pytest.mark.parametrize(
    "values",
    [np.where(RANKS < 0.98, 0, 900 * RANKS), 0 * RANKS, np.where(RANKS < 0.7, 900 * RANKS, 30_000)],
    ids=["98% are 0", "all are 0", "30% time out"],
)
def test_a_quantile_that_is_surely_one_value_is_safe_and_holds_nothing_back(values, estimator):
    found = compared(ROWS, values, values, 0.9, estimator)
    assert found.arm_mean == found.control_mean == np.quantile(values, 0.9)
    assert (found.contrast.interval(0.002), found.contrast.p_value) == ((0, 0), 1)
    assert verdict(found, absolute_margin=50) == verdict(found, margin=0.01) == "safe"
    assert verdict(found) == "inconclusive"


def test_an_interval_reaches_the_next_value_when_a_lump_ends_within_the_noise():
    found = compared(ROWS, np.where(RANKS < 0.98, 0, 100), np.where(RANKS < 0.91, 0, 100), 0.9)
    assert (found.effect, found.contrast.interval(0.002)) == (0, (0, 100))
    assert verdict(found, absolute_margin=50) == "inconclusive"
    assert verdict(found, absolute_margin=101) == verdict(found, direction="higher", margin=0.01) == "safe"


@pytest.mark.parametrize("zeros", [0.98, 1])
def test_one_arm_on_a_lump_leaves_the_noise_of_the_other(zeros):
    lumpy, smooth = np.where(zeros > RANKS, 0, 500), 1000 * RANKS
    found = compared(ROWS, lumpy, smooth, 0.9)
    low, high = found.contrast.interval(0.05)
    assert low < 900 < high and high - low == approx(1000 * 2 * 1.96 * (0.09 / 3000) ** 0.5, rel=0.6)
    assert verdict(found, absolute_margin=50) == "worse"
    assert verdict(compared(ROWS, smooth, lumpy, 0.9)) == "better"


@pytest.mark.parametrize("size", [60, 368, 1000])
@pytest.mark.parametrize("alpha", [0.05, 0.001])
def test_a_bound_is_the_binomial_order_statistic(size, alpha):
    ranks = np.arange(1.0, size + 1)
    exact = stats.binom.ppf(1 - alpha / 2, size, 0.99) + 1
    bound = UpperBound.of(ranks, ranks / size, 0.99, size).at(stats.norm.isf(alpha / 2))
    assert bound == (exact if exact <= size else np.inf)


@pytest.mark.parametrize(
    ("units", "quantile"),
    [(ROWS[:1200:10], 0.99), (ROWS[:1200:10], 0.01), (ROWS // 60 * 60, 0.99), (ROWS % 160, 0.99)],
    ids=["60 rows", "the low tail", "10 units", "4 clusters"],
)
def test_too_few_values_leave_the_interval_open_and_are_never_safe(units, quantile):
    values = 100 + RANKS[: len(units)]
    found = compared(units, values, values, quantile)
    assert found.contrast.interval(0.05) == (-np.inf, np.inf) and found.contrast.relative_interval(0.05) is None
    assert "run for longer" in found.contrast.why_open(0.05)
    assert verdict(found, 0.05, margin=0.9, absolute_margin=1e9) == "inconclusive"
    assert verdict(found, 0.05, "higher") == "withheld"
    outwards = 0.5 if quantile > 0.5 else 2
    assert verdict(compared(units, values, values * outwards, quantile), 0.05) == "withheld"
    assert compared(units, values, values, 0.5).contrast.why_open(0.5) is None


def test_values_that_bound_a_quantile_at_one_alpha_may_not_at_the_verdicts():
    # 0.99 ** 600 is 0.0024.
    found = compared(ROWS[:1200], 100 + RANKS[:1200], 100 + RANKS[:1200], 0.99)
    assert (verdict(found, 0.1, margin=0.2), verdict(found, 0.002, margin=0.2)) == ("safe", "inconclusive")


def test_the_p_value_is_the_alpha_at_which_the_interval_reaches_zero():
    contrast = compared(ROWS, 1 / RANKS, 1.3 / RANKS, 0.9).contrast
    assert 0 < contrast.p_value < 0.2
    assert contrast.interval(contrast.p_value * 0.99)[0] <= 0 < contrast.interval(contrast.p_value * 1.01)[0]


def test_values_from_one_cluster_give_no_interval():
    found = compared(ROWS % 40, RANKS, RANKS, 0.5)
    assert found.contrast is None and "has values in only one cluster" in found.reason
