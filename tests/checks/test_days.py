"""Days that are broken, and days that only look so."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from netab_spark.outcomes.outages import series_outages, table_outages
from netab_spark.outcomes.volume import Cells, DayCounts, repeated_days, unusual_days
from netab_spark.table_checks.arm_rows import blanks_on
from tests.support.lab import DAY, OUTCOMES, Y, one
from tests.support.needs import shared
from tests.support.worlds import put_in_lab, ring_of_villages

MONDAY = dt.date(2026, 3, 2)
WORKING_WEEK = [60] * 5 + [0, 0]


def date(number):
    return MONDAY + dt.timedelta(number)


def days_of(rows):
    return {date(n): DayCounts(count) for n, count in enumerate(rows) if count}


def unusual(rows):
    return [phrase for _, phrase in unusual_days(days_of(rows), MONDAY)]


def shown(outages):
    return [([(day - MONDAY).days for day in each.dates], each.is_sure) for each in outages]


def stops(rows, accepted=()):
    return shown(table_outages(days_of(rows), date(len(rows) - 1), set(map(date, accepted))))


def blanks(active, rows=None, accepted=()):
    """None is a day on which every cell is blank."""
    sizes = rows or [1000] * len(active)
    days = {
        date(n): DayCounts(size, active=[count or 0], fills=[[Cells(0 if count is None else size, size)]])
        for n, (count, size) in enumerate(zip(active, sizes, strict=True))
    }
    return shown(series_outages(days, 0, set(map(date, accepted))))


@pytest.mark.parametrize("growth", [0.95, 1, 1.1])
@pytest.mark.parametrize("first_weekday", range(7))
def test_weekends_and_growth_are_not_unusual(growth, first_weekday):
    rows = [round(1000 * growth**n * (0.6 if (n + first_weekday) % 7 > 4 else 1)) for n in range(21)]
    assert [fault for days in range(1, 22) for fault in unusual(rows[:days])] == []


def test_the_days_of_digg_are_not_unusual():
    rows = pd.read_csv(shared("real/digg/outcomes.csv.gz")).groupby("date").size().tolist()
    windows = [rows[first:last] for first in (2, 9) for last in range(10, len(rows) + 1)]
    assert len(windows) == 14
    assert [fault for window in windows for fault in unusual(window)] == []


def test_unusual_days_are_named():
    assert unusual([900, 1000, 1100, 370]) == ["2026-03-05 has 370 rows where about 1,000 are usual"]
    assert unusual([900, 2000, 1100, 1000]) == ["2026-03-03 has 2,000 rows where about 900 are usual"]


@pytest.mark.parametrize(
    ("rows", "outages"),
    [
        ([60, 0], [([1], True)]),
        ([60, 55, 0, 0, 0], [([2, 3, 4], True)]),
        ([60, 0, 0, 58], [([1, 2], True)]),
        ([60, 0, 58], []),
        ([*[60] * 7, *[0] * 7, 60, 60, 0, 0, 0], [([7, 8, 9, 10, 11, 12, 13], True), ([16, 17, 18], True)]),
        ([0, 0, 60, 55], []),
        ([3, 1, 0, 4, 0, 0, 0], []),
        ([12, 14, 11, 0], []),
        ([200, *[0] * 6] * 3, []),
        ([60, 60, 0, 0, 0, 60, 60, 60, 60, 0, 0, 0], [([2, 3, 4], False), ([9, 10, 11], False)]),
        ([*WORKING_WEEK, *[60] * 4, 0, 0, 0, 0, 60], []),
        (WORKING_WEEK, [([5, 6], False)]),
        ([*WORKING_WEEK, 60], []),
        ([*WORKING_WEEK, 0, 0, 60], [([5, 6, 7, 8], False)]),
        (WORKING_WEEK * 2, []),
        ([*WORKING_WEEK, 0], [([5, 6, 7], False)]),
        ([*WORKING_WEEK * 2, 0, 0, 0], [([14, 15, 16], True)]),
        ([*[60] * 7, *WORKING_WEEK], [([12, 13], True)]),
    ],
)
def test_a_table_has_stopped_if_neither_chance_nor_the_week_explains_it(rows, outages):
    assert stops(rows) == outages


@pytest.mark.parametrize(
    ("active", "outages"),
    [
        ([50, 0], [([1], True)]),
        ([2, 0], []),
        ([50, None, *[50] * 6, None], [([1], True), ([8], True)]),
        ([2, 0, None], [([2], True)]),
        ([None, 50, 50], [([0], True)]),
        ([50, *[0] * 20], [(list(range(1, 21)), True)]),
        ([50, 5000, 50, 0], [([3], True)]),
        ([0, 0, 0], []),
        ([*[50] * 5, None], [([5], True)]),
        ([*[50] * 5, 0], [([5], False)]),
        ([*[50] * 6, 0, 50], [([6], False)]),
        ([*[50] * 6, 0] * 2, []),
        (WORKING_WEEK * 3, []),
    ],
)
def test_a_column_likewise(active, outages):
    assert blanks(active) == outages


def test_a_column_of_a_few_rows_can_go_blank_although_it_is_nearly_always_0():
    days = {date(n): DayCounts(1000, active=[n % 2 * (n < 7)], fills=[[Cells(450 * (n < 7), 1000)]]) for n in range(9)}
    assert shown(series_outages(days, 0, ())) == [([7, 8], True)]


def test_little_is_expected_of_a_quiet_day_and_nothing_of_an_accepted_one():
    assert blanks([50, 50, 0], rows=[1000, 1000, 40]) == []
    assert blanks([50, 0, 50], accepted=[1]) == stops([60, 0], accepted=[1]) == []


@pytest.mark.parametrize("rate", [0.3, 2, 5, 10, 20])
def test_a_rare_tables_empty_days_are_not_taken_for_a_stop(rate):
    """Its daily rate varies by half of itself. Each of 200 tables is looked at on every one of 14 days."""
    rng = np.random.default_rng(0)
    tables = rng.poisson(rate * rng.gamma(4, 1 / 4, (200, 14))).tolist()
    failed = [any(sure for days in range(1, 15) for _, sure in stops(rows[:days])) for rows in tables]
    assert sum(failed) <= 2


@pytest.mark.parametrize(
    ("others", "day", "copies", "found"),
    [
        (DayCounts(100), DayCounts(200, in_pairs=True), 1, "twice"),
        (DayCounts(200, in_pairs=True), DayCounts(200, in_pairs=True), 1, None),
        (DayCounts(100, in_pairs=True), DayCounts(200, in_pairs=True), 2, "twice"),
        (DayCounts(100), DayCounts(300, content=3 * 77), 3, "3 times"),
        (DayCounts(100), DayCounts(500, content=5 * 77), 5, "5 times"),
        (DayCounts(100), DayCounts(300, content=3 * 77), 1, None),
    ],
)
def test_a_repeated_day_is_told_from_a_busy_one_and_from_events_that_come_in_pairs(others, day, copies, found):
    phrases = [phrase for _, phrase in repeated_days({date(0): others, date(1): day}, date(1), lambda _: copies)]
    assert phrases == ([f"2026-03-03 has every row {found}"] if found else [])


@pytest.mark.parametrize(
    ("control", "arm", "is_old", "fails"),
    [(1, 0.8, False, True), (0.3, 0, False, True), (0.3, 0.1, True, False), (0, 1, False, False), (0, 1, True, True)],
)
def test_an_arm_may_not_leave_a_column_blank(control, arm, is_old, fails):
    rows = 100 * np.eye(2, dtype=int)[np.arange(40) % 2]
    filled = np.random.default_rng(0).binomial(rows, [control, arm])
    assert bool(list(blanks_on(MONDAY, rows, filled, "ab", is_old, 0.001))) == fails


def test_a_day_loaded_twice_or_without_its_metric_fails_until_it_is_accepted(lab):
    second, third = "2026-03-02", "2026-03-03"
    lab.table("outcomes", OUTCOMES + [(u, second, y) for u, y in Y.items()] * 2 + [(u, third, "") for u in Y])
    assert lab.estimators("dim").score(third).rows
    row = lab.health("outcomes.broken_days")
    assert (row["status"], row["value"]) == ("fail", 2)
    assert f"{second} has every row twice; on {third}, y is blank" in row["detail"]
    assert f"add {second}, {third} to tables.outcomes.accept_days" in row["detail"]
    lab.config |= {"refuse_unusual_days": True, "accept_days": [third]}
    refusal = lab.score(third).refusal
    assert f"{second} has every row twice" in refusal and "blank" not in refusal


@pytest.mark.slow
def test_a_failure_reaches_only_the_metrics_that_are_made_from_it(lab):
    """`y` gains. Each other metric has a fault of its own, and `pre_days` is not set."""
    graph, level, rng = ring_of_villages(40, 10), np.arange(40) % 2, np.random.default_rng(0)
    second, treated = "2026-03-02", level[graph.cluster].tolist()
    rows = [
        (
            unit,
            day,
            rng.normal(10 + 3 * z),
            "",
            0,
            "" if (z and day == second) or unit % 5 == 0 else 2,
            int(day != second),
        )
        for day in ("2026-02-28", DAY, second)
        for unit, z in enumerate(treated)
    ]
    rows = [(*row[:4], int(row[1] < DAY), *row[5:]) for row in rows]
    put_in_lab(lab, graph, level).estimators("dim").table("outcomes", rows, "unit_id,date,y,never,ended,one_arm,late")
    lab.table("gone", [(unit, "2026-01-26") for unit in range(60)], "unit_id,date")
    lab.table(
        "renamed", [(unit, DAY) for unit in range(60)] + [(-unit, second) for unit in range(1, 60)], "unit_id,date"
    )
    files = {name: lab.config["tables"].pop(name) for name in ("gone", "renamed")}
    lab.config["tables"]["facts"] = {name: {"path": file, "allow_empty_days": True} for name, file in files.items()}
    faulty = {name: {"column": name} for name in ("never", "ended", "one_arm", "late")}
    faulty |= {
        "untested": {"type": "count", "where": "never > 0"},
        "some": {"column": "one_arm", "where": "unit_id % 5 = 0"},
    }
    faulty["filtered"] = {"type": "count", "where": "one_arm > 0"}
    faulty |= {name: {"table": name, "type": "count"} for name in files}
    lab.config["metrics"] |= {name: metric | {"decides": False} for name, metric in faulty.items()}
    lab.config["metrics"]["rare"] = {"expression": f"if(date < '{DAY}' AND unit_id < 2, 1, NULL)", "decides": False}
    lab.config["metrics"]["no_event"] = {"column": "never", "where": "y > 99", "decides": False}
    lab.config["metrics"]["first_day"] = {"column": "late", "days": {"to": 1}, "decides": False}

    verdicts = {row["metric"]: row["verdict"] for row in lab.score(second).rows}
    assert verdicts == {"y": "better"} | dict.fromkeys(["first_day", "rare", "no_event"]) | dict.fromkeys(
        faulty, "withheld"
    )
    assert one(lab.run("results", "--decisions").rows)["decision"] == "Launch"
    assert "treatment has 0% of its rows, and control 80%" in lab.health("rows_by_arm")["detail"]

    lab.config["metrics"]["gone"]["decides"] = True
    assert one(lab.score(second).rows, metric="y")["verdict"] == "withheld"
    assert one(lab.run("results", "--decisions").rows)["why"].startswith("gone.broken_days failed")
