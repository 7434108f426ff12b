"""Effects that change, from the comparisons of their first and last thirds."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from netab_spark.aggregate.draw import Draw, make_design
from netab_spark.config.windows import Window, periods_of
from netab_spark.inference import trend
from tests.support.worlds import HALVES, ring_of_villages, score_in_memory

GRAPH = ring_of_villages(60, 20)
DRAW = Draw(GRAPH, make_design(GRAPH, HALVES), np.arange(60) % 2)


def change(first, last, estimators=("amii_reg", "dim"), whole=None):
    ys = [first, last] if whole is None else [first, last, whole]
    seen = ([score_in_memory(DRAW, name, y)[0].contrast for y in ys] for name in estimators)
    return trend.change([trend.Periods(*each) for each in seen])


def test_thirds_are_of_the_days_that_count():
    assert periods_of(range(7), 7) == {"day": range(6, 7), "first_third": range(2), "last_third": range(5, 7)}
    assert periods_of(Window(**{"from": 3, "to": 5}).among(9), 9) == {
        "first_third": range(2, 3),
        "last_third": range(4, 5),
    }
    assert periods_of(Window(last=2).among(9), 9) == {"day": range(8, 9)}


def test_what_a_cluster_adds_to_both_thirds_cancels():
    rng = np.random.default_rng(0)
    first, last = (100 + rng.normal(size=60)[GRAPH.cluster] * 5 + rng.normal(size=(2, GRAPH.size))) + [
        [0.3],
        [0],
    ] * DRAW.level
    by_cluster = np.bincount(GRAPH.cluster, last - first) / 20
    wanted = stats.ttest_ind(by_cluster[1::2], by_cluster[::2]).pvalue
    assert stats.norm.isf(change(first, last, ["dim"]).p_value) == approx(stats.norm.isf(wanted), rel=0.1)


@pytest.mark.parametrize(
    ("early", "late", "expected"),
    [((0.2, 0.2), (0.2, 0.2), None), ((0.2, 0.2), (0, 0), "fading"), ((0, 0), (0.1, -0.4), "growing")],
)
def test_a_steady_lift_on_a_busier_week_is_no_change(early, late, expected):
    rng, share = np.random.default_rng(0), GRAPH.neighbour_mean(DRAW.level)
    first, last = (
        rng.poisson(level * (1 + own * DRAW.level + friends * share))
        for level, (own, friends) in ((20, early), (40, late))
    )
    found = change(first, last)
    assert (found.trend if found.p_value < trend.ALPHA else None) == expected


@pytest.mark.parametrize(("outlier", "is_changing"), [(0, True), (10_000, False)])
def test_a_third_without_an_interval_is_a_change_only_beyond_its_own_noise(outlier, is_changing):
    first, last = np.random.default_rng(0).poisson(1 + DRAW.level), np.zeros(GRAPH.size)
    last[-1] = outlier
    early, late = (score_in_memory(DRAW, "dim", y)[0] for y in (first, last))
    assert late.contrast is None
    assert (trend.change_without_interval(early, late).p_value < trend.ALPHA) == is_changing


@pytest.mark.parametrize("begun", [0, 0.01, 0.05, 1])
@pytest.mark.parametrize(("late_lift", "is_changing"), [(0.6, False), (-0.3, True)])
def test_a_reversal_is_found_however_few_units_began_in_the_first_third(begun, late_lift, is_changing):
    rng = np.random.default_rng(0)
    first, middle, last = (rng.poisson(1 + lift * DRAW.level) for lift in (0.6, 0.6, late_lift))
    first *= rng.random(GRAPH.size) < begun
    found = change(first, last, whole=first + middle + last)
    assert (found is not None and found.p_value < trend.ALPHA) == is_changing


def test_a_thin_first_third_still_shows_a_large_novelty():
    rng = np.random.default_rng(0)
    first, middle, last = (rng.poisson(1 + lift * DRAW.level) for lift in (3, 0, 0))
    first *= rng.random(GRAPH.size) < 0.15
    found = change(first, last, whole=first + middle + last)
    assert found.p_value < trend.ALPHA and found.trend == "fading"


def test_a_steady_gain_in_a_conversion_is_no_change_after_an_empty_first_third():
    """Its lift is 50% on one day, and 0.84 / 0.64 - 1 = 31% on two."""
    middle, last = np.random.default_rng(0).random((2, GRAPH.size)) < 0.4 + 0.2 * DRAW.level
    assert change(0.0 * last, 1.0 * last, whole=1.0 * (middle | last)) is None
