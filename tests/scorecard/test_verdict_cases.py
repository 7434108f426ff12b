"""The reference experiments whose decisions are easy to get wrong, through the commands."""

import shutil

import pytest
from pytest import approx

from tests.support.lab import DAY, netab, one
from tests.support.needs import shared

pytestmark = pytest.mark.slow


@pytest.fixture
def run(spark, tmp_path):
    def score(case, *steps):
        """The last rows, and the report. A step is a date, or a config's name and a date."""
        folder = shutil.copytree(shared(f"verdicts/{case}"), tmp_path / case)
        for step in steps or [DAY]:
            name, date = step if isinstance(step, tuple) else ("config", step)
            rows = netab("scorecard", folder / f"{name}.yaml", "--date", date).rows
        report = netab("report", folder / "config.yaml", form="markdown").out.replace("\\", "")
        decision = netab("results", folder / "config.yaml", "--decisions").rows[-1]
        assert f"**{decision['decision']}:** {decision['why']}" in report
        return rows, report

    return score


@pytest.mark.parametrize(
    ("case", "steps", "says"),
    [
        ("ramp-forgets-harm", ["2026-03-10", "2026-03-11"], ["**Do not launch:** treatment harm", "purchases"]),
        ("trigger-hides-harm", [], ["minutes over everyone"]),
        ("other-units-trigger", [], ["**Fix the data:** segment_balance"]),
        ("newcomers-lost", [], ["**Fix the data:** newcomers_srm"]),
        ("withheld-metric", [], ["**Keep running:**", "no verdict on checkout_rate"]),
        ("guardrail-within-margin", [], ["**Keep running:**"]),
        ("guardrail-without-events", [], ["**Launch:**"]),
        ("config-changed", [("first", DAY)], ["**Keep running:**", "score it again"]),
        ("restart-with-pre-days", [("first", "2026-03-02"), "2026-03-04"], ["**Fix the data:**", "pre_period"]),
        ("arm-logs-nothing", ["2026-03-03"], ["**Fix the data:** rows_by_arm"]),
        ("utc-dates-local-days", ["2026-03-02"], ["'date' is the UTC day of 'timestamp'", "tables.outcomes.columns"]),
        ("region-called-na", [], ["column 'region' has 'NA'"]),
        ("new-column-with-pre-days", [], ["no value of replies before the start"]),
    ],
)
def test_the_report_says_what_is_right(run, case, steps, says):
    _, report = run(case, *steps)
    assert [text for text in says if text not in report] == []
    assert case != "trigger-hides-harm" or "**Launch" not in report


def test_a_follow_graph_shows_no_effect_at_two_hops(run):
    assert abs(one(run("directed-two-hops")[0], is_primary=True)["rel_effect"]) < 0.02


def test_a_ratio_is_diluted_part_by_part(run):
    diluted = [row["diluted_effect"] for row in run("diluted-ratio")[0] if row["segment"] == "triggered"]
    assert diluted and diluted == [approx(0.024, abs=0.003)] * len(diluted)


def test_success_and_failure_are_the_same_fact(run):
    ok, failed = (row for row in run("success-rate")[0] if row["is_primary"])
    assert (ok["effect"], ok["std_error"], ok["verdict"]) == (
        approx(-failed["effect"]),
        approx(failed["std_error"]),
        "worse",
    )


def test_a_control_of_zeros_has_no_lift_and_no_rate(run):
    rows = run("control-all-zero")[0]
    assert {(row["control_mean"], row["rel_effect"]) for row in rows if row["metric"] == "clicks"} == {(0, None)}
    assert {row["status"] for row in rows if row["metric"] != "clicks"} == {"unavailable"}
