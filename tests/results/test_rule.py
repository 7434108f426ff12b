"""Which changes to a config make a launch easier."""

import datetime as dt

import pytest

from netab_spark.config.load import load_config
from netab_spark.errors import ConfigError
from netab_spark.results.rule import easings, rule_of
from netab_spark.scorecard.consequences import Consequences

START = dt.date(2026, 3, 1)
Y, GUARD = {"column": "y"}, {"column": "z", "direction": "lower", "guardrail": {"margin": 0.05}}
BASE = {
    "experiment": "e",
    "start_date": START,
    "end_date": "2026-03-10",
    "control": "a",
    "arms": {"a": 0.5, "b": 0.5},
    "metrics": {"y": Y, "z": GUARD},
}


def eased(change, day=5, primary="amii_reg", first="amii_reg"):
    old, new = rule_of(load_config(BASE), first), rule_of(load_config(BASE | change), primary)
    return list(easings(old, new, START, START + dt.timedelta(day - 1)))


@pytest.mark.parametrize(
    ("change", "phrase"),
    [
        ({"end_date": "2026-03-05"}, "end_date has changed"),
        ({"decision": {"alpha": 0.1}}, "decision.alpha has changed"),
        ({"decision": {"sequential": False}}, "decision.sequential has changed"),
        ({"decision": {"correction": "bh"}}, "decision.correction is milder"),
        ({"decision": {"segment": "triggered"}}, "decision.segment was all"),
        ({"metrics": {"y": Y}}, "z no longer decides"),
        ({"metrics": {"y": Y | {"decides": False}, "z": GUARD}}, "y no longer decides"),
        ({"metrics": {"y": Y, "z": GUARD, "w": {"column": "w"}}}, "w now decides"),
        ({"metrics": {"y": Y, "z": GUARD | {"guardrail": {"margin": 0.06}}}}, "the margin of z is wider"),
        ({"metrics": {"y": Y, "z": GUARD | {"guardrail": {"absolute_margin": 1}}}}, "the margin of z is wider"),
        ({"metrics": {"y": Y, "z": GUARD | {"guardrail": None}}}, "z is no longer a guardrail"),
        ({"metrics": {"y": Y | {"guardrail": {"margin": 0}}, "z": GUARD}}, "y has become a guardrail"),
        ({"metrics": {"y": Y | {"direction": "lower"}, "z": GUARD}}, "y is defined anew"),
        ({"metrics": {"y": Y | {"where": "os = 'ios'"}, "z": GUARD}}, "y is defined anew"),
    ],
)
def test_each_easing_is_named(change, phrase):
    assert eased(change) == [phrase]


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"decision": {"alpha": 0.01}},
        {"metrics": {"z": GUARD | {"guardrail": {"margin": 0.01}}, "renamed": Y}},
        {"metrics": {"y": Y, "z": GUARD, "w": GUARD | {"column": "w"}, "aside": {"column": "v", "decides": False}}},
        {"segments": ["os"]},
    ],
)
def test_a_stricter_rule_or_another_name_is_none(change):
    assert eased(change) == []


def test_a_schedule_is_easier_on_the_days_that_it_gives_more():
    longer, late = {"end_date": "2026-03-20"}, {"decision": {"schedule": "late"}}
    assert (
        [bool(eased(longer, day)) for day in (10, 11)] == [bool(eased(late, day)) for day in (9, 10)] == [False, True]
    )


def test_a_metric_or_an_estimator_may_be_mended_only_after_a_day_with_no_verdicts():
    mended = {"metrics": {"y": {"column": "right"}, "z": GUARD}}
    assert eased(mended, primary="dim") == ["the primary estimator was amii_reg", "y is defined anew"]
    assert eased(mended, primary="dim", first=None) == eased({"metrics": {"x": Y, "z": GUARD}}, first=None) == []


def test_a_filter_on_the_triggers_chooses_a_segment():
    configs = (
        load_config(BASE | {"decision": {"segment": "triggered"}, "tables": {"triggers": {"path": "t.csv"} | more}})
        for more in ({}, {"where": "os = 'ios'"})
    )
    assert "y is defined anew" in easings(*(rule_of(each, "dim") for each in configs), START, START)


RAMP = {"phases": [{"from": "2026-03-04", "arms": BASE["arms"], "burn_in_days": 1}]}


@pytest.mark.parametrize(
    ("metric", "more", "held_on"),
    [
        (Y | {"days": {"to": 3}}, {}, [1, 2]),
        (Y | {"days": {"from": 3}}, {}, []),
        ({"numerator": "y", "denominator": Y | {"days": {"from": 2, "to": 4}}}, {}, [1, 2, 3]),
        (Y | {"days": {"to": 2}}, RAMP, [1, 4, 5]),
    ],
)
def test_a_metric_is_held_back_until_its_window_closes(metric, more, held_on):
    config = load_config(BASE | more | {"metrics": {"y": metric}})
    days = range(1, 11)
    assert [
        day for day in days if Consequences(config, START + dt.timedelta(day - 1), False, []).held_back("y")
    ] == held_on


def test_a_window_that_cannot_close_is_refused():
    assert load_config(BASE | RAMP | {"metrics": {"y": Y | {"days": {"to": 6}}}})
    with pytest.raises(ConfigError, match="day 7 is after end_date, which is the last phase's day 6"):
        load_config(BASE | RAMP | {"metrics": {"y": Y | {"days": {"to": 7}}}})


def test_too_many_quantiles_are_refused_from_the_config():
    with pytest.raises(ConfigError, match="4,200 series"):
        load_config(BASE | {"metrics": {f"q{n}": Y | {"quantile": 0.5} for n in range(300)}})
