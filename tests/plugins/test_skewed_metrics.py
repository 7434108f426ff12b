"""Counts, rare events and friends who resemble each other, scored in memory."""

import numpy as np
import pytest
import statsmodels.api as sm
from pytest import approx

from netab_spark.aggregate.draw import Draw, Outcome, make_design
from netab_spark.graph.memory import MemoryGraph, symmetric
from netab_spark.inference.baseline import _predictors, fit_metric
from netab_spark.inference.compare import make_plan
from netab_spark.inference.probes import Spillover
from netab_spark.inference.registry import load_estimators
from netab_spark.inference.terms import Reach
from netab_spark.inference.unit import Y, describe_unit
from tests.support.worlds import ring_of_villages


def draws(graph, count, p=0.5, **design):
    design = make_design(graph, {"control": 1 - p, "treatment": p}, **design)
    return [Draw.random(graph, design, np.random.default_rng([0, rep])) for rep in range(count)]


def score(draw, estimator, *ys, **more):
    estimator = load_estimators([estimator])[estimator] if isinstance(estimator, str) else estimator
    plan = make_plan(estimator, describe_unit(draw.design, has_pre="pre" in more))
    return draw.compare(plan, draw.metric(*(Outcome(y, **more) for y in ys)))[0]


def coverage(comparisons, truth=0.0):
    contrasts = [each.contrast for each in comparisons if each.contrast]
    assert len(contrasts) > 0.8 * len(comparisons)
    return np.mean([each.holds(truth) for each in contrasts])


def fans_of_stars(clusters=60, size=20, seed=0):
    """A unit's friends are one neighbour at home, and for most units also three of one other cluster's stars."""
    rng, units = np.random.default_rng(seed), np.arange(clusters * size)
    fans = units[units % size >= 6]
    idol = rng.integers(clusters, size=len(fans))
    src = np.concatenate([units, *[fans] * 3])
    dst = np.concatenate([units ^ 1, *(idol * size + star for star in range(3))])
    taste = np.zeros(len(units))
    taste[fans] = rng.normal(size=clusters)[idol]
    return MemoryGraph(symmetric(src, dst, len(units)), units // size, np.zeros(len(units))), taste


def test_a_unit_is_charged_to_its_own_cluster_and_its_neighbours():
    """0 - 1 - 2 - 3, in the clusters 0, 1, 1, 2."""
    graph = MemoryGraph(symmetric(np.arange(3), np.arange(1, 4), 4), np.array([0, 1, 1, 2]), np.zeros(4))
    source = draws(graph, 1)[0].source(Outcome(np.array([1.0, 10, 100, 1000])))
    charged = [source(Reach([1], [Y], by_share=flag)).sum(axis=1).ravel().tolist() for flag in (True, False)]
    assert charged == [[5, 1 + 5 + 50 + 1000, 50], [11, 1111, 1100]]


def test_the_baseline_is_a_fractional_logit_within_cells():
    graph, rng = ring_of_villages(10, 300), np.random.default_rng(0)
    log_degree = np.log1p(graph.degree)
    y = rng.poisson(np.exp(log_degree * 1.5 + graph.cluster % 2)) * 1.0
    draw = draws(graph, 1)[0]
    unit = describe_unit(draw.design, has_pre=False)
    (fitted,) = fit_metric(unit, draw._sample, [{"y": y}], None)
    x = np.column_stack([each.evaluate(draw._sample.columns | fitted) for each in _predictors(unit)])
    model = sm.GLM(y / y.max(), np.hstack([x, np.eye(10)[graph.cluster]]), family=sm.families.Binomial())
    expected, found = x @ model.fit().params[:-10], x @ [fitted[f"k_slope{n}"] for n in range(x.shape[1])]
    within = [np.concatenate([own - own.mean() for own in each.reshape(10, -1)]) for each in (expected, found)]
    assert (within[0] - within[1]).std() < 0.05 * within[0].std()
    assert fitted["k_growth"] > 0


@pytest.mark.parametrize("lift", [0, 0.2])
def test_a_yes_or_no_metrics_noise_stops_at_one_half(lift):
    graph, rng = ring_of_villages(10, 300), np.random.default_rng(0)
    draw, pre = draws(graph, 1)[0], rng.lognormal(0, 1.5, graph.size)
    y = (pre * rng.lognormal(0, 0.5, graph.size) > 10) * (1 + lift * draw.level)
    known = {"y": y, "pre": pre, "near_pre": graph.neighbour_mean(pre)}
    (fitted,) = fit_metric(describe_unit(draw.design, has_pre=True), draw._sample, [known], None)
    rate = y.mean() / y.max()
    assert (1 + fitted["k_growth"] * (1 / rate - 1)) * np.sqrt(rate * (1 - rate)) == approx(0.5, rel=1e-5)


def test_a_country_that_multiplies_a_count_adds_little_noise():
    """Whole clusters share it, so the baseline cannot learn its slope."""
    graph, rng = ring_of_villages(40, 60), np.random.default_rng(0)
    pre, country = rng.lognormal(0, 1.5, graph.size), graph.cluster // 10 % 2 * 2.0 - 1
    design = make_design(graph, {"control": 0.5, "treatment": 0.5}, covariates=1)
    drawn = [Draw.random(graph, design, np.random.default_rng(rep), {"x_0": country}) for rep in range(25)]
    plain = pre * rng.gamma(25, size=graph.size)

    def error(y):
        return np.sqrt(np.mean([score(draw, "amii_reg", y, pre=pre).effect ** 2 for draw in drawn])) / y.mean()

    assert error(plain * (2 + country)) < 2 * error(plain)


@pytest.mark.parametrize("proportional", [True, False])
def test_amii_reg_finds_proportional_and_additive_effects_on_skewed_counts(proportional):
    graph, rng = ring_of_villages(100), np.random.default_rng(0)
    rate = rng.lognormal(0, 1, graph.size) * np.where(graph.interior, 1, 6)
    pre, y = rng.poisson(rate, (2, graph.size)) * 1.0
    size = y if proportional else y.mean()
    results = [
        score(draw, "amii_reg", y + size * (0.2 * draw.level + 0.3 * graph.neighbour_mean(draw.level)), pre=pre)
        for draw in draws(graph, 40)
    ]
    effects = np.array([each.effect for each in results]) / y.mean()
    assert effects.mean() == approx(0.5, abs=0.03)
    assert effects.std() < 0.08
    assert coverage(results, 0.5 * y.mean()) >= 0.85


@pytest.mark.slow
def test_intervals_see_friends_who_resemble_each_other_across_clusters():
    graph, taste = fans_of_stars()
    y = 5 + taste + np.random.default_rng(1).normal(0, 0.1, graph.size)
    tests = [score(draw, Spillover(), y) for draw in draws(graph, 150)]
    assert coverage(tests) >= 0.9
    jackknife_alone = [abs(each.effect) < each.contrast.noises[0].margin(0.05) for each in tests]
    assert np.mean(jackknife_alone) < 0.6

    level = np.exp(taste / 2) * graph.degree
    assert coverage([score(draw, "amii_reg", level) for draw in draws(graph, 300)]) >= 0.88


def test_a_ratio_to_a_constant_has_its_numerators_interval():
    graph, taste = fans_of_stars()
    for estimator in ("amii_reg", "cae", "dim_reg"):
        alone, ratio = (
            score(draws(graph, 1)[0], estimator, np.exp(taste), *more).contrast for more in ([], [np.full(1200, 4.0)])
        )
        assert [4 * each.std_error for each in ratio.noises] == approx(
            [each.std_error for each in alone.noises], rel=0.01
        )


@pytest.mark.parametrize("estimator", ["dim", "mii"])
def test_a_rare_event_that_the_small_arm_missed_is_no_alarm(estimator):
    graph = ring_of_villages(100, 40)
    event = (np.random.default_rng(0).random(graph.size) < 0.004) * 1.0
    assert coverage([score(draw, estimator, event) for draw in draws(graph, 200, p=0.1)]) >= 0.92


def test_regressions_keep_their_means_where_the_metric_can_be():
    graph, rng = ring_of_villages(16, 12), np.random.default_rng(0)
    events = (rng.random((40, graph.size)) < 0.02) * 1.0
    pairs = zip(draws(graph, 40), events, strict=True)
    results = [score(draw, "amii_reg", y) for draw, rare in pairs for y in (rare, 1 - rare)]
    means = [mean for each in results for mean in (each.arm_mean, each.control_mean)]
    assert (min(means), max(means)) == (0, 1)


def test_dim_reg_is_least_squares_on_the_arm_and_what_was_known_before():
    graph, rng = ring_of_villages(), np.random.default_rng(0)
    pre, age = rng.gamma(2, size=(2, graph.size))
    design = make_design(graph, {"control": 0.5, "treatment": 0.5}, covariates=2)
    draw = Draw.random(graph, design, rng, {"x_0": age, "x_1": np.zeros(graph.size)})
    y = 3 * pre - age + draw.level + rng.normal(size=graph.size)
    known = np.column_stack([pre, age])
    expected = sm.OLS(y, np.column_stack([1 - draw.level, draw.level, known - known.mean(axis=0)])).fit().params
    result = score(draw, "dim_reg", y, pre=pre)
    assert (result.control_mean, result.arm_mean) == approx(expected[:2])
    plain = draws(graph, 1)[0]
    assert score(plain, "dim_reg", y).contrast.interval(0.05) == approx(score(plain, "dim", y).contrast.interval(0.05))


def test_units_with_no_neighbours_do_not_pass_for_spillover():
    """Half of the units are isolated and less active. Their share is always 0."""
    villages, rng = ring_of_villages(60), np.random.default_rng(0)
    src, dst = villages.adjacency.nonzero()
    kept = (src % 2 == 0) & (dst % 2 == 0)
    graph = MemoryGraph(symmetric(src[kept], dst[kept], villages.size), villages.cluster, np.zeros(villages.size))
    y = 3.0 * (graph.degree > 0) + rng.normal(size=graph.size)
    scored = [score(draw, "amii_reg", y) for draw in draws(graph, 60)]
    assert abs(np.mean([each.effect for each in scored])) < 0.05 and coverage(scored) > 0.85
