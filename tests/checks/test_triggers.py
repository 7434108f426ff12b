"""Whether the arms trigger alike. Each unit has rows before its trigger and after it."""

import numpy as np
import pytest

from netab_spark.aggregate.draw import Draw, Outcome, make_design
from netab_spark.checks import trigger_balance
from netab_spark.inference.terms import column
from netab_spark.inference.unit import describe_unit
from tests.support.lab import DAY, Y, one
from tests.support.worlds import HALVES, put_in_lab, ring_of_villages

GRAPH = ring_of_villages(60, 30)
DESIGN = make_design(GRAPH, HALVES)
UNIT = describe_unit(DESIGN, has_pre=False)
TESTS = trigger_balance.how_often(UNIT) | trigger_balance.how_early(UNIT, column("day"))
TESTS["which row"] = trigger_balance.at_which_row(UNIT, column("before"), column("rows"))


def finding(seed, *, often=0.0, sooner=0.0, late_log=0.0, after=0.0, always=0.0, days=7):
    """Each keyword is what the treatment adds."""
    rng = np.random.default_rng(seed)
    level = rng.integers(2, size=GRAPH.clusters)
    z = level[GRAPH.cluster]
    triggered = (rng.random(GRAPH.size) < 0.5 + often * z) * 1.0
    day = rng.integers(days, size=GRAPH.size) + sooner * (1 - z)
    before, rest = rng.poisson(2 * (1 + always * z)), rng.poisson(3 * (1 + (always + after) * z))
    moved = (rng.random(GRAPH.size) < late_log * (1 - z)) & (rest > 0)
    traits = {
        "triggered": triggered,
        "day": day * triggered,
        "before": 1.0 * before + moved,
        "rows": 1.0 * before + rest,
    }
    draw = Draw(GRAPH, DESIGN, level, traits)
    return trigger_balance.strongest(
        trigger_balance.findings(TESTS, draw.source(Outcome(triggered)), draw.counts, DESIGN.arms)
    )


@pytest.mark.parametrize(
    ("treatment", "phrase"),
    [
        ({"often": 0.2}, "Whether a unit triggers depends on its own arm"),
        ({"sooner": 1}, "How early a unit triggers depends on its own arm"),
        ({"sooner": 1, "days": 1}, "How early a unit triggers depends on its own arm"),
        ({"late_log": 1}, "which row"),
    ],
)
def test_arms_that_trigger_differently_fail(treatment, phrase):
    found = finding(0, **treatment)
    assert (found.status, found.phrase) == ("fail", phrase)


@pytest.mark.parametrize("treatment", [{}, {"after": 1}, {"always": 1}, {"always": 0.5, "after": 1}, {"days": 1}])
def test_an_effect_on_the_rows_is_no_fault_of_the_trigger(treatment):
    assert "fail" not in {finding(seed, **treatment).status for seed in range(15)}


@pytest.mark.slow
def test_newcomers_who_decide_must_trigger_alike_too(lab):
    """The population does. Treated newcomers trigger a day sooner, so they have twice the days to count."""
    days, level, new = (DAY, "2026-03-02"), np.arange(GRAPH.clusters) % 2, range(GRAPH.size, GRAPH.size + 200)
    arms, rng = list(HALVES), np.random.default_rng(0)
    put_in_lab(lab, GRAPH).table("outcomes", [(unit, day, rng.normal(9)) for unit in range(new.stop) for day in days])
    listed = [("", f"k{k:04}", arms[arm]) for k, arm in enumerate(level)] + [(u, "", arms[u % 2]) for u in new]
    lab.estimators("dim").table("assignments", listed, "unit_id,cluster_id,arm")
    first = [(unit, rng.choice(days)) for unit in range(GRAPH.size)] + [(unit, days[1 - unit % 2]) for unit in new]
    lab.table("triggers", first, "unit_id,date").config["decision"] = {"segment": "newcomers"}
    lab.config["metrics"]["y"]["since"], lab.config["network"]["newcomers"] = "trigger", True
    row = one(lab.score(days[1]).rows, segment="newcomers")
    assert (row["rel_effect"], row["verdict"]) == (pytest.approx(1, abs=0.1), "withheld")
    assert lab.health("trigger_timing")["detail"].startswith("How early a unit triggers depends on its own arm")


@pytest.mark.slow
def test_each_day_is_judged_by_its_own_triggers_beside_a_quantile(lab):
    """Only the treatment triggers on the second day."""
    lab.table("outcomes", [(unit, day, y) for unit, y in Y.items() for day in (DAY, "2026-03-02")]).estimators("dim")
    first = [(unit, DAY) for unit in Y if unit[1] == "1"] + [(unit, "2026-03-02") for unit in Y if unit[0] in "ab"]
    lab.table("triggers", first, "unit_id,date").config["metrics"]["y"]["quantile"] = 0.5
    for day, shares in ((DAY, "control 33.3%, treatment 33.3%"), ("2026-03-02", "control 33.3%, treatment 100.0%")):
        assert lab.score(day).rows and shares in lab.health("trigger_balance", date=day)["detail"]
