"""What goes wrong while an experiment runs."""

import csv
import datetime as dt
import gzip
import re
import shutil
from collections import Counter

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.sql import functions as F
from pytest import approx

from netab_spark.graph import sketch
from netab_spark.outcomes.volume import Day, unusual_days
from tests.support.lab import ASSIGNMENTS, CLUSTERS, DAY, EDGES, OUTCOMES, Y, one
from tests.support.needs import shared

NEXT = "2026-03-02"
MONDAY = dt.date(2026, 3, 2)


@pytest.mark.slow
def test_a_changed_design_fails_until_it_is_accepted(own_lab):
    lab = own_lab.table("outcomes", [*OUTCOMES, ("a1", NEXT, 1)])

    def check():
        assert lab.score(NEXT).rows
        return lab.health("design_changed", date=NEXT)

    lab.score()
    shutil.rmtree(lab.folder / "warehouse/netab_store")
    pq.write_table(pa.Table.from_pylist([{"src": v, "dst": u} for u, v in EDGES * 2]), lab.folder / "e.parquet")
    lab.config["tables"]["edges"] = "e.parquet"
    lab.table("assignments", [(unit, dict(ASSIGNMENTS)[k]) for unit, k in CLUSTERS], "unit_id,arm")
    assert check()["status"] == "pass"

    lab.table("assignments", [("a", "control"), ("b", "treatment"), ("c", "treatment"), ("d", "control")])
    lab.table("clusters", [*CLUSTERS[1:], ("a1", "b")]).table("edges", [*EDGES[2:], ("a1", "d1")])
    check()
    failed = check()
    assert (failed["status"], failed["value"]) == ("fail", 6)
    assert "2 clusters differ in their arm and 1 units differ in their cluster and 3 edges" in failed["detail"]
    lab.config["accept_design"] = re.search(r"accept_design: (\w+)", failed["detail"])[1]
    assert check()["status"] == "pass"

    lab.table("edges", [])
    assert check()["status"] == lab.health("edges.edges", date=NEXT)["status"] == "fail"


def test_a_sketch_of_a_large_table_counts_few_differences_and_many(spark):
    def of(changed):
        hashed = sketch.hashes(spark.range(60_000), [F.col("id")], [F.col("id") < changed])
        return dict(sketch.summarize_hashes(hashed, 60_000).collect())

    before = of(0)
    assert sketch.difference(before, of(1)) == (1, False)
    for changed in (300, 60_000):
        assert sketch.difference(before, of(changed))[0] == approx(changed, rel=0.1)


def faults(rows, active=None):
    days = {MONDAY + dt.timedelta(n): Day(count, False, [(active or rows)[n]]) for n, count in enumerate(rows)}
    return list(unusual_days(days, MONDAY, ["y"]))


@pytest.mark.parametrize("growth", [0.95, 1, 1.1])
@pytest.mark.parametrize("first_weekday", range(7))
def test_weekends_and_growth_are_not_unusual(growth, first_weekday):
    rows = [round(1000 * growth**n * (0.6 if (n + first_weekday) % 7 > 4 else 1)) for n in range(21)]
    assert [fault for days in range(1, 22) for fault in faults(rows[:days])] == []


def test_the_days_of_digg_are_not_unusual():
    with gzip.open(shared("real/digg/outcomes.csv.gz"), "rt") as file:
        rows = [count for _, count in sorted(Counter(row["date"] for row in csv.DictReader(file)).items())]
    windows = [rows[first:last] for first in (2, 9) for last in range(10, len(rows) + 1)]
    assert len(windows) == 14
    assert [fault for window in windows for fault in faults(window)] == []


def test_unusual_days_are_named():
    assert faults([900, 1000, 1100, 370]) == ["2026-03-05 has 370 rows where about 1,000 are usual"]
    assert faults([900, 2000, 1100, 1000]) == ["2026-03-03 has 2,000 rows where about 900 are usual"]
    assert faults([900, 1000], active=[50, 0]) == ["on 2026-03-03, y is blank or 0 in every row"]
    assert faults([900, 1000], active=[2, 0]) == []


def test_a_day_loaded_twice_or_without_its_metric_warns_or_refuses(lab):
    third = "2026-03-03"
    lab.table("outcomes", OUTCOMES + [(u, NEXT, y) for u, y in Y.items()] * 2 + [(u, third, "") for u in Y])
    assert lab.score(third).rows
    row = lab.health("outcomes.unusual_days")
    assert (row["status"], row["value"]) == ("warn", 2)
    assert f"{NEXT} has every row twice; on {third}, y is blank" in row["detail"]
    lab.config["refuse_unusual_days"] = True
    assert f"{NEXT} has every row twice" in lab.score(NEXT).refusal


@pytest.mark.slow
def test_predictions_with_no_date_must_move_with_the_window(lab):
    def status(date, value):
        lab.table("predictions", [(unit, "y", arm, value) for unit in Y for arm in lab.config["arms"]])
        assert one(lab.score(date).rows)["status"] == "ok"
        return lab.health("predictions_unchanged", date=date)["status"]

    lab.table("outcomes", [*OUTCOMES, ("a1", NEXT, 1)]).estimators("amii")
    assert [status(DAY, 1), status(NEXT, 1), status(NEXT, 2)] == ["pass", "warn", "pass"]
