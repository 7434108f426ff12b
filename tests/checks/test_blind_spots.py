"""Faults that make a sound experiment look like a win."""

import datetime as dt

import numpy as np
import pytest
from pytest import approx

from netab_spark.inference.terms import Term
from netab_spark.outcomes.presence import BASE, rows_on
from netab_spark.table_checks.arm_rows import gaps_on, judge
from tests.support.lab import DAY, DIM, Y, one, write_csv
from tests.support.worlds import put_in_lab, ring_of_villages

GRAPH = ring_of_villages(40, 10)
LEVEL = np.arange(40) % 2
TREATED = LEVEL[GRAPH.cluster]
DAYS = [f"2026-03-0{day}" for day in range(1, 7)]


def decision(lab, date=DAY):
    lab.score(date)
    return one(lab.run("results", "--decisions", "--date", date).rows)


def test_a_days_rows_are_unpacked():
    tally = {"so_far_0_tally1": np.array([3 + 8191 * BASE**2 + 5 * BASE**3], float)}
    assert [Term.of(rows_on(day)).evaluate(tally)[0] for day in range(4, 8)] == [3, 0, 8191, 5]


@pytest.mark.parametrize(
    ("control", "arm", "copies", "are_events", "status"),
    [
        (0.5, 0.5, 1, False, "pass"),
        (0.5, 0.35, 1, False, "warn"),
        (0.5, 0.2, 1, False, "fail"),
        (1.0, 0.8, 1, False, "fail"),
        (1.0, 1.0, 2, False, "fail"),
        (0.5, 0.2, 1, True, "warn"),
        (0.5, 0.0, 1, True, "fail"),
        (0.0005, 0.0, 1, True, "pass"),
    ],
)
def test_how_far_an_arms_rows_may_differ_depends_on_the_table(control, arm, copies, are_events, status):
    units = 100 * np.eye(2)[LEVEL]
    active = np.random.default_rng(0).binomial(units.astype(int), [control, arm])
    seen = np.stack([active, active * [1, copies]], axis=-1)
    gaps = list(gaps_on(dt.date(2026, 3, 1), units, seen, "ab", are_events, 0.001))
    statuses = [judge("outcomes", gaps, allowed=allowed).status if gaps else "pass" for allowed in (False, True)]
    assert statuses == [status, status.replace("fail", "warn")]


@pytest.mark.slow
def test_a_day_on_which_one_arm_logged_nothing_is_not_forgotten(lab):
    put_in_lab(lab, GRAPH, LEVEL).estimators("dim").config["tables"]["outcomes"] = "days"
    lab.config["metrics"]["y"]["direction"] = "lower"
    for number, day in enumerate(DAYS):
        rows = enumerate(np.random.default_rng(number).poisson(2, GRAPH.size))
        write_csv(
            lab.folder / f"days/date={day}/a.csv", "unit_id,y", [r for r in rows if number != 1 or not TREATED[r[0]]]
        )
    found = [decision(lab, day) for day in (DAYS[0], DAYS[2], DAYS[5])]
    assert [(row["decision"], row["changed"]) for row in found] == [
        ("Keep running", True),
        ("Fix the data", True),
        ("Fix the data", False),
    ]
    assert f"on {DAYS[1]}, treatment has 0 active units" in lab.health("rows_by_arm", date=DAYS[5])["detail"]


@pytest.mark.slow
def test_a_restart_must_not_take_treated_days_for_its_pre_period(lab):
    lab.table("outcomes", [(unit, day, y) for day in DAYS for unit, y in Y.items()]).estimators("dim").score(DAYS[2])
    lab.config["start_date"], lab.config["network"]["pre_days"] = DAYS[2], 1
    for _ in range(2):  # The first run replaces the only day that was published under the old start.
        lab.score(DAYS[2])
        assert lab.health("pre_period")["status"] == "fail"
    lab.config["start_date"] = DAYS[4]
    lab.score(DAYS[4])
    assert lab.health("pre_period", date=DAYS[4])["status"] == "pass"


@pytest.mark.slow
def test_utc_dates_and_null_words_are_pointed_out(lab):
    regions = ["NA", "", "EU"] * 4
    rows = [
        (u, DAY, f"{DAY} {3 + 5 * n:02}:00:00", y, r)
        for (u, y), r in zip(Y.items(), regions, strict=True)
        for n in range(4)
    ]
    lab.table("outcomes", rows, "unit_id,date,timestamp,y,region").config["timezone"] = "Asia/Tokyo"
    lab.config["metrics"]["y"]["where"] = "region != 'EU'"
    lab.table("covariates", zip(Y, regions, strict=True), "unit_id,home")
    health = lab.run("check").rows
    assert one(health, check="outcomes.utc_dates", status="warn")["value"] == 0.25
    assert "column 'region' has 'NA'" in one(health, check="outcomes.null_words")["detail"]
    assert "column 'home' has 'NA'" in one(health, check="covariates.null_words")["detail"]
    lab.config["tables"]["outcomes"] = {"path": "outcomes.csv", "columns": {"timestamp": "timestamp"}, "null_words": []}
    assert [
        row["check"] for row in lab.run("check", "--date", DAY).rows if row["check"].endswith(("_words", "utc_dates"))
    ] == ["covariates.null_words"]


@pytest.mark.slow
def test_a_column_may_be_missing_before_the_start_but_not_after(lab):
    write_csv(lab.folder / "days/a.csv", "unit_id,date,y", [(u, "2026-02-28", y) for u, y in Y.items()])
    write_csv(lab.folder / "days/b.csv", "unit_id,date,y,new", [(u, DAY, y, y) for u, y in Y.items()])
    lab.config["tables"]["outcomes"], lab.config["network"]["pre_days"] = "days", 1
    lab.config["metrics"]["new"] = {"expression": "2 * new"}
    assert lab.effect(metric="new") == approx(2 * DIM)
    assert "no value of new before the start" in lab.health("pre_period", status="warn")["detail"]
    write_csv(lab.folder / "days/c.csv", "unit_id,date,y", [("a1", DAY, 1)])
    assert "has no column 'new'" in lab.score().refusal


@pytest.mark.slow
def test_a_decision_remembers_harm_heeds_everyone_and_holds_only_for_its_config(lab):
    rng, noise = np.random.default_rng(0), {DAYS[0]: 1, DAYS[1]: 60, DAYS[2]: 1}
    triggered = np.arange(GRAPH.size) % 2
    rows = [
        (
            unit,
            day,
            10 + 3 * z + rng.normal(),
            10 - 8 * z * (day == DAY and not triggered[unit]) + noise[day] * rng.normal(),
        )
        for day in noise
        for unit, z in enumerate(TREATED.tolist())
    ]
    put_in_lab(lab, GRAPH, LEVEL).estimators("dim").table("outcomes", rows, "unit_id,date,y,paid")
    lab.table("triggers", [(unit, DAY) for unit in np.flatnonzero(triggered)], "unit_id,date")
    lab.config["metrics"] |= {"paid": {"column": "paid"}, "aside": {"expression": "-y", "decides": False}}
    steps = [{"from": day, "arms": lab.config["arms"]} for day in DAYS[1:3]]
    lab.config |= {"decision": {"segment": "triggered"}, "phases": steps}
    first, second, third = (decision(lab, day) for day in noise)
    assert first["why"] == "treatment harms paid over everyone"
    assert (second["decision"], second["changed"]) == ("Do not launch", False) and "earlier phase" in second["why"]
    assert (third["decision"], third["arm"], third["changed"]) == ("Launch", "treatment", True)
    assert {row["verdict"] for row in lab.run("results").rows if row["metric"] == "aside"} == {None}

    lab.config["network"]["enabled"] = False
    assert "**Launch:**" in lab.run("report", form="markdown").out
    lab.config["metrics"]["paid"]["cap"] = 5
    assert "**Keep running:** the config has changed" in lab.run("report", form="markdown").out
    assert lab.run("results", "--decisions").rows[-1]["decision"] == "Keep running"
