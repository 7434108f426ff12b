"""The reference set of ordinary files, each a small experiment with one thing changed."""

import pytest
from pytest import approx

from tests.support.lab import netab
from tests.support.needs import shared

CLEAN = [1.9009812410, 3.0942421780, 1.8115816327]
READ = """
    null-word-in-edges null-word-in-filter date-typed-as-midnight am-pm-times date-mapped-to-event-time
    nanosecond-parquet float-ids-on-one-day decimal-ids parquet-int-then-double boolean-filter nested-json
    snap-edge-list spark-written-csv
"""
REFUSED = {
    "null-word-as-cluster": "blank `unit_id` or `cluster_id`",
    "dots-for-thousands": "tables.outcomes.decimal",
    "filter-column-missing-in-one-file": "2026-03-02-b.csv has no column 'kind'",
    "ids-rounded-by-a-spreadsheet": "digits were lost",
    "parquet-column-renamed": ".parquet has no column 'minutes'",
    "file-named-with-underscore": "_edges.csv, whose name starts with '_'",
}


def reanalyze(case, *more):
    return netab(
        "reanalyze", shared(f"cases/{case}/config.yaml"), "--date", "2026-03-02", "--set", "output=null", *more
    )


@pytest.mark.slow
@pytest.mark.parametrize("case", READ.split())
def test_it_gives_the_clean_result(spark, case):
    assert [row["effect"] for row in reanalyze(case).rows] == approx(CLEAN)


@pytest.mark.slow
@pytest.mark.parametrize("case", REFUSED)
def test_it_is_refused_with_its_cause(spark, case):
    assert REFUSED[case] in reanalyze(case).refusal


@pytest.mark.slow
def test_the_setting_that_a_refusal_names_gives_the_clean_result(spark):
    rows = reanalyze("dots-for-thousands", "tables.outcomes.decimal=','").rows
    assert [row["effect"] / 100 for row in rows] == approx(CLEAN)
