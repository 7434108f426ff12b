"""The reference experiments that must not launch on a wrong number, through the commands and against pandas."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
import yaml
from pytest import approx

from tests.support.lab import DAY, netab, one
from tests.support.needs import shared

pytestmark = pytest.mark.slow


class Case:
    def __init__(self, name, tmp_path):
        self.folder = shutil.copytree(shared(f"launches/{name}"), tmp_path / name, copy_function=shutil.copyfile)
        self.folder.chmod(0o755)
        self.config = self.folder / "config.yaml"

    def score(self, date=DAY, config="config.yaml"):
        """Returns the decision, which the report must lead with."""
        self.rows = netab("scorecard", self.folder / config, "--date", date).rows
        decision = netab("results", self.config, "--decisions").rows[-1]
        self.report = netab("report", self.config, form="markdown").out.replace("\\", "")
        assert f"**{decision['decision']}:** {decision['why']}" in self.report
        return f"{decision['decision']}: {decision['why']}"

    def edit(self, **changes):
        self.config.write_text(yaml.safe_dump(yaml.safe_load(self.config.read_text()) | changes))
        return self

    def table(self, name):
        return pd.read_csv(self.folder / f"{name}.csv.gz")

    @property
    def arm(self):
        """Each unit's."""
        listed = self.table("assignments")
        return (listed if "unit_id" in listed else listed.merge(self.table("clusters"))).set_index("unit_id").arm

    def means(self, totals):
        by_arm = totals.reindex(self.arm.index, fill_value=0).groupby(self.arm).mean()
        return approx([by_arm.control, by_arm.treatment])

    def plain(self, metric, estimator="dim", **match):
        row = one(self.rows, metric=metric, estimator=estimator, **{"segment": "all"} | match)
        return [row["control_mean"], row["arm_mean"]]

    def verdict(self, metric, segment="all"):
        return one(self.rows, metric=metric, segment=segment, is_primary=True)["verdict"]


@pytest.fixture
def case(spark, tmp_path):
    return lambda name: Case(name, tmp_path)


def test_an_experiment_that_ends_leaves_the_others_their_totals(case):
    it = case("totals-swapped")
    it.score("2026-03-02", ".")
    assert it.score("2026-03-03", ".") == "Do not launch: treatment harms spend"
    spend = pd.read_parquet(it.folder / "outcomes").groupby("unit_id").spend.sum()
    assert it.plain("spend") == it.means(spend) and it.plain("spend") == approx([6.0, 5.4], abs=0.1)


def test_a_segment_has_its_own_quantile(case):
    it = case("quantile-of-a-segment")
    assert not it.score().startswith("Launch")
    rows = it.table("outcomes").merge(it.table("covariates")).query("platform == 'ios'")
    wanted = rows.load_ms.groupby(rows.unit_id.map(it.arm)).quantile(0.95).tolist()
    assert it.plain("p95", segment="platform=ios") == approx(wanted, rel=0.01)
    assert it.plain("p95", "amii_reg", segment="platform=ios") == approx([500, 575], rel=0.05)


def test_a_quantile_that_is_surely_zero_is_safe(case):
    it = case("quantile-surely-zero")
    assert it.score().startswith("Launch")
    assert (it.plain("stalls", "amii_reg"), it.verdict("stalls")) == ([0, 0], "safe")


def test_a_quantile_of_too_few_rows_is_not(case):
    it = case("quantile-of-too-few-rows")
    assert "not shown to be safe" in it.score()
    assert "safe" not in {it.verdict(f"step{n}") for n in range(6)} and it.verdict("messages") == "better"


@pytest.mark.parametrize(
    ("name", "cause"), [("more-triggers", "Whether a unit triggers"), ("earlier-triggers", "How early a unit")]
)
def test_a_metric_since_an_uneven_trigger_decides_nothing(case, name, cause):
    it = case(name)
    assert it.score("2026-03-03").startswith("Fix the data: trigger_timing failed")
    assert f"trigger_timing: {cause}" in it.report and "Remove `since: trigger` from spend" in it.report
    rows = it.table("outcomes").merge(it.table("triggers"), on="unit_id", suffixes=("", "_of_trigger"))
    assert it.plain("spend") == it.means(rows.query("date >= date_of_trigger").groupby("unit_id").spend.sum())
    if name == "more-triggers":
        assert it.edit(metrics={"spend": {"column": "spend"}}).score("2026-03-03").startswith("Keep running: no gain")


def test_a_trigger_that_one_arm_logs_late_is_found(case):
    it = case("trigger-logged-late")
    assert it.score().startswith("Fix the data: trigger_timing failed")
    assert "before the trigger" in it.report and "and decide on `all`" in it.report
    rows = it.table("outcomes").merge(it.table("triggers"), on="unit_id", suffixes=("", "_of_trigger"))
    assert it.plain("started") == it.means(
        rows.query("timestamp >= timestamp_of_trigger").groupby("unit_id").started.max()
    )


def test_an_open_window_shows_no_gain(case):
    it = case("window-still-open")
    assert it.score("2026-03-02").endswith("(bought is held back: its window is open until 2026-03-07)")
    assert it.plain("bought") == it.means((it.table("outcomes").groupby("unit_id").orders.max() > 0) * 1)
    row = one(it.rows, is_primary=True)
    assert row["seq_ci_lower"] > 0 and row["verdict"] == "inconclusive"


def test_a_window_past_the_end_is_refused(case):
    refusal = netab("scorecard", case("window-past-the-end").config, "--date", "2026-03-08").refusal
    assert "metrics.retained.days: day 14 is after end_date, which is the experiment's day 8" in refusal


def test_a_guardrail_that_goes_blank_is_not_safe(case):
    it = case("guardrail-goes-blank")
    assert it.score("2026-03-03").startswith("Fix the data: outcomes.broken_days failed")
    assert "from 2026-03-02 to 2026-03-03, crashes is blank" in it.report and it.verdict("crashes") == "withheld"
    assert it.plain("crashes") == it.means(it.table("outcomes").groupby("unit_id").crashes.sum())


def test_nor_is_one_whose_table_has_stopped(case):
    it = case("guardrail-table-stopped")
    assert it.score("2026-03-03").startswith("Fix the data: crashes.broken_days failed")
    assert f"from {DAY} to 2026-03-03, there are no rows, against about {len(it.table('crashes')) / 7:.0f}" in it.report
    assert it.edit(accept_days=[DAY, "2026-03-02", "2026-03-03"]).score("2026-03-03").startswith("Launch")


def test_late_joiners_do_not_dilute_a_harm(case):
    it = case("late-joiners-dilute-a-harm")
    assert it.score(DAY, "first.yaml")
    assert netab("scorecard", it.config, "--from", DAY, "--to", "2026-03-02").rows
    assert it.score("2026-03-07").startswith("Fix the data: design_changed failed")
    health = netab("results", it.config, "--health", "--date", "2026-03-07").rows
    joined = one(health, check="design_changed")["value"]
    assert joined == approx(len(it.table("assignments")) - len(it.table("early")), rel=0.1)


def test_a_segment_that_was_chosen_after_a_look_must_be_accepted(case):
    it = case("segment-chosen-after-looking")
    assert it.score(DAY, "first.yaml").startswith("Keep running")
    waiting = it.score("2026-03-02")
    assert waiting.startswith("Keep running") and "decision.segment was all" in waiting
    assert it.verdict("messages", "platform=ios") == "better"
    code = re.search(r"accept_design: (\w+)", waiting)[1]
    assert it.edit(accept_design=code).score("2026-03-02").startswith("Launch")


def test_a_table_that_only_the_treatment_has_holds_nothing_back(case):
    it = case("feature-has-its-own-table")
    assert it.score().startswith("Launch: treatment improves messages,")
    assert it.plain("uses") == it.means(it.table("uses").groupby("unit_id").size())
    assert np.count_nonzero(it.plain("uses")) == 1


def test_one_unit_in_two_arms_keeps_its_first(case):
    it = case("one-unit-in-two-arms")
    assert it.score().startswith("Launch") and "**warn** assignments.two_arms: 1 of 4,000 units" in it.report
    first = it.table("assignments").sort_values("timestamp").groupby("unit_id").arm.first()
    assert it.plain("messages") == approx(
        it.table("outcomes").set_index("unit_id").messages.groupby(first).mean().tolist()
    )


def test_units_count_from_their_entry(case):
    it = case("units-enter-over-days")
    assert it.score("2026-03-04").startswith("Launch")
    rows = it.table("outcomes").merge(it.table("assignments")).query("date >= from_date")
    assert it.plain("messages") == it.means(rows.groupby("unit_id").messages.sum())
    row = one(it.rows, is_primary=True)
    assert row["rel_ci_lower"] < 0.3 < row["rel_ci_upper"] and row["rel_effect"] == approx(0.3, abs=0.05)


def test_retention_counts_from_each_units_trigger(case):
    it = case("retention-from-the-trigger")
    assert it.score("2026-03-07").startswith("Do not launch: treatment harms returned")
    assert it.plain("returned", segment="triggered") == approx([0.3, 0.18], abs=0.02)


def test_an_effect_that_fades_is_no_launch(case):
    it = case("effect-fades")
    assert "the effect is fading, so it is judged on 2026-03-07 to 2026-03-09" in it.score("2026-03-09")
    assert re.search(r"has faded: from \+4\d\.\d% in the first third .* Over all the days it is \+15\.8%", it.report)
    assert it.verdict("messages") == "inconclusive" and "| messages, last third |" in it.report
