"""The interval allows for the shape of the spillover."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from netab_spark.aggregate.draw import Draw, Outcome, make_design
from netab_spark.graph.memory import MemoryGraph, symmetric
from netab_spark.inference.compare import make_plan
from netab_spark.inference.exposures import probes
from netab_spark.inference.intervals import Noise
from netab_spark.inference.mixture import Mixture
from netab_spark.inference.registry import load_estimators
from netab_spark.inference.shapes import SHAPES
from netab_spark.inference.terms import Products
from netab_spark.inference.threshold_grid import Distribution, ThresholdGrid
from netab_spark.inference.unit import describe_unit
from netab_spark.inference.weighing import Weighed
from netab_spark.report.charts import against_share
from netab_spark.report.sentences import shape
from netab_spark.scorecard.cells import make_row
from netab_spark.studies.planted import Planted
from tests.support.worlds import HALVES, ring_of_villages, score_in_memory, score_parts, strangers

VILLAGES = ring_of_villages(200, 20)
GRAPHS = {"amii_reg": VILLAGES, "exposure_reg": replace(VILLAGES, cluster=np.arange(VILLAGES.size))}
AT_RANDOM = strangers(20_000)
KINDS = {"line": "line", "threshold": "threshold", "saturating": "curve", "two-hops": "contagion"}
KINDS |= {"contagion": "contagion", "zero-sum": "contagion"}


def experiment(estimator, seed, planted, noise, arms=HALVES):
    """The effect is in the first arm after the control."""
    rng, graph = np.random.default_rng(seed), GRAPHS[estimator]
    draw = Draw.random(graph, make_design(graph, arms), rng)
    y = 10 + planted.lift(graph, (draw.cluster_level == 1) * 1.0) + rng.normal(0, noise, graph.size)
    return draw, y, planted.lift(graph, np.ones(graph.clusters)).mean()


def test_every_probe_has_a_mean_of_zero_for_every_unit_whatever_another_arm_does():
    """Over all 81 draws of four clusters. Unit 0 has two friends in one cluster, and one in its own."""
    ties = symmetric(np.array([0, 0, 0, 0, 0, 2, 4]), np.array([1, 2, 3, 4, 5, 4, 5]), 6)
    graph, chances = MemoryGraph(ties, np.array([0, 0, 1, 1, 2, 3]), np.zeros(6)), np.array([0.5, 0.2, 0.3])
    design = make_design(graph, dict(zip("abc", chances, strict=True)))
    block = Products(probes(describe_unit(design, has_pre=False), 1), [describe_unit(design, has_pre=False).y])
    means, with_other, squares = np.zeros((3, 6))
    for levels in map(np.array, product(range(3), repeat=4)):
        found = Draw(graph, design, levels).source(Outcome(np.eye(6)[0]))(block).sum(axis=(0, 1, 3))
        weighted = chances[levels].prod() * found
        means += weighted
        squares += weighted * found
        with_other += weighted * (graph.treated_share(levels == 2)[0] > 0.5)
    assert [*means, *with_other] == approx(np.zeros(12), abs=1e-9) and squares.min() > 0.001


def mixture(weights, shifts, variances):
    """Of means of 12 and 10, each with these variances."""
    covariances = np.multiply.outer(variances, np.eye(2))[:, None]
    line = Noise(np.array([1.0, 0]), np.array([0, 1.0]), 1e9)
    parts = {"weights": np.array(weights), "shifts": np.array(shifts, float), "covariances": covariances}
    return Mixture(12, 10, (line,), **parts, dfs=np.array([1e9]), open_shapes=("line",))


def test_the_interval_is_the_mixtures_quantiles():
    found = mixture([0.7, 0.3], [[0, 0], [4, -1]], [0.5, 2])
    parts = [stats.Normal(mu=2, sigma=1), stats.Normal(mu=7, sigma=2)]
    expected = stats.Mixture(parts, weights=[0.7, 0.3])
    assert found.interval(0.05) == approx(expected.icdf([0.025, 0.975]))
    assert found.p_value == approx(2 * expected.cdf(0))
    assert found.mapped(1, -1).interval(0.05) == approx(-expected.icdf([0.975, 0.025]))


def test_the_lifts_of_one_shape_are_fiellers():
    z = stats.norm.isf(0.025)
    roots = np.roots([10**2 - z**2, -2 * 12 * 10, 12**2 - z**2])
    assert mixture([1], [[0, 0]], [1]).relative_interval(0.05) == approx(np.sort(roots) - 1)
    assert mixture([0.9, 0.1], [[0, 0], [0, -10]], [1, 1]).relative_interval(0.05) is None


@pytest.mark.parametrize("seed", range(20))
def test_the_p_value_both_intervals_and_a_margin_agree(seed):
    rng = np.random.default_rng(seed)
    found = mixture(rng.dirichlet(np.ones(3)), rng.normal(0, 1, (3, 2)), rng.uniform(0.1, 0.6, 3))
    for alpha in (0.3, 0.05, 0.001):
        (low, high), (least, most) = found.interval(alpha), found.relative_interval(alpha)
        assert low <= found.effect <= high and (found.p_value < alpha) == (low > 0) == (least > 0)
        assert found.with_control(1 + least, 0).interval(alpha)[0] == approx(0, abs=1e-8)
        assert found.with_control(1 + most, 0).interval(alpha)[1] == approx(0, abs=1e-8)


@pytest.mark.parametrize(("estimator", "planted"), product(GRAPHS, KINDS))
def test_quiet_data_show_the_shape_and_the_interval_holds(estimator, planted):
    effect = Planted(1, 1 if planted == "zero-sum" else 1.5, shape=planted)
    found = []
    for seed in range(4):
        draw, y, truth = experiment(estimator, seed, effect, 0.05)
        found.append(score_in_memory(draw, estimator, y)[0].contrast)
    assert all(each.holds(truth, 0.01) and KINDS[planted] in each.open_shapes for each in found)
    assert all(each.margin(0.05) < (1 if KINDS[planted] == "contagion" else 0.2) for each in found)
    assert sum(each.open_shapes == (KINDS[planted],) for each in found) >= 3


@pytest.mark.parametrize("estimator", GRAPHS)
def test_activity_that_is_only_taken_from_others_is_no_gain(estimator):
    gains = {"dim": 0, estimator: 0}
    for seed, name in product(range(20), gains):
        draw, y, _ = experiment(estimator, seed, Planted(1, 1, shape="zero-sum"), 0.5)
        gains[name] += score_in_memory(draw, name, y)[0].contrast.interval(0.05)[0] > 0
    assert gains["dim"] == 20 and gains[estimator] <= 1


@pytest.mark.parametrize(("estimator", "planted"), product(GRAPHS, ["threshold", "contagion"]))
def test_the_shape_in_one_arm_gives_another_no_effect(estimator, planted):
    arms = {"control": 0.3, "shaped": 0.3, "idle": 0.3}
    draw, y, truth = experiment(estimator, 0, Planted(1, 1.5, shape=planted), 0.1, arms)
    shaped, idle = score_in_memory(draw, estimator, y)
    assert shaped.contrast.holds(truth, 0.01) and idle.contrast.holds(0, 0.01) and idle.contrast.margin(0.05) < 0.6


@pytest.mark.parametrize(("estimator", "near_ceiling"), product(GRAPHS, [False, True]))
def test_a_ratio_has_its_own_shape_and_none_of_its_parts_common_noise(estimator, near_ceiling):
    draw, per_hundred, truth = experiment(estimator, 0, Planted(1, 1.5, shape="threshold"), 0.1)
    views = np.random.default_rng(1).gamma(4, 25, len(per_hundred))
    share = 1 - per_hundred / 100 if near_ceiling else per_hundred / 100
    (found,) = score_parts(draw, estimator, Outcome(share * views), Outcome(views))
    assert found.contrast.holds(truth / (-100 if near_ceiling else 100), 0.01) and found.contrast.margin(0.05) < 0.004
    assert "line" not in found.contrast.open_shapes


def test_clusters_with_no_friends_between_them_leave_no_doubt():
    units = np.arange(2000)
    graph = MemoryGraph(symmetric(units, units // 20 * 20 + (units + 1) % 20, 2000), units // 20, np.zeros(2000))
    rng = np.random.default_rng(0)
    draw = Draw.random(graph, make_design(graph, HALVES), rng)
    (found,) = score_in_memory(draw, "amii_reg", 10 + 2 * draw.level + rng.normal(size=2000))
    assert found.contrast.shape_share(0.05) < 0.01 and found.contrast.holds(2)


def test_the_row_and_the_sentence_say_what_the_data_showed():
    def row(planted, noise):
        draw, y, _ = experiment("exposure_reg", 0, planted, noise)
        return make_row(score_in_memory(draw, "exposure_reg", y)[0], 0.05, 1, []) | {"metric": "y", "arm": "b"}

    noisy, quiet = row(Planted(), 1), row(Planted(1, 1.5, shape="contagion"), 0.05)
    assert noisy["open_shapes"] == "line, contagion, threshold, curve" and 0.1 < noisy["shape_share"] < 0.5
    assert shape(noisy).startswith("For y under b, the data do not show how the effect spreads; doubt about that")
    assert shape(quiet) == (
        "For y under b, the data fit a spillover that is passed on by friends, and not one that grows evenly with "
        f"treated friends, has a threshold or curves; doubt about that makes up {quiet['shape_share']:.0%} of the "
        "interval."
    )
    assert quiet["shape_share"] > 0.8
    points, names = [[[0.5, 0.1, 0.01]]] * 2, {"control": "a"}
    assert "does not fit" in against_share(quiet | names, points).caption
    assert "does not fit" not in against_share(noisy | names, points).caption


@pytest.mark.parametrize("estimator", GRAPHS)
def test_a_control_that_is_all_zero_keeps_that_mean_under_any_shape(estimator):
    draw, y, truth = experiment(estimator, 0, Planted(1, 1.5, shape="threshold"), 0.1)
    (found,) = score_in_memory(draw, estimator, (y - 9) * draw.level)
    assert found.control_mean == 0 and found.contrast.holds(truth + 1, 0.01)


def test_doubt_between_the_two_models_is_not_taken_for_one_clusters_noise():
    draw, y, truth = experiment("amii_reg", 4, Planted(1, 1.5, shape="threshold"), 0.1)
    assert score_in_memory(draw, "amii_reg", y)[0].contrast.holds(truth)


def test_a_ratio_whose_denominator_moves_is_no_gain_when_a_launch_leaves_it_as_it_was():
    """From 5 / 10 to 6.5 / 13."""
    graph = GRAPHS["exposure_reg"]
    for seed in range(3):
        draw, top, _ = experiment("exposure_reg", seed, Planted(2.5, -1, shape="saturating"), 0.05)
        bottom = 10 + 3 * draw.level + np.random.default_rng(9).normal(0, 0.05, graph.size)
        (found,) = score_parts(draw, "exposure_reg", Outcome(top - 5), Outcome(bottom))
        assert found.contrast.holds(0, 0.01) and found.contrast.margin(0.05) < 0.01


def test_a_step_that_lifts_both_parts_of_a_ratio_alike_is_no_gain():
    """Revenue comes from one unit in twenty, so its line misses another share of the step than that of sessions."""
    rng, units, covered = np.random.default_rng(0), np.arange(12_000), 0
    near, far = units.repeat(2), units.repeat(rng.poisson(rng.exponential(3, len(units))))
    friends = near // 40 * 40 + rng.integers(40, size=len(near)), rng.choice(units, len(far))
    graph = MemoryGraph(symmetric(np.r_[near, far], np.concatenate(friends), len(units)), units // 40, 0.0 * units)
    for seed in range(10):
        rng = np.random.default_rng(seed)
        draw = Draw.random(graph, make_design(graph, HALVES), rng)
        before = (rng.random(graph.size) < 0.05) * rng.lognormal(0, 1, graph.size), rng.lognormal(2, 0.3, graph.size)
        lift = 1 + Planted(0, 0.2, shape="threshold").lift(graph, draw.cluster_level * 1.0)
        parts = (Outcome(each * lift * rng.lognormal(0, 0.03, graph.size), pre=each) for each in before)
        covered += score_parts(draw, "amii_reg", *parts)[0].contrast.holds(0)
    assert covered >= 9


@pytest.mark.parametrize(("floor", "low"), [(0, -0.674), (0.5, -1.645), (1, -1.960)])
def test_an_open_line_keeps_its_own_interval_though_the_other_shapes_lie_above(floor, low):
    """With a tenth of the weight, its lower quartile would be the mixture's 2.5% point."""
    noise = Noise(np.full(10**6, 1e-3), np.zeros(10**6), np.inf)
    shapes = {"weights": np.array([0.1, 0.9, 0]), "shifts": np.array([[0, 0], [10, 0], [0, 0]])}
    of_noise = {"covariances": np.tile(np.diag([1.0, 0]), (3, 1, 1, 1)), "dfs": np.array([1e6])}
    found = Mixture(1, 1, (noise,), **shapes, **of_noise, open_shapes=(), floors=np.array([0, 0, floor]))
    assert found.interval(0.05) == approx((low, 11.915), abs=1e-3)


@pytest.mark.parametrize(
    ("treated", "planted"),
    [
        (0.1, Planted(0, 0.5, shape="untreated-only")),
        (0.1, Planted(0.5, 0.5, shape="head-start")),
        (0.9, Planted(0, -0.5, shape="untreated-only")),
    ],
)
def test_uneven_arms_make_no_gain_of_an_effect_that_a_launch_would_end(treated, planted):
    """The line takes the larger arm's slope for both, and so finds about 0.4."""
    rng, graph, gains = np.random.default_rng(0), AT_RANDOM, 0
    design = make_design(graph, {"control": 1 - treated, "treatment": treated})
    for _ in range(12):
        draw = Draw.random(graph, design, rng)
        y = 10 + planted.lift(graph, draw.cluster_level * 1.0) + rng.normal(0, 0.7, graph.size)
        gains += score_in_memory(draw, "exposure_reg", y)[0].contrast.interval(0.05)[0] > 0
    assert gains <= 2


@pytest.mark.parametrize("treated", [0.1, 0.9])
def test_quiet_data_in_uneven_arms_show_a_direct_gain_to_last(treated):
    draw, y, _ = experiment("exposure_reg", 0, Planted(1), 0.05, {"control": 1 - treated, "treatment": treated})
    found = score_in_memory(draw, "exposure_reg", y)[0].contrast
    assert found.holds(1, 0.01) and found.margin(0.05) < 0.1


@pytest.mark.parametrize(
    ("treated", "lift", "truth"),
    [
        (0.5, lambda own, share, second: -0.8 * (1 - own) * (share + second / 2), 0),
        (0.9, lambda own, share, _: 2 * (1 - own) * share**2, 0),
        (0.1, lambda own, share, _: -1.5 * (1 - 0.75 * own) * share, -0.375),
    ],
)
def test_a_spillover_that_is_only_near_a_shape_by_own_arm_is_not_taken_for_it(treated, lift, truth):
    design, rng = make_design(AT_RANDOM, {"control": 1 - treated, "treatment": treated}), np.random.default_rng(0)
    for _ in range(4):
        draw = Draw.random(AT_RANDOM, design, rng)
        share = AT_RANDOM.treated_share(draw.cluster_level == 1)
        y = rng.normal(10, 1, AT_RANDOM.size) + lift(draw.level, share, AT_RANDOM.one_hop_further(share))
        assert score_in_memory(draw, "exposure_reg", y)[0].contrast.holds(truth)


def test_the_lines_estimate_is_not_published_once_no_line_is_open():
    def stands(of_line, hops=1):
        weights = np.zeros(len(SHAPES))
        weights[[0, [each.kind for each in SHAPES].index("contagion")]] = of_line, 1 - of_line
        return Weighed(weights, None, None, None, hops).fit_stands

    assert (stands(0.03), stands(0.01), stands(0.01, hops=2)) == (True, False, True)


def test_a_spillover_in_proportion_to_the_number_of_treated_friends():
    graph = GRAPHS["exposure_reg"]
    draw, y, _ = experiment("exposure_reg", 0, Planted(1), 0.3)
    (found,) = score_in_memory(draw, "exposure_reg", y - 0.2 * graph.adjacency @ draw.level)
    assert found.contrast.holds(1 - 0.2 * graph.degree.mean(), 0.01) and found.contrast.margin(0.05) < 0.2


def test_an_outcome_with_no_noise_keeps_its_estimate():
    draw, y, truth = experiment("exposure_reg", 0, Planted(0.5, 0.5), 0, dict.fromkeys("abc", 0.3))
    assert [each.effect for each in score_in_memory(draw, "exposure_reg", y)] == approx([truth, 0], abs=1e-4)


@pytest.mark.parametrize(("planted", "quantile"), product(["line", "contagion", "zero-sum"], [0.1, 0.9]))
def test_a_quantile_allows_for_the_shape_and_keeps_its_bounds(planted, quantile):
    effect = Planted(0.5, 0.5, shape=planted)
    draw, y, truth = experiment("exposure_reg", 0, effect, 0)
    units = np.arange(5 * len(y)) % len(y)
    values = y[units] + np.random.default_rng(1).normal(size=len(units))
    grid = ThresholdGrid(quantile, [Distribution.of(values[draw.level[units] == arm]) for arm in (0, 1)])
    plan = make_plan(load_estimators(["exposure_reg"])["exposure_reg"], describe_unit(draw.design, has_pre=False))
    (found,) = draw.compare(plan, draw.quantile(grid, list(map(Outcome, grid.count(units, values, len(y))))))
    assert found.contrast.holds(truth) and found.contrast.margin(0.05) < 1
