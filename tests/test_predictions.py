import itertools

import pytest
from pytest import approx

from tests.support.lab import DAY, MII, Y, one

GOOD = [(unit, "y", arm, value, DAY) for unit in Y for arm, value in (("control", 1), ("treatment", 3))]
HEADER = "unit_id,metric,arm,prediction,date"


@pytest.mark.parametrize(
    ("rows", "reason"),
    [
        (GOOD[:-3], "missing for 2 units"),
        (GOOD + GOOD[:1], "repeated for 1 units"),
        ([("a1", "y", "control", "inf", DAY), *GOOD[1:]], "not finite for 1 units"),
        ([(*row[:4], "2026-03-02") for row in GOOD], "none are dated 2026-03-01"),
        ([*GOOD, ("ragged",)], "does not have the header's 5 cells"),
        (None, "tables.predictions"),
    ],
)
def test_unusable_predictions_spoil_only_the_estimators_that_need_them(lab, rows, reason):
    if rows:
        lab.table("predictions", rows, HEADER)
    scored = lab.estimators("mii gnn amii").score().rows
    assert one(scored, estimator="mii")["effect"] == approx(MII)
    for name in ("gnn", "amii"):
        row = one(scored, estimator=name)
        assert (row["status"], row["effect"]) == ("unavailable", None)
        assert reason in row["reason"]


def test_each_metric_uses_its_own_predictions_of_the_scored_day(lab):
    lab.config["metrics"] |= {"other": {"column": "y"}, "rate": {"numerator": "y", "denominator": "y"}}
    parts = [
        (u, f"rate.{part}", arm, value + more, DAY)
        for u, _, arm, value, _ in GOOD
        for part, more in (("numerator", 0), ("denominator", 1))
    ]
    lab.table("predictions", GOOD + parts + [(*row[:3], 99, "2026-03-02") for row in GOOD], HEADER)
    effects = {row["metric"]: row["effect"] for row in lab.estimators("gnn").score().rows}
    assert effects == {"y": approx(2), "other": None, "rate": approx(3 / 4 - 1 / 2)}


@pytest.mark.parametrize("metrics", [5, 16, 18])
def test_many_metrics_each_find_their_own_predictions(lab, metrics):
    lab.config["metrics"] = {f"m{n}": {"column": "y"} for n in range(metrics)}
    rows = [(u, f"m{n}", arm, n * value) for n in range(metrics) for u, _, arm, value, _ in GOOD]
    scored = lab.table("predictions", [*rows, rows[-1]]).estimators("gnn").score().rows
    assert [row["effect"] for row in scored] == approx([*range(0, 2 * (metrics - 1), 2), None])
    assert "repeated for 1 units" in scored[-1]["reason"]


def test_a_prediction_counts_once_however_its_metric_and_arm_are_spelled(lab):
    lab.config["metrics"] = {name: {"column": "y"} for name in ("7", "twice")}
    spellings = itertools.cycle([("7", "{}"), ("7.0", "{}"), (" 7", "{} ")])
    rows = [
        (unit, name, padded.format(arm), value)
        for (unit, _, arm, value, _), (name, padded) in zip(GOOD, spellings, strict=False)
    ]
    rows += [(unit, "twice", arm, value) for unit, _, arm, value, _ in GOOD] + [("a1", "twice ", "control", 1)]
    rows += [("a1", "unknown", "control", 99), ("a1", "7", "unknown", 99)]
    scored = lab.table("predictions", rows).estimators("gnn").score().rows
    assert one(scored, metric="7")["effect"] == approx(2)
    assert "repeated for 1 units" in one(scored, metric="twice")["reason"]
