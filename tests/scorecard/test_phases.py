"""The lab's experiment as a ramp: only cluster a is treated at first, and b joins it on the third day."""

import csv
import json
from collections import Counter

import pytest
from pytest import approx

from netab_spark.config.load import load_config
from netab_spark.errors import ConfigError
from tests.support.lab import DAY, DIM, MII, Y, one

STEP = "2026-03-03"
HEADER = "cluster_id,arm,from_date"
RAMP = [("a", "treatment", DAY), *((k, "control", "") for k in "bcd"), ("b", "treatment", STEP)]
HALVES = {"control": 0.5, "treatment": 0.5}


@pytest.fixture
def ramp(lab):
    days = {"2026-02-28": 3, DAY: 1, "2026-03-02": 10, STEP: 100, "2026-03-04": 1000, "2026-03-05": 10_000}
    lab.table("outcomes", [(unit, day, y * scale) for day, scale in days.items() for unit, y in Y.items()])
    lab.config |= {"end_date": "2026-03-05", "arms": {"control": 0.75, "treatment": 0.25}}
    lab.config["phases"] = [{"from": STEP, "arms": HALVES, "burn_in_days": 1}]
    return lab.table("assignments", RAMP, HEADER)


@pytest.mark.slow
def test_each_date_is_scored_in_its_own_phase(ramp):
    ramp.config["network"]["pre_days"] = 1
    rows = ramp.run("scorecard", "--from", "2026-03-02", "--to", "2026-03-05").rows
    plain = [row for row in rows if row["estimator"] == "dim"]
    assert [row["phase"] for row in plain] == [1, 2, 2, 2]
    assert [row["effect"] for row in plain] == approx([11 * (9 / 3 - 30 / 9), None, 1000 * DIM, 11_000 * DIM])
    assert one(rows, estimator="mii", date="2026-03-05")["effect"] == approx(11_000 * MII)
    assert (plain[1]["status"], plain[1]["reason"]) == ("unavailable", "burn-in: phase 2 is scored from 2026-03-04")
    # Each of the five days has a fifth of alpha, whichever phase it is in.
    assert plain[3]["seq_p_value"] == approx(min(5 * plain[3]["p_value"], 1))

    health = ramp.run("results", "--health").rows
    assert {row["status"] for row in health if row["check"] == "design_changed"} == {"pass"}
    assert "treatment 1 (expected 1.0)" in one(health, check="srm", date="2026-03-02")["detail"]
    assert "treatment 2 (expected 2.0)" in one(health, check="srm", date="2026-03-04")["detail"]
    assert json.loads(ramp.run("results", "--runs").rows[-1]["context"])["phase"]["first_scored"] == "2026-03-04"

    ramp.table("assignments", [*RAMP, ("c", "treatment", STEP)], HEADER).score("2026-03-05")
    assert ramp.health("design_changed", date="2026-03-05")["value"] == 1


def test_an_undeclared_step_trips_design_changed_from_its_day_on(ramp):
    del ramp.config["phases"]
    assert one(ramp.run("check", "--date", "2026-03-02").rows, check="design_changed")["status"] == "pass"
    tripped = one(ramp.run("check", "--date", STEP).rows, check="design_changed")
    assert tripped["status"] == "fail" and f"1 clusters change their arm on {STEP}" in tripped["detail"]


def test_a_cluster_with_two_arms_on_one_day_publishes_nothing(ramp):
    ramp.table("assignments", [*RAMP, ("b", "control", STEP)], HEADER)
    assert "on one day, have more than one `arm`: 1; such as 'b'" in ramp.score().refusal
    assert ramp.run("results").rows == []


@pytest.mark.parametrize(
    ("phases", "cause"),
    [
        ([{"from": DAY}], "phases.0.from: 2026-03-01 is not after start_date"),
        ([{"from": STEP}, {"from": "2026-03-02"}], "phases.1.from: 2026-03-02 is not after the phase before it"),
        ([{"from": "2026-03-06"}], "is after end_date"),
        ([{"from": STEP, "burn_in_days": 3}], "phases.0.burn_in_days: no day of this phase"),
        ([{"from": STEP, "arms": {"a": 0.5, "b": 0.5}}], "is not in `phases.0.arms`"),
        ([{"form": STEP}], "Did you mean 'from'"),
    ],
)
def test_phases_that_do_not_fit_are_refused(base_lab, phases, cause):
    config = base_lab.config | {"end_date": "2026-03-05", "phases": [{"arms": HALVES} | each for each in phases]}
    with pytest.raises(ConfigError, match=cause):
        load_config(config)


@pytest.mark.slow
def test_assign_adds_the_next_step_and_keeps_the_treated_treated(lab):
    lab.table("clusters", [(unit, unit) for unit in range(4000)])
    own = [(k, "treatment" if k % 10 == 0 else "control", "mine") for k in range(3600)]
    lab.table("assignments", own, "cluster_id,arm,note").config["arms"] = {"control": 0.81, "treatment": 0.09}
    lab.config["phases"] = [{"from": STEP, "arms": {"control": 0.4, "treatment": 0.4, "other": 0.2}}]
    summary = lab.run("assign").rows
    rows = list(csv.DictReader((lab.folder / "assignments.csv").read_text().splitlines()))
    assert sorted((int(r["cluster_id"]), r["arm"], r["note"]) for r in rows if not r["from_date"]) == own
    later = {int(row["cluster_id"]): row["arm"] for row in rows if row["from_date"] == STEP}
    assert all(later[k] == "treatment" for k, arm, _ in own if arm == "treatment")
    assert Counter(later.values()) == {row["arm"]: row["clusters"] for row in summary}
    assert Counter(later.values()) == approx({"control": 1600, "treatment": 1600, "other": 800}, abs=100)
    assert "--force" in lab.run("assign").refusal

    assert [row["phase"] for row in lab.run("assign", "--force").rows] == [1, 1, 1, 2, 2, 2]
    lab.config["phases"][0]["arms"] = {"control": 0.95, "treatment": 0.05}
    assert "keeps a treated cluster treated" in lab.run("assign", "--force").refusal
