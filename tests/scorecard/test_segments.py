"""Triggered units, newcomers, and the checks on those whom the clusters miss."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from tests.support.lab import ASSIGNMENTS, CLUSTERS, DAY, DIM, EDGES, OUTCOMES, Y, one, write_csv
from tests.support.needs import shared
from tests.support.reference import Reference
from tests.support.worlds import put_in_lab, ring_of_villages

NEXT = "2026-03-02"
TRIGGERS = [("a1", DAY), ("a3", NEXT), ("a3", DAY), ("b2", NEXT), ("b1", DAY), ("c2", DAY), ("d3", NEXT), ("d1", DAY)]
IGNORED = [("a2", "2026-02-28"), ("c3", "2026-03-03"), ("stranger", DAY)]


class Triggered(Reference):
    def used(self, estimator, arm):
        return [unit for unit in super().used(estimator, arm) if unit in dict(TRIGGERS)]


def test_the_triggered_segment_equals_a_plain_calculation(lab):
    lab.table("outcomes", [(unit, day, y) for day in (DAY, NEXT) for unit, y in Y.items()])
    lab.table("triggers", TRIGGERS + IGNORED, "unit_id,date").estimators("dim hajek cae mii")
    lab.config["metrics"]["ratio"] = {"numerator": {"expression": "y * y"}, "denominator": "y"}
    lab.config["decision"] = {"segment": "triggered"}
    rows = lab.score(NEXT).rows
    reference = Triggered(EDGES, dict(CLUSTERS), dict(ASSIGNMENTS), lab.config["arms"], {u: 2 * Y[u] for u in Y}, {})
    for name in ("dim", "hajek", "cae", "mii"):
        row = one(rows, metric="y", segment="triggered", estimator=name)
        effect = reference.mean(name, "treatment") - reference.mean(name, "control")
        assert (row["effect"], row["diluted_effect"]) == approx((effect, effect * 7 / 12))
    ratio = one(rows, metric="ratio", segment="triggered", estimator="dim")
    # Each arm's triggered units stand for all seven. The other five have a y of 18 and a y * y of 106 in all.
    treated, control = (7 * (1 + 36 + 25 + 16) / 4 + 106) / (7 * 16 / 4 + 18), (7 * 17 / 3 + 106) / (7 * 5 / 3 + 18)
    assert ratio["diluted_effect"] == approx(treated - control)
    assert one(rows, metric="y", segment="all", estimator="dim")["effect"] == approx(2 * DIM)
    assert {(row["segment"], row["estimator"]) for row in rows if row["verdict"]} == {("triggered", "mii")}
    assert lab.health("triggers.unknown_units")["value"] == 1


def test_triggers_that_match_nobody_are_refused_and_an_early_day_is_not(lab):
    lab.config["decision"] = {"segment": "triggered"}
    assert "It needs tables.triggers" in lab.score().refusal
    assert (
        "triggers: units of the population that trigger"
        in lab.table("triggers", IGNORED[::2], "unit_id,date").score().refusal
    )
    assert lab.run("results").rows == []
    rows = lab.table("triggers", [("a1", NEXT)], "unit_id,date").score().rows
    assert one(rows, segment="triggered", estimator="mii", verdict="withheld")["reason"] == "nobody has triggered yet"


@pytest.mark.slow
def test_a_treatment_that_doubles_triggering_withholds_only_a_verdict_on_the_triggered(lab):
    graph, rng = ring_of_villages(60), np.random.default_rng(0)
    z = graph.cluster % 2
    put_in_lab(lab, graph, np.arange(60) % 2, 5 + z + rng.normal(size=graph.size)).estimators("amii_reg")
    reached = np.flatnonzero(rng.random(graph.size) < 0.3 * (1 + z))
    lab.table("triggers", [(unit, DAY) for unit in reached], "unit_id,date")
    rows = lab.score().rows
    assert lab.health("trigger_balance")["status"] == "fail"
    assert one(rows, segment="all")["verdict"] == "better"
    assert one(rows, segment="triggered")["effect"] == approx(1, abs=0.5)
    assert "triggering depends on the arms" in one(rows, segment="triggered")["reason"]
    lab.config["decision"] = {"segment": "triggered"}
    assert one(lab.score().rows, segment="triggered")["verdict"] == "withheld"


@pytest.mark.slow
def test_newcomers_are_a_segment_of_their_own_and_need_no_new_exposure(lab):
    new = {"n1": ("treatment", 10), "n2": ("treatment", 20), "n3": ("control", 1), "n4": ("control", 5)}
    lab.estimators("mii").table("outcomes", OUTCOMES + [(unit, DAY, y) for unit, (_, y) in new.items()])
    lab.config["network"] |= {"newcomers": True, "hops": 2}
    listed = [("", k, arm, "") for k, arm in ASSIGNMENTS] + [(unit, "", arm, DAY) for unit, (arm, _) in new.items()]
    header = "unit_id,cluster_id,arm,from_date"
    rows = lab.table("assignments", [*listed, ("later", "", "control", NEXT)], header).score().rows
    row = one(rows, segment="newcomers")
    assert (row["estimator"], row["effect"], row["arm_units"], row["control_units"]) == ("dim", 12, 2, 2)
    assert row["std_error"] > 0 and one(rows, segment="all")["arm_units"] == 3
    assert lab.health("outside_share")["value"] == approx(36 / (36 + 39))
    assert lab.health("assignments.unknown_ids")["status"] == "pass"

    again = lab.table("assignments", [*listed, ("silent", "", "control", DAY)], header).score()
    assert one(again.rows, segment="newcomers")["effect"] == approx(13) and "building" not in again.err
    lab.table("assignments", [*listed, ("n1", "", "control", DAY)], header)
    assert "newcomers that, on one day, have more than one `arm`: 1; such as 'n1'" in lab.score().refusal


@pytest.mark.slow
def test_each_segment_has_its_own_quantiles(lab):
    """The segments' values lie far apart, and on ios a unit's grow with its share of treated friends."""
    graph, rng, arms = ring_of_villages(60, 20), np.random.default_rng(0), ("control", "a", "b")
    level, new = np.arange(60) % 3, np.arange(graph.size, graph.size + 150)
    units = pd.DataFrame({"arm": np.r_[level[graph.cluster], new % 3], "is_new": np.arange(new[-1] + 1) >= graph.size})
    units["os"] = np.where(units.is_new, "", rng.choice(["ios", "web"], len(units), p=[0.4, 0.6]))
    units["triggered"] = (units.os == "ios") & (units.index % 2 == 0)
    units["scale"] = units.os.map({"ios": 1, "web": 100, "": 1e4}) * np.where(units.triggered, 0.9, 1)
    units["lift"] = 1 + (units.os == "ios") * np.r_[graph.treated_share(level == 1), 0 * new]
    rows = units.loc[units.index.repeat(8)]
    rows = rows.assign(untreated=rows.scale * rng.lognormal(0, 0.4, len(rows)))
    rows = rows.assign(y=rows.untreated * rows.lift)

    put_in_lab(lab, graph).estimators("dim amii_reg")
    lab.table("outcomes", [(unit, DAY, y) for unit, y in rows.y.items()])
    listed = [("", f"k{k:04}", arms[arm], "") for k, arm in enumerate(level)]
    listed += [(unit, "", arms[unit % 3], DAY) for unit in new]
    lab.table("assignments", listed, "unit_id,cluster_id,arm,from_date")
    lab.table("covariates", units.os[: graph.size].items(), "unit_id,os")
    lab.table("triggers", [(unit, DAY) for unit in units.index[units.triggered]], "unit_id,date")
    metrics = {"rows": {"column": "y", "quantile": 0.8}, "units": {"column": "y", "quantile": 0.3, "of": "units"}}
    lab.config |= {"arms": dict.fromkeys(arms, "1/3"), "metrics": metrics, "segments": ["os"]}
    lab.config["network"] |= {"newcomers": True}
    scored = lab.score().rows

    chosen = {"all": "~is_new", "os=ios": "os == 'ios'", "os=web": "os == 'web'"}
    for segment, query in (chosen | {"triggered": "triggered", "newcomers": "is_new"}).items():
        for metric, of_arm in (("rows", lambda own: own.y), ("units", lambda own: own.y.groupby(level=0).sum())):
            values = [of_arm(rows.query(f"({query}) & arm == {arm}")) for arm in (0, 2)]
            expected = [np.quantile(each, metrics[metric]["quantile"], method="inverted_cdf") for each in values]
            row = one(scored, metric=metric, segment=segment, estimator="dim", arm="b")
            assert [row["control_mean"], row["arm_mean"]] == approx(expected, rel=1e-3), (segment, metric)
            assert row["ci_lower"] < row["effect"] < row["ci_upper"]
    at_launch = np.quantile(rows.untreated[rows.os == "ios"], 0.8)
    plain, adjusted = (one(scored, metric="rows", segment="os=ios", estimator=e, arm="a") for e in ("dim", "amii_reg"))
    assert plain["ci_upper"] < at_launch and adjusted["ci_lower"] < at_launch < adjusted["ci_upper"]


def test_drift_reads_only_the_new_day(lab):
    lab.estimators("dim").table("outcomes", [(unit, day, y) for day in (DAY, NEXT) for unit, y in Y.items()])
    lab.config["tables"]["current_edges"] = "replies"
    replies = {DAY: [("a1", "a3"), ("a1", "stranger"), ("a1", "a1")], NEXT: [("a1", "b1"), ("c1", "d1"), ("c1", "d1")]}
    for day, rows in replies.items():
        write_csv(lab.folder / f"replies/date={day}/part.csv", "src,dst", rows)
        lab.score(day)
    first, second = (lab.health("graph_drift", date=day) for day in replies)
    assert (first["status"], first["value"], second["status"], second["value"]) == ("pass", 1, "warn", 0.25)
    assert "25.0% of current interactions stay within a cluster, against 80.0%" in second["detail"]
    assert "Cluster again" in second["detail"]


@pytest.mark.slow
def test_digg_shows_its_newcomers_and_its_drift(lab):
    folder = shared("real/digg")
    lab.config["tables"] = {name: str(folder / f"{name}.csv.gz") for name in ("edges", "clusters", "outcomes")}
    lab.config["tables"] |= {"current_edges": str(folder / "later_edges.csv.gz"), "assignments": "arms.csv"}
    lab.estimators("dim").config |= {"start_date": "2008-11-06", "metrics": {"sent": {"column": "sent"}}}
    assert lab.run("assign").rows
    health = lab.run("check").rows
    assert one(health, check="outside_share")["value"] == approx(0.2649, abs=1e-4)
    assert (
        "0.5% of current interactions stay within a cluster, against 50." in one(health, check="graph_drift")["detail"]
    )
