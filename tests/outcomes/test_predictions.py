import itertools

import pytest
from pytest import approx

from tests.support.lab import DAY, MII, Y, one
from tests.support.needs import slow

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


@pytest.mark.parametrize("metrics", [*slow(5, 16), 18])
def test_many_metrics_each_find_their_own_predictions(lab, metrics):
    lab.config["metrics"] = {f"m{n}": {"column": "y"} for n in range(metrics)}
    rows = [(u, f"m{n}", arm, n * value) for n in range(metrics) for u, _, arm, value, _ in GOOD]
    scored = lab.table("predictions", [*rows, rows[-1]]).estimators("gnn").score().rows
    assert [row["effect"] for row in scored] == approx([*range(0, 2 * (metrics - 1), 2), None])
    assert "repeated for 1 units" in scored[-1]["reason"]


@pytest.mark.slow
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


WIDE = [(unit, DAY, int(unit[1]), 2 * int(unit[1]), 1, 5) for unit in Y]
WIDE_HEADER = "unit_id,date,F_y_control,f_y_treatment,f_a.b_control,f_a.b_treatment"


def score_wide(lab, rows, header=WIDE_HEADER, pattern="f_{metric}_{arm}"):
    lab.config["metrics"]["a.b"] = {"column": "y"}
    lab.table("predictions", rows, header).config["tables"]["predictions"] = {
        "path": "predictions.csv",
        "wide": pattern,
    }
    return lab.estimators("mii gnn amii amii_cal").score()


def test_wide_predictions_give_the_means_worked_out_by_hand(lab):
    rows = score_wide(lab, [*WIDE, ("a1", "2026-03-02", 9, 9, 9, 9)]).rows
    assert [row["effect"] for row in rows if row["estimator"] == "gnn"] == approx([2, 4])
    assert one(rows, metric="y", estimator="amii")["effect"] == approx(2 + (8 - 10) / 3 - (11 - 11) / 5)
    assert "remove `wide`" in lab.run("train", "--date", DAY).refusal


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "header", "reason", "spoilt"),
    [
        (WIDE, WIDE_HEADER.replace("f_y_treatment", "other"), "no column 'f_y_treatment'", ["y"]),
        ([("a1", DAY, "", 1, 1, 1), *WIDE[1:]], WIDE_HEADER, "missing for 1 units", ["y"]),
        ([("a1", DAY, 1, 1, "inf", 1), *WIDE[1:]], WIDE_HEADER, "not finite for 1 units", ["a.b"]),
        ([*WIDE, WIDE[0]], WIDE_HEADER, "repeated for 1 units", ["y", "a.b"]),
    ],
)
def test_a_fault_in_wide_predictions_spoils_only_what_needs_them(lab, rows, header, reason, spoilt):
    lost = [row for row in score_wide(lab, rows, header).rows if row["status"] == "unavailable"]
    assert [(row["metric"], row["estimator"]) for row in lost] == list(
        itertools.product(spoilt, ["gnn", "amii", "amii_cal"])
    )
    assert all(reason in row["reason"] for row in lost)


def test_a_pattern_must_tell_the_metrics_and_arms_apart(lab):
    assert "needs `{arm}`" in score_wide(lab, WIDE, pattern="f_{metric}").refusal
    row = one(score_wide(lab, WIDE, pattern="f_y_{arm}").rows, metric="y", estimator="gnn")
    assert "more than one metric" in row["reason"]
