"""Steady effects whose thirds differ all the same, and thirds in which nothing happens."""

import numpy as np
import pytest
from pytest import approx

from tests.support.lab import one, write_csv
from tests.support.worlds import put_in_lab, ring_of_villages

pytestmark = pytest.mark.slow

GRAPH, DATES = ring_of_villages(60, 40), [f"2026-03-0{day}" for day in range(1, 10)]
LEVEL, DAY = np.arange(GRAPH.clusters) % 2, np.arange(9)
TREATED, SHAPE = LEVEL[GRAPH.cluster][:, None], (GRAPH.size, 9)


def scored(lab, metrics, **columns):
    """The last day's rows, from a value for each unit and day."""
    put_in_lab(lab, GRAPH, LEVEL).estimators("dim")
    lab.config["decision"], lab.config["metrics"] = lab.config.get("decision", {}) | {"sequential": False}, metrics
    rows = [(u, DATES[day], *(float(each[u, day]) for each in columns.values())) for u, day in np.ndindex(SHAPE)]
    return lab.table("outcomes", rows, ",".join(["unit_id,date", *columns])).score(DATES[-1]).rows


def at_most(margin):
    return {"direction": "lower", "guardrail": {"absolute_margin": margin}}


def test_a_late_loss_on_an_event_that_happens_once_is_neither_a_harm_nor_a_launch(lab):
    """The treatment doubles the daily chance of signing up. It puts off leaving, but then more leave than before."""
    rng = np.random.default_rng(0)
    signs_up = rng.geometric(np.where(TREATED, 0.3, 0.15)) - 1 == DAY
    left_by_day = np.repeat([[0.05, 0.03, 0.01], [0.008, 0.03, 0.045]], 3, axis=1).cumsum(axis=1)
    leaves = np.diff(rng.random(TREATED.shape) < left_by_day[TREATED[:, 0]], prepend=False)
    metrics = {
        "signed_up": {"column": "a", "type": "conversion"},
        "left": {"column": "b", "direction": "lower"},
        "visits_to_sign_up": {"numerator": "c", "denominator": "a", "direction": "lower"},
        "visits": {"column": "c"},
        "median": {"column": "b", "quantile": 0.5, "decides": False},
    }
    *once, visits, median = scored(lab, metrics, a=signs_up, b=leaves, c=rng.poisson(10 + TREATED / 2, SHAPE))
    assert [(row["verdict"], row["code"]) for row in once] == [("inconclusive", "catching_up")] * 3
    assert (visits["verdict"], median["effect"], median["trend"]) == ("better", 0, None)
    page = lab.run("report", form="markdown").out
    assert "treatment improves visits, but a late loss on signed_up, left" in page and "**Launch" not in page
    assert "on signed_up has reversed" in page


def test_an_event_that_some_had_before_their_trigger_still_happens_once(own_lab):
    """A fifth have signed up before they trigger. After that, the treatment doubles the daily chance."""
    rng, units = np.random.default_rng(0), np.arange(GRAPH.size)
    was_early = units[:, None] % 5 == 0
    signs_up = np.where(was_early, 0, rng.geometric(np.where(TREATED, 0.4, 0.2))) == DAY
    own_lab.table("triggers", [(unit, DATES[1]) for unit in units], "unit_id,date")
    metrics = {"signed_up": {"column": "a", "type": "conversion", "since": "trigger"}}
    row = scored(own_lab, metrics, a=signs_up)[0]
    assert (row["verdict"], row["code"]) == ("inconclusive", "catching_up")


def test_an_empty_first_third_does_not_hide_a_change(own_lab):
    lab, rng = own_lab, np.random.default_rng(0)
    crashes = (rng.geometric(0.25, TREATED.shape) + 5 == DAY) * TREATED
    write_csv(lab.folder / "crashes.csv", "unit_id,date", [(u, DATES[day]) for u, day in np.argwhere(crashes)])
    lab.config["tables"]["facts"] = {
        "crashes": {"path": "crashes.csv", "allow_empty_days": True, "allow_uneven_arms": True}
    }
    lab.table("triggers", [(unit, DATES[3]) for unit in range(GRAPH.size)], "unit_id,date")
    metrics = {name: {"column": name, "since": "trigger"} for name in ("fades", "stays")}
    metrics["crashes"] = {"table": "crashes", "type": "count", **at_most(1.35)}
    y = rng.normal(1, 0.1, SHAPE)
    rows = scored(lab, metrics, fades=y + TREATED * [0, 0, 0, 0.6, 0.5, 0.2, 0, -0.1, -0.1], stays=y + TREATED * 0.1)
    found = [one(rows, metric=name, segment="all") for name in metrics]
    assert [(row["verdict"], row["trend"]) for row in found] == [
        ("worse", "fading"),
        ("better", None),
        ("worse", "growing"),
    ]


def test_a_steady_harm_stays_within_its_margin_while_more_units_trigger(own_lab):
    """A ninth trigger on each day, and then lose 0.1 a day: 24 of their 45 days are in the last third."""
    lab, rng, first = own_lab, np.random.default_rng(0), np.arange(GRAPH.size)[:, None] % 10
    lab.table("triggers", [(unit, DATES[day]) for unit, (day,) in enumerate(first) if day < 9], "unit_id,date")
    lab.config["decision"] = {"segment": "triggered"}
    y = rng.normal(1, 0.02, SHAPE) + 0.1 * TREATED * (first <= DAY)
    buys = rng.random(SHAPE) < np.where(TREATED * (DAY >= 3), 0.35, 0.6)
    week = {"numerator": {"expression": "y - 1"}, "denominator": {"type": "count", "days": {"to": 7}}}
    buyers = {"numerator": {"column": "buys", "type": "conversion"}, "denominator": {"type": "count"}}
    metrics = {
        "y": {"column": "y", **at_most(0.65)},
        "mixed": {"since": "trigger", **week, **at_most(0.15)},
        "buyers": {**buyers, "guardrail": {"absolute_margin": 0.04}},
    }
    rows = scored(lab, metrics, y=y, buys=buys)
    assert [row for row in rows if row["verdict"] != "safe"] == []
    # Those who triggered on the first three days have 9, 8 and 7 days, against a count of 7.
    assert [row["effect"] for row in rows if row["metric"] == "mixed"] == approx([0.8 / 7] * 2, abs=0.003)
