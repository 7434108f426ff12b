"""Verdicts that see only some of a metric's days or units."""

import numpy as np
import pytest
from pytest import approx

from tests.support.lab import one
from tests.support.worlds import put_in_lab, ring_of_villages

pytestmark = pytest.mark.slow

GRAPH, DATES = ring_of_villages(40, 10), [f"2026-03-0{day}" for day in range(1, 10)]
LEVEL = np.arange(GRAPH.clusters) % 2
TREATED = LEVEL[GRAPH.cluster]


def with_outcomes(lab, lifts):
    """Everyone has 1 a day, with little noise, and the treated have these lifts."""
    y = 1 + np.outer(TREATED, lifts) + np.random.default_rng(0).normal(0, 0.02, (GRAPH.size, len(lifts)))
    lab.config["decision"] = {"sequential": False}
    put_in_lab(lab, GRAPH, LEVEL).estimators("dim")
    return lab.table("outcomes", [(unit, DATES[day], y[unit, day]) for unit, day in np.ndindex(y.shape)])


def ramped_by_unit(lab, graph):
    """A fifth are treated on the first day, and half from the second."""
    put_in_lab(lab, graph).estimators("dim")
    del lab.config["tables"]["clusters"]
    lab.config |= {"randomized_by": "unit", "arms": {"control": 0.8, "treatment": 0.2}}
    lab.config["phases"] = [{"from": DATES[1], "arms": {"control": 0.5, "treatment": 0.5}}]
    return lab


def decision(lab):
    return lab.run("results", "--decisions").rows[-1]


def test_a_margin_for_nine_days_is_a_third_as_large_on_the_last_three(lab):
    with_outcomes(lab, [0] * 6 + [0.25] * 3)
    guardrail, active = {"direction": "lower", "guardrail": {"absolute_margin": 1.35}}, {"type": "conversion"}
    lab.config["metrics"] = {
        "y": {"column": "y", **guardrail},
        "per_active": {"numerator": "y", "denominator": {"column": "y", **active}, **guardrail},
        "per_row": {"numerator": "y", "denominator": {"type": "count"}, **guardrail},
    }
    rows = lab.score(DATES[-1]).rows
    *shrunk, per_row = (one(rows, metric=name) for name in lab.config["metrics"])
    for row in shrunk:
        assert (row["effect"], row["verdict_scale"]) == (approx(0.75, abs=0.02), approx(1 / 3, rel=0.01))
    assert [row["verdict"] for row in (*shrunk, per_row)] == ["worse", "worse", "safe"]
    assert per_row["verdict_scale"] == 1
    assert "margin +0.45" in lab.run("results", form="table").out


def test_a_margin_for_the_last_days_waits_for_all_of_them(lab):
    with_outcomes(lab, [0.2] * 2)
    weekly = {"column": "y", "days": {"last": 7}, "direction": "lower"}
    margins = {"absolute": {"absolute_margin": 0.7}, "relative": {"margin": 0.3}}
    lab.config["metrics"] = {name: weekly | {"guardrail": margin} for name, margin in margins.items()}
    assert [row["verdict"] for row in lab.score(DATES[1]).rows] == ["inconclusive", "safe"]
    assert "its window is open until 2026-03-07" in decision(lab)["why"]
    lab.config["end_date"] = DATES[4]
    assert "metrics.absolute.days: day 7 is after end_date" in lab.score(DATES[1]).refusal


def test_a_late_harm_stands_at_its_own_size(lab):
    with_outcomes(lab, [0.6, 0.2, -0.2, 0.1])
    lab.config["phases"] = [{"from": DATES[3], "arms": lab.config["arms"]}]
    assert one(lab.score(DATES[2]).rows, rel_effect=approx(0.2, abs=0.01))["verdict"] == "worse"
    assert "+20." not in lab.run("results", form="table").out.partition("last third")[2].splitlines()[0]
    lab.score(DATES[3])
    assert decision(lab)["decision"] == "Launch"


def test_open_windows_do_not_dilute_a_harm(own_lab):
    """Of each cluster's five casual units, one triggers on day 2 and the rest on day 3. The five keen ones all do on
    day 2. Each treated unit loses 0.3."""
    lab, place = with_outcomes(own_lab, [-0.3] * 3), np.arange(GRAPH.size) % 10
    lab.table("triggers", [(unit, DATES[1 + (0 < at < 5)]) for unit, at in enumerate(place)], "unit_id,date")
    lab.table("covariates", enumerate(np.where(place < 5, "casual", "keen")), "unit_id,kind")
    lab.config["segments"], lab.config["decision"]["segment"] = ["kind"], "kind=casual"
    window = {"column": "y", "since": "trigger", "days": {"from": 2, "to": 2}}
    lab.config["metrics"] = {"y": window | {"guardrail": {"absolute_margin": 0.2}}}
    assert one(lab.score(DATES[1]).rows, segment="all")["reason"] == "no unit's own window has closed yet"
    assert decision(lab)["decision"] == "Keep running"
    rows = lab.score(DATES[2]).rows
    for segment, share in {"all": 0.6, "kind=casual": 0.2}.items():
        row = one(rows, segment=segment, verdict="worse")
        assert (row["effect"], row["verdict_scale"]) == (approx(-0.3 * share, abs=0.005), approx(share))
    assert "the windows of 20.0% of the triggered units" in (page := lab.run("report", form="markdown").out)
    assert "So its margin of 0.2 counts as 0.04." in page


def test_open_windows_do_not_shrink_a_quantiles_margin(own_lab):
    """Three in ten have closed, and the 95th percentile is among them. It gains half its margin."""
    lab = with_outcomes(own_lab, [0.1] * 3)
    lab.table("triggers", [(unit, DATES[1 + (unit % 10 > 2)]) for unit in range(GRAPH.size)], "unit_id,date")
    window = {"column": "y", "since": "trigger", "days": {"from": 2, "to": 2}, "direction": "lower"}
    lab.config["metrics"] = {"p95": window | {"quantile": 0.95, "of": "units", "guardrail": {"absolute_margin": 0.2}}}
    row = one(lab.score(DATES[2]).rows, segment="all")
    assert (row["effect"], row["verdict"], row["verdict_scale"]) == (approx(0.1, abs=0.02), "inconclusive", 1)


def test_a_ramp_in_a_log_has_only_the_units_that_it_sees(own_lab):
    """Half the units are active on a day, and only then logged. The ramp from 10% to 50% changes nothing."""
    graph, rng = ring_of_villages(50, 30), np.random.default_rng(0)
    lot, active = rng.random(graph.size), np.argwhere(rng.random((graph.size, 4)) < 0.5)
    lab = put_in_lab(own_lab, graph).estimators("dim")
    del lab.config["tables"]["clusters"]
    lab.config |= {"randomized_by": "unit", "arms": {"control": 0.9, "treatment": 0.1}}
    lab.config["phases"] = [{"from": DATES[2], "arms": {"control": 0.5, "treatment": 0.5}}]
    lab.table("outcomes", [(unit, DATES[day], 1) for unit, day in active])
    log = [(u, "treatment" if lot[u] < (0.1 if day < 2 else 0.5) else "control", DATES[day]) for u, day in active]
    rows = lab.table("assignments", log, "unit_id,arm,date").run("scorecard", "--from", DATES[1], "--to", DATES[3]).rows
    units, days = np.unique(active[active[:, 1] >= 2, 0], return_counts=True)
    row, is_treated = one(rows, date=DATES[3]), lot[units] < 0.5
    assert [row["arm_mean"], row["control_mean"]] == approx([days[is_treated].mean(), days[~is_treated].mean()])
    assert [each["decision"] for each in lab.run("results", "--decisions").rows] == ["Keep running"] * 3
    assert lab.health("returning_units", date=DATES[3])["value"] == approx(
        np.isin(units, active[active[:, 1] < 2, 0]).mean()
    )
    lab.table("assignments", [each for each in log if each[2] < DATES[2]], "unit_id,arm,date")
    assert "name its date `from_date`" in lab.score(DATES[3]).refusal


@pytest.mark.parametrize(("late_share", "action"), [(0.1, "Do not launch"), (0.6, "Launch")])
def test_a_minority_of_latecomers_does_not_speak_for_a_log_of_first_exposures(own_lab, late_share, action):
    """The treatment harms those who came before the step, and helps those who come after it."""
    graph, rng = ring_of_villages(60, 30), np.random.default_rng(0)
    lab = ramped_by_unit(own_lab, graph)
    late = (rng.random(graph.size) < late_share).astype(int)
    treated = rng.random(graph.size) < np.where(late, 0.5, 0.2)
    y = 5 + treated * (2 * late - 1) + rng.normal(0, 0.5, graph.size)
    log = [(unit, "treatment" if treated[unit] else "control", DATES[day]) for unit, day in enumerate(late)]
    lab.table("assignments", log, "unit_id,arm,date")
    lab.table("outcomes", [(unit, DATES[day], y[unit]) for unit, first in enumerate(late) for day in range(first, 2)])
    lab.run("scorecard", "--from", DATES[0], "--to", DATES[1])
    assert [each["decision"] for each in lab.run("results", "--decisions").rows] == ["Do not launch", action]


def test_the_survivors_of_an_earlier_phase_do_not_clear_its_harm(own_lab):
    """The treatment drives away most of the weak users, and changes nothing for the rest."""
    graph, rng = ring_of_villages(100, 30), np.random.default_rng(0)
    lab = ramped_by_unit(own_lab, graph)
    lot, is_weak = rng.random(graph.size), rng.random(graph.size) < 0.25
    is_gone = (lot < 0.2) & is_weak & (rng.random(graph.size) < 0.8)
    y = (np.where(is_weak, 1, 5) + rng.normal(0, 0.3, graph.size)) * ~is_gone
    seen = [(unit, day) for unit, day in np.ndindex(graph.size, 2) if not (day and is_gone[unit])]
    log = [(unit, "treatment" if lot[unit] < (0.2, 0.5)[day] else "control", DATES[day]) for unit, day in seen]
    lab.config["decision"] = {"sequential": False}
    lab.table("assignments", log, "unit_id,arm,date").table("outcomes", [(u, DATES[day], y[u]) for u, day in seen])
    lab.run("scorecard", "--from", DATES[0], "--to", DATES[1])
    assert f"treatment {1 - is_gone[lot < 0.2].mean():.1%}" in lab.health("returning_units", date=DATES[1])["detail"]
    assert decision(lab)["decision"] == "Do not launch"


@pytest.mark.parametrize(("driven_away", "status"), [(0, "pass"), (0.4, "warn")])
def test_coming_back_is_compared_within_blocks_that_have_their_own_chances(own_lab, driven_away, status):
    """The south has four times the treated share, and far fewer of its users come back whatever their arm."""
    graph, rng = ring_of_villages(100, 30), np.random.default_rng(0)
    lab = ramped_by_unit(own_lab, graph)
    lab.config["blocks"] = {"arms": {"south": {"control": 0.2, "treatment": 0.8}}}
    lot, is_south = rng.random(graph.size), rng.random(graph.size) < 0.5
    treated = lot[:, None] < np.where(is_south[:, None], 0.8, [0.2, 0.5])
    is_back = rng.random(graph.size) < np.where(is_south, 0.5, 0.9) * (1 - driven_away * treated[:, 0])
    seen = [(unit, day) for unit, day in np.ndindex(graph.size, 2) if not day or is_back[unit]]
    arms, blocks = np.where(treated, "treatment", "control"), np.where(is_south, "south", "north")
    lab.table("assignments", [(u, arms[u, day], blocks[u], DATES[day]) for u, day in seen], "unit_id,arm,block,date")
    lab.table("outcomes", [(u, DATES[day], rng.normal(5)) for u, day in seen]).score(DATES[1])
    assert lab.health("returning_units", date=DATES[1])["status"] == status
