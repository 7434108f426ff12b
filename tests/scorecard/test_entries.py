"""Tests by unit whose units enter over days."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from netab_spark.aggregate.cohorts import ENTRY
from netab_spark.graph.memory import MemoryGraph, symmetric
from netab_spark.inference.terms import Term
from netab_spark.kernel.entry import CountedDays
from tests.support.lab import one
from tests.support.worlds import put_in_lab, ring_of_villages

DATES, ARMS = [f"2026-03-0{day}" for day in range(1, 7)], np.array(["control", "treatment"])
GRAPH = ring_of_villages(50, 30)


def test_a_friend_counts_for_the_share_of_a_units_days_on_which_both_are_there():
    """On a path of three who enter on the days 0, 3 and 1 of four."""
    graph, entry = (
        MemoryGraph(symmetric(np.array([0, 1]), np.array([1, 2]), 3), np.arange(3), np.zeros(3)),
        np.array([0, 3, 1]),
    )
    lived = CountedDays(ENTRY, Term.of(3), (1 / 3, 2 / 3, 2 / 3, 1)).lived(graph.units, entry, {"entry": entry})
    ties = {
        (unit, friend): weight
        for unit, friend, weight in zip(lived.owners, lived.slots, lived.weights, strict=True)
        if weight
    }
    assert ties == approx({(0, 1): 1 / 4, (1, 0): 1, (1, 2): 1, (2, 1): 1 / 3})
    assert lived.columns["dangles"].tolist() == [True, False, True]
    assert lived.columns["presence"] == approx([2 / 3, 1, 7 / 9])


def entering(lab, entry, treated, direct=0.0, spillover=0.0):
    """Everyone has 10 a day, with little noise, and the effects hold from a unit's entry or its friend's."""
    on = treated[:, None] * (entry[:, None] <= np.arange(len(DATES)))
    exposed = np.column_stack([GRAPH.neighbour_mean(each) for each in on.T])
    y = 10 * (1 + direct * on + spillover * exposed) + np.random.default_rng(2).normal(0, 0.3, on.shape)
    put_in_lab(lab, GRAPH).estimators("dim exposure_reg").config["tables"].pop("clusters")
    lab.table("outcomes", [(unit, DATES[day], y[unit, day]) for unit, day in np.ndindex(y.shape)])
    listed = pd.DataFrame({"unit_id": range(GRAPH.size), "arm": ARMS[treated], "date": entry}).query("date < 6")
    lab.table("assignments", listed.assign(date=np.array(DATES)[listed.date]).to_numpy(), "unit_id,arm,date")
    lab.config |= {"randomized_by": "unit", "end_date": DATES[-1]}
    return lab


@pytest.mark.slow
def test_a_gain_that_is_taken_from_friends_is_none_in_any_window(own_lab):
    """A quarter never enter, and the others' friends are there for only some of their days."""
    rng = np.random.default_rng(0)
    lab = entering(own_lab, rng.integers(8, size=GRAPH.size), rng.integers(2, size=GRAPH.size), 0.3, -0.3)
    windows = {"next_day": {"from": 2, "to": 2}, "recent": {"last": 2}}
    lab.config["metrics"] |= {name: {"column": "y", "days": days} for name, days in windows.items()}
    rows = lab.score(DATES[-1]).rows
    for metric in lab.config["metrics"]:
        row = one(rows, metric=metric, is_primary=True)
        assert one(rows, metric=metric, estimator="dim")["rel_effect"] > 0.25
        assert abs(row["rel_effect"]) < 0.02 and row["verdict"] == "inconclusive"
        assert row["spillover_effect"] / row["control_mean"] == approx(-0.3, abs=0.02)
    row = one(rows, metric="y", is_primary=True)
    assert [row[f"{period}_rel_effect"] for period in ("day", "first_third", "last_third")] == approx([0] * 3, abs=0.04)
    assert [each["check"] for each in lab.run("results", "--health").rows if each["status"] == "fail"] == []


@pytest.mark.slow
def test_an_arm_that_enters_sooner_or_many_units_in_two_arms_give_no_verdict(own_lab):
    rng = np.random.default_rng(0)
    treated = rng.integers(2, size=GRAPH.size)
    lab = entering(own_lab, rng.integers(6 - treated), treated)
    with (lab.folder / "assignments.csv").open("a") as file:
        file.writelines(f"{unit},{ARMS[1 - treated[unit]]},2026-03-06\n" for unit in np.flatnonzero(treated)[:16])
    assert one(lab.estimators("dim").score(DATES[-1]).rows)["arm_units"] == treated.sum()
    assert lab.health("entry_timing", status="fail")["detail"].startswith(
        "How early a unit enters depends on its own arm"
    )
    assert lab.health("assignments.two_arms", status="fail")["value"] == 16
    assert lab.run("results", "--decisions").rows[0]["decision"] == "Fix the data"
    lab.table("assignments", [(0, "control", "2026-04-01")], "unit_id,arm,date")
    assert "no unit has entered by 2026-03-06" in lab.score(DATES[-1]).refusal
