import pytest

from tests.support.published import START, row, summary_of

UP, DOWN, FLAT = row("y", "A", 0.1), row("z", "A", -0.1), row("y", "A", 0.004)
UNSURE, SAFE = row("crashes", "A", 0), row("crashes", "A", 0, verdict="safe")


@pytest.mark.parametrize(
    ("rows", "decision"),
    [
        ([UP, SAFE], "Launch: A improves y, and no metric is shown to be worse"),
        ([UP, DOWN], "Do not launch: A harms z"),
        ([UP, UNSURE], "Keep running: A improves y, but is not shown to be safe for crashes"),
        ([FLAT, SAFE], "Keep running: no gain from A is clear"),
        ([SAFE], "Launch: A keeps every guardrail within its margin"),
        ([DOWN, row("z", "B", 0.1)], "Launch: B improves z, and no metric is shown to be worse"),
        ([DOWN, row("z", "B", 0)], "Keep running: no gain from B is clear"),
        ([UP | {"verdict": "withheld", "reason": "burn-in"}], "Keep running: there is no verdict (burn-in)"),
    ],
)
def test_the_decision_follows_the_verdicts(rows, decision):
    found = summary_of(rows, guardrails=["crashes"]).decision
    assert f"{found.action}: {found.why}" == decision


def test_an_experiment_that_ends_without_a_gain_is_not_launched():
    assert summary_of([FLAT], end=START).decision.action == "Do not launch"


def test_a_sentence_keeps_to_one_scale_and_says_what_is_ruled_out():
    absolute = FLAT | {"metric": "n", "seq_rel_ci_lower": None, "seq_rel_ci_upper": None}
    gain, flat, own_units = (line.sentence for line in summary_of([UP, FLAT, absolute]).lines)
    assert gain == "Launching A would raise y by about 10.0% (+9.0% to +11.0%), which is good."
    assert flat.endswith("A fall of more than 0.6%, or a rise of more than 1.4%, is ruled out.")
    assert own_units.endswith("A fall of more than 0.06, or a rise of more than 0.14, is ruled out.")


def test_a_warning_is_a_finding_only_if_the_primary_estimator_allows_for_it():
    health = [("interference", "warn", ""), ("interior_gap", "warn", "Use amii_reg"), ("balance", "warn", "")]
    for estimator, problems in (("mii", health[1:]), ("dim", health)):
        summary = summary_of([UP | {"estimator": estimator}], health=health)
        assert [each["check"] for each in summary.problems] == [check for check, *_ in problems]
