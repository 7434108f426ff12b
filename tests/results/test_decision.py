import pytest

from netab_spark.results.decision import DecisionDay, SignedEffect, Verdict, decide


def verdict(metric, word, arm="A", lift=None, worst=None, **more):
    relative = None if lift is None else SignedEffect(lift, worst)
    return Verdict(metric=metric, arm=arm, verdict=word, relative=relative, **more)


UP, FLAT = verdict("y", "better", lift=0.1), verdict("y", "inconclusive")
DOWN = verdict("z", "worse", lift=-0.2, worst=-0.3)
SAFE, UNSURE = (verdict("crashes", word, is_guardrail=True) for word in ("safe", "inconclusive"))
HIDDEN = verdict("z", "withheld", reason="no denominator")
LAUNCH = "Launch: A improves y, and no metric is shown to be worse"


@pytest.mark.parametrize(
    ("day", "expected"),
    [
        (DecisionDay([UP, SAFE]), LAUNCH),
        (DecisionDay([UP, DOWN]), "Do not launch: A harms z"),
        (DecisionDay([UP, UNSURE]), "Keep running: A improves y, but is not shown to be safe for crashes"),
        (DecisionDay([FLAT, SAFE]), "Keep running: no gain from A is clear"),
        (DecisionDay([FLAT], is_last=True), "Do not launch: the experiment has ended, and no gain from A is clear"),
        (DecisionDay([SAFE]), "Launch: A keeps every guardrail within its margin"),
        (DecisionDay([]), "Keep running: no metric decides"),
        (DecisionDay([HIDDEN]), "Keep running: there is no verdict (no denominator)"),
        (DecisionDay([UP, HIDDEN]), "Keep running: A improves y, but there is no verdict on z (no denominator)"),
        (DecisionDay([UP, verdict("z", "withheld", is_constant=True)]), LAUNCH),
        (DecisionDay([UP], failed=["srm"]), "Fix the data: srm failed, so no verdict is given"),
        (DecisionDay([UP, verdict("z", "worse", "B")]), f"{LAUNCH}; B harms z"),
        (DecisionDay([DOWN, verdict("z", "inconclusive", "B")]), "Keep running: no gain from B is clear; A harms z"),
        (DecisionDay([DOWN, verdict("y", "worse", "B")]), "Do not launch: A harms z; B harms y"),
        (DecisionDay([UP, verdict("y", "worse", is_backstop=True)]), "Do not launch: A harms y over everyone"),
        (DecisionDay([verdict("z", "worse", is_backstop=True), DOWN]), "Do not launch: A harms z"),
        (DecisionDay([FLAT, verdict("y", "better", is_backstop=True)]), "Keep running: no gain from A is clear"),
        (DecisionDay([UP, verdict("y", None, is_backstop=True)]), LAUNCH),
        (
            DecisionDay([UP, SAFE, verdict("crashes", None, is_guardrail=True, is_backstop=True)]),
            "Keep running: A improves y, but is not shown to be safe for crashes over everyone",
        ),
    ],
)
def test_the_decision_follows_the_verdicts(day, expected):
    found = decide(day)
    assert f"{found.action}: {found.why}" == expected
    assert found.arm == ("A" if found.action == "Launch" else None)


def test_of_two_good_arms_the_better_is_launched():
    assert decide(DecisionDay([UP, verdict("y", "better", "B", lift=0.2)])).arm == "B"


def later(worst, phase=2, **more):
    return DecisionDay([UP, verdict("z", "inconclusive", lift=0, worst=worst)], phase=phase, **more)


@pytest.mark.parametrize(
    ("between", "today", "action"),
    [
        ([], later(-0.25), "Do not launch"),
        ([], later(-0.15), "Launch"),
        ([], DecisionDay([verdict("y", "withheld"), HIDDEN], phase=2), "Do not launch"),
        ([later(-0.25)], later(-0.25, phase=3), "Do not launch"),
        ([later(-0.15)], later(-0.25, phase=3), "Launch"),
        ([later(-0.15, failed=["srm"])], later(-0.25), "Do not launch"),
        ([], DecisionDay([UP], phase=2), "Launch"),
    ],
)
def test_harm_stands_until_a_later_interval_rules_it_out(between, today, action):
    assert decide(today, [DecisionDay([UP, DOWN]), *between]).action == action


def test_without_a_lift_a_harm_is_scaled_to_the_shorter_window():
    def day(word, change, **more):
        return DecisionDay([UP, verdict("z", word, absolute=change)], **more)

    ten_days = day("worse", SignedEffect(-10, -12), days_scored=10)
    assert decide(day("inconclusive", SignedEffect(0, -2), phase=2), [ten_days]).action == "Do not launch"
    assert decide(day("inconclusive", SignedEffect(0, -0.5), phase=2), [ten_days]).action == "Launch"


def test_a_standing_harm_is_named_once():
    then = DecisionDay([DOWN, verdict("z", "worse", is_backstop=True)])
    today = DecisionDay([verdict("z", "inconclusive", is_backstop=each) for each in (False, True)], phase=2)
    assert decide(today, [then]).why.startswith("A harmed z in an earlier phase")
