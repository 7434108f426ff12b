import numpy as np
import pytest
from pytest import approx
from scipy import stats
from statsmodels.stats.multitest import multipletests

from netab_spark.checks.allocation import srm
from netab_spark.config.load import load_config
from netab_spark.config.metrics import Metric
from netab_spark.inference.corrections import benjamini_hochberg, holm, look_share
from netab_spark.inference.intervals import Contrast, Noise
from netab_spark.inference.sums import Sums
from netab_spark.inference.terms import column
from netab_spark.inference.verdicts import Claim, Rare, look_alpha
from netab_spark.inference.verdicts import verdicts as judge


def contrast(arm, control, arm_error, control_error, df=1000):
    """Each arm's variance is spread evenly over 2,500 clusters of its own."""
    noise = Noise(np.repeat([arm_error / 50, 0], 2500), np.repeat([0, control_error / 50], 2500), df)
    return Contrast(arm, control, (noise,))


@pytest.mark.parametrize("seed", range(5))
def test_corrections_agree_with_independent_calculations(seed):
    p = np.round(np.random.default_rng(seed).random(3 * seed + 1) ** 3, 2).tolist()
    ordered = sorted(p)
    by_hand = [min(max((len(p) - k) * q for k, q in enumerate(ordered) if q <= each), 1) for each in p]
    assert holm(p) == approx(by_hand) == multipletests(p, method="holm")[1].tolist()
    assert benjamini_hochberg(p) == approx(multipletests(p, method="fdr_bh")[1])


def test_daily_looks_spend_at_most_alpha():
    assert sum(look_share(day, 14) for day in range(1, 15)) == approx(1)
    assert sum(look_share(day, None) for day in range(1, 15)) == approx(0.5)
    assert sum(look_share(day, None) for day in range(1, 1001)) < 1


def test_the_late_schedule_keeps_most_of_alpha_for_the_last_day():
    assert [look_share(day, 5, "late") for day in range(1, 6)] == approx([0.02, 0.04, 0.06, 0.08, 0.8])
    for days in (1, 2, 14, 1000):
        assert sum(look_share(day, days, "late") for day in range(1, days + 1)) == approx(1)


def test_the_relative_interval_includes_the_control_means_noise():
    critical = stats.t.ppf(0.975, 1000)
    for bound in contrast(20, 10, 1, 2).relative_interval(0.05):
        # At each end, the test of arm = (1 + lift) * control is exactly on the edge.
        assert abs(20 - (1 + bound) * 10) / np.hypot(1, (1 + bound) * 2) == approx(critical)
    assert contrast(20, 10, 1, 0).relative_interval(0.05) == approx((1 - critical / 10, 1 + critical / 10))
    assert contrast(20, 10, 1, 6).relative_interval(0.05) is None


def test_degrees_of_freedom_fall_when_few_clusters_supply_the_variance():
    assert Noise(np.array([1.0, -1, 0, 0]), np.zeros(4), most_df=40).df == approx(3 / (0.5**2 + 0.5**2) - 1)
    assert contrast(1, 0, 1, 1, df=40).noises[0].df == 40


def test_the_widest_of_several_intervals_stands():
    steady, shaky = contrast(20, 10, 2, 0), contrast(20, 10, 1, 0, df=2)
    both = Contrast(20, 10, steady.noises + shaky.noises)
    assert both.std_error == approx(2)
    assert both.margin(0.05) == approx(stats.t.ppf(0.975, 2))
    assert both.margin(0.4) == approx(2 * stats.t.ppf(0.8, 1000))
    assert both.p_value == approx(2 * stats.t.sf(10, 2))
    assert both.relative_interval(0.05) == approx(shaky.relative_interval(0.05))


def test_replicates_stay_exact_beside_a_huge_weight():
    assert Sums.replicates(np.array([1.0, 1e300, 2.0])).tolist() == [1e300, 1e300, 3.0, 1e300]


def test_a_term_means_the_same_in_spark_and_numpy(spark):
    x, values = column("x"), [-2.0, -1.0, 0.0, 0.5, 3.0]
    terms = [1 - x * 2, -x, 3 / x, x / 2 + 1, x**2, x.log1p(), x.at_least(0.25), x.exceeds(0), x * 1e-300]
    terms += [abs(x), x.exp(), x.at_most(0.25)]
    rows = spark.createDataFrame([(value,) for value in values], "x double").selectExpr(*(term.sql for term in terms))
    with np.errstate(all="ignore"):
        in_numpy = np.column_stack([term.evaluate({"x": np.array(values)}) for term in terms])
    np.testing.assert_allclose(np.array(rows.collect()), in_numpy)
    assert in_numpy[:, 2].tolist() == [-1.5, -3, 0, 6, 1]


def test_srm_is_an_exact_test_of_cluster_counts():
    halves = {"a": 0.5, "b": 0.5}
    assert srm(halves, [60, 40], 100).value == approx(stats.binomtest(60, 100).pvalue)
    assert [srm(halves, counts, 100).status for counts in ([60, 40], [70, 30], [50, 49])] == ["pass", "fail", "fail"]
    assert srm({"a": 0.1, "b": 0.1}, [11, 9], 100).status == "pass"
    assert srm({"a": 0.1, "b": 0.1}, [40, 40], 100).status == "fail"
    assert srm({"a": 0.9, "b": 0.1}, [5, 0], 5).status == "fail"


def verdicts(metrics, contrasts, *, alpha=0.05, correction="holm"):
    claims = [Claim(Metric(column="y", **metric), each) for metric, each in zip(metrics, contrasts, strict=True)]
    return judge(claims, alpha, correction)


def test_verdicts_follow_direction_and_guardrail_margins():
    up, down, flat, vague = (contrast(arm, 100, error, 0) for arm, error in ((110, 1), (90, 1), (99.5, 0.1), (100, 5)))
    lower, guard = {"direction": "lower"}, {"guardrail": {"margin": 0.02}}
    assert verdicts([{}, {}, lower, {}, {}], [up, down, down, vague, None]) == [
        "better",
        "worse",
        "better",
        "inconclusive",
        "withheld",
    ]
    assert verdicts([guard, guard, guard, guard | lower], [flat, down, vague, up]) == [
        "safe",
        "worse",
        "inconclusive",
        "worse",
    ]


def test_a_guardrail_is_worse_only_beyond_its_margin():
    three_down, from_nothing = contrast(97, 100, 0.2, 0), contrast(5, 0, 1, 0)
    margins = [{"margin": 0.02}, {"margin": 0.03}, {"absolute_margin": 4}, {"margin": 0.02, "absolute_margin": 3}]
    found = verdicts([{"guardrail": each} for each in margins], [three_down] * 4)
    assert found == ["worse", "inconclusive", "safe", "inconclusive"]
    assert verdicts([{"direction": "lower", "guardrail": {"margin": 0.5}}], [from_nothing]) == ["worse"]


def test_a_guardrail_with_no_events_is_safe_if_enough_clusters_had_none():
    none_in_100 = Rare((0, 0), (100, 300), 1)
    assert none_in_100.largest_effect(0.05) == approx(1 - 0.025 ** (1 / 100))
    margins = [
        ({"absolute_margin": 0.04}, 0),
        ({"absolute_margin": 0.03}, 0),
        ({"margin": 0.5}, 0),
        ({"margin": 0.05}, 1),
    ]
    claims = [Claim(Metric(column="y", guardrail=margin), None, mean, none_in_100) for margin, mean in margins]
    assert judge(claims, 0.05, "none") == ["safe", "withheld", "withheld", "safe"]


def test_verdicts_allow_for_many_metrics_and_for_daily_looks():
    marginal = [contrast(102.1, 100, 1, 0)] * 2  # p = 0.036
    assert verdicts([{}, {}], marginal) == ["inconclusive"] * 2
    assert verdicts([{}, {}], marginal, correction="bh") == ["better"] * 2
    assert verdicts([{}, {}], marginal, correction="none", alpha=0.05 / 14) == ["inconclusive"] * 2
    base = {"experiment": "x", "start_date": "2026-03-01", "control": "a", "arms": {"a": 0.5, "b": 0.5}}
    base |= {"end_date": "2026-03-14", "metrics": {"y": {"column": "y"}}}
    assert look_alpha(load_config(base), 3) == approx(0.05 / 14)
    assert look_alpha(load_config(base | {"decision": {"sequential": False}}), 3) == 0.05
