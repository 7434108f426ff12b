import numpy as np
from pytest import approx
from scipy import stats

from netab_spark.table_checks.returning_units import p_value, shares_back


def test_two_kinds_of_block_by_hand():
    """In each, the control has 10 / 3 more returns than expected, with a variance of 40 * 20 * 40 * 20 / 60² / 59."""
    counts = np.array([[[30, 10], [10, 10]], [[10, 10], [10, 30]]], float)
    assert p_value(counts) == approx(stats.chi2.sf((20 / 3) ** 2 / (2 * 640_000 / 3600 / 59), 1))


def test_one_kind_of_block_gives_pearsons_test():
    seen = np.array([[50, 30], [40, 45], [20, 35]], float)
    statistic = stats.chi2_contingency(seen).statistic * (seen.sum() - 1) / seen.sum()
    assert p_value(seen[None]) == approx(stats.chi2.sf(statistic, 2))


def test_blocks_that_come_back_at_their_own_rates_are_no_sign_of_harm():
    counts = np.array([[[720, 80], [180, 20]], [[60, 140], [240, 560]], [[0, 0], [0, 0]]], float)
    assert p_value(counts) == approx(1)
    assert shares_back(counts) == approx([0.6, 0.6])
    assert p_value(counts.sum(axis=0)[None]) < 1e-9


def test_too_few_units_show_nothing():
    assert p_value(np.array([[[3, 0], [0, 3]]], float)) == p_value(np.zeros((2, 2, 2))) == 1
