import datetime as dt

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pytest import approx

from tests.support.lab import ASSIGNMENTS, CLUSTERS, DAY, DIM, MII, OUTCOMES, Y, one
from tests.support.needs import slow


@pytest.mark.parametrize(
    ("table", "rows", "message"),
    [
        ("clusters", [*CLUSTERS, ("a1", "b"), ("c2", "d")], "more than one `cluster_id`: 2; such as 'a1', 'c2'"),
        ("clusters", [*CLUSTERS, ("e1", "")], "blank `unit_id` or `cluster_id`: 1"),
        ("clusters", [], "there must be at least 1"),
        ("assignments", [*ASSIGNMENTS, ("a", "control")], "more than one `arm`: 1; such as 'a'"),
        ("assignments", [*ASSIGNMENTS[1:], ("a", "Treat")], "does not list: 1; such as 'Treat'"),
        ("assignments", [("z", "control")], "do the ids match"),
        ("edges", [("1", "2")], "do the ids match"),
        ("outcomes", [("stranger", DAY, 1)], "do the ids match"),
    ],
)
def test_a_broken_contract_publishes_nothing(lab, table, rows, message):
    refusal = lab.table(table, rows).score().refusal
    assert f"{table}: " in refusal
    assert message in refusal
    assert lab.run("results").rows == []


def test_units_of_one_cluster_in_two_arms_are_refused(lab):
    lab.table("assignments", [("a1", "treatment"), ("a2", "control"), ("c1", "control")], "unit_id,arm")
    assert "more than one `arm`: 1; such as 'a'" in lab.score().refusal


@pytest.mark.parametrize("ansi", [True, *slow(False)])
@pytest.mark.parametrize("value", ["abc", "NaN", "-Infinity", "1d"])
def test_a_value_that_is_not_a_number_is_refused(lab, setting, ansi, value):
    setting("spark.sql.ansi.enabled", ansi)
    lab.config["metrics"]["y"] |= {"cap": 5} if ansi else {"type": "conversion"}
    refusal = lab.table("outcomes", [*OUTCOMES, ("b1", DAY, value)]).score().refusal
    assert f"column 'y' has values that are not finite numbers, such as '{value}'" in refusal


@pytest.mark.parametrize(
    ("date", "y", "message"),
    [(dt.date(2026, 3, 1), float("inf"), "such as 'Infinity'"), (None, 1.0, "blank or impossible date: 1")],
)
def test_typed_tables_are_checked_too(lab, date, y, message):
    columns = {"unit_id": ["a1", "c1"], "date": [dt.date(2026, 3, 1), date], "y": [1.0, y]}
    pq.write_table(pa.table(columns), lab.folder / "o.parquet")
    lab.config["tables"]["outcomes"] = "o.parquet"
    assert message in lab.score().refusal


def test_blanks_strangers_and_repeats_change_nothing_and_are_counted(lab):
    lab.table("outcomes", [*OUTCOMES, ("a1", DAY, ""), ("x", DAY, 99), ("x", DAY, 99), ("", DAY, 99)])
    lab.table("clusters", CLUSTERS + CLUSTERS[:5]).table("assignments", ASSIGNMENTS * 2)
    row = one(lab.score().rows, estimator="dim")
    assert (row["effect"], row["arm_units"]) == (approx(DIM), 6)
    found = {row["check"]: row["value"] for row in lab.run("results", "--health").rows}
    checks = ("outcomes.blank_cells", "outcomes.unknown_rows", "clusters.repeated", "assignments.repeated")
    assert [found[check] for check in checks] == [1, 3, 5, 4]


def test_a_late_day_stops_the_run_unless_empty_days_are_allowed(lab):
    days = [dt.date(2026, 3, 1) + dt.timedelta(offset) for offset in range(1, 70) if offset != 65]
    lab.table("outcomes", OUTCOMES + [("a1", day, 0) for day in days])
    assert "allow_empty_days): 1; 2026-05-05" in lab.score(days[-1]).refusal
    assert lab.run("results").rows == []
    lab.config["allow_empty_days"] = True
    assert lab.effect("mii", days[-1]) == approx(MII)
    assert lab.health("outcomes.allowed_empty_days")["status"] == "warn"


@pytest.mark.slow
def test_check_validates_and_writes_nothing(own_lab):
    before = {own_lab.path, *own_lab.folder.rglob("*")}
    assert one(own_lab.run("check").rows, check="outcomes.matched_rows")["value"] == 12
    own_lab.table("outcomes", [(unit, "2026-02-01", 1) for unit in Y])
    assert one(own_lab.run("check").rows, check="outcomes.rows")["status"] == "warn"
    own_lab.table("outcomes", [*OUTCOMES, ("a1", "2026-03-02", "abc")])
    assert "'abc'" in own_lab.run("check").refusal
    assert set(own_lab.folder.rglob("*")) == before
