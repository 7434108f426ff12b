"""What goes wrong while an experiment runs."""

import re
import shutil

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.sql import functions as F
from pytest import approx

from netab_spark.units import sketch
from tests.support.lab import ASSIGNMENTS, CLUSTERS, DAY, EDGES, OUTCOMES, Y, one

NEXT = "2026-03-02"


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


@pytest.mark.slow
def test_predictions_with_no_date_must_move_with_the_window(lab):
    def status(date, value):
        lab.table("predictions", [(unit, "y", arm, value) for unit in Y for arm in lab.config["arms"]])
        assert one(lab.score(date).rows)["status"] == "ok"
        return lab.health("predictions_unchanged", date=date)["status"]

    lab.table("outcomes", [*OUTCOMES, ("a1", NEXT, 1)]).estimators("amii")
    assert [status(DAY, 1), status(NEXT, 1), status(NEXT, 2)] == ["pass", "fail", "pass"]
    assert lab.run("scorecard", "--from", DAY, "--to", NEXT).rows
    assert [lab.health("predictions_unchanged", date=date)["status"] for date in (DAY, NEXT)] == ["fail", "pass"]
    # The first day still remembers its own.
    lab.estimators("amii amii_reg").table("predictions", [(u, "y", arm, 1) for u in Y for arm in lab.config["arms"]])
    assert lab.score(NEXT).rows and lab.health("predictions_unchanged", date=NEXT)["status"] == "warn"
