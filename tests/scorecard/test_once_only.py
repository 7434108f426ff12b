"""Telling an event that happens once from one that is only rare."""

import numpy as np
import pytest

from netab_spark.scorecard.once_only import never_repeats


@pytest.mark.parametrize("daily_chance", [0.001, 0.003, 0.03, 0.3])
def test_an_event_that_repeats_by_chance_is_not_taken_to_happen_once(daily_chance):
    rows = np.random.default_rng(0).binomial(9, daily_chance, 200_000)
    units = np.count_nonzero(rows)
    assert not never_repeats(rows.sum(), units, len(rows))
    assert never_repeats(units, units, len(rows))


def test_a_few_stray_rows_do_not_count():
    assert [never_repeats(rows, 500, 1000) for rows in (509, 511)] == [True, False]
