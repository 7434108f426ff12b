import numpy as np
import pytest
from pytest import approx

from tests.support.lab import ASSIGNMENTS, CLUSTERS, DAY, Y, one
from tests.support.worlds import put_in_lab, ring_of_villages


def test_checks_worked_out_by_hand(lab):
    lab.table("predictions", [(u, "y", arm, y / 2) for u, y in Y.items() for arm in ("control", "treatment")])
    rows = lab.estimators("mii amii").score().rows
    health = {row["check"]: row for row in lab.run("results", "--health").rows}
    assert (health["clusters"]["status"], health["clusters"]["value"]) == ("fail", 2)
    assert health["interior_units"]["value"] == 3
    assert health["largest_cluster"]["value"] == 0.25
    assert health["effective_sample_size"]["value"] == approx(14**2 / (3 * 4 + 2 * 16))
    assert health["prediction_fit"]["value"] == approx(0.75)
    # Degree 1 has a share of 1/3 in the population, and of 1/2 in the interior.
    assert health["interior_gap"]["value"] == approx((1 / 2 - 1 / 3) / (2 / 9) ** 0.5)
    primary = one(rows, is_primary=True)
    assert (primary["estimator"], primary["verdict"]) == ("amii", "withheld")
    assert primary["ci_lower"] < primary["effect"]


def test_srm_fails_when_a_planned_arm_got_no_clusters(lab):
    lab.config["arms"] = {"control": 0.45, "treatment": 0.45, "forgotten": 0.1}
    rows = lab.score().rows
    assert one(rows, arm="forgotten", estimator="dim")["status"] == "unavailable"
    assert one(rows, arm="treatment", estimator="dim")["status"] == "ok"
    assert lab.health("srm")["status"] == "fail"


def test_clean_unit_estimators_give_no_verdict_when_the_chances_are_unequal(lab):
    lab.config["arms"] = {"control": 0.6, "treatment": 0.4}
    for estimators, status in (("cae mii", "warn"), ("cae", "fail")):
        lab.estimators(estimators).score()
        row = lab.health("equal_chances")
        assert (row["status"], row["value"]) == (status, approx(1.5))


def test_srm_counts_clusters_and_not_units(lab):
    lab.table("clusters", CLUSTERS + [(f"q{index}", "a") for index in range(500)]).table(
        "assignments", ASSIGNMENTS
    ).score()
    assert lab.health("srm")["status"] == "pass"
    assert lab.health("largest_cluster")["status"] == "fail"


def test_a_concentrated_metric_loses_its_own_verdict_only(lab):
    graph, rng = ring_of_villages(), np.random.default_rng(0)
    level = np.arange(graph.clusters) % 2
    even = (10 + level[graph.cluster] + rng.normal(size=graph.size)).tolist()
    put_in_lab(lab, graph, level).estimators("dim")
    lab.table("outcomes", [(u, DAY, y, 1 + 1e5 * (u == 0)) for u, y in enumerate(even)], "unit_id,date,y,whale")
    lab.config["metrics"]["whale"] = {"column": "whale"}
    lab.config |= {"end_date": DAY, "decision": {"schedule": "late"}}
    rows = lab.score().rows
    assert [(row["status"], row["verdict"]) for row in rows] == [("ok", "better"), ("ok", "withheld")]
    assert rows[1]["ci_lower"] is None and "cap the metric" in rows[1]["reason"]
    whale = lab.health("concentration", metric="whale")
    assert (whale["status"], whale["value"]) == ("warn", approx(101_200**2 / (100_001**2 + 1199) / 2))
    assert lab.health("concentration", metric="y")["status"] == "pass"
    del lab.config["end_date"]
    assert "needs an end_date" in lab.score().refusal


@pytest.mark.slow
def test_interference_and_imbalance_are_found_where_they_are(lab):
    graph, rng = ring_of_villages(), np.random.default_rng(0)
    level = np.arange(graph.clusters) % 2
    z = level[graph.cluster] * 1.0
    direct = 10 + 3 * z + rng.normal(size=graph.size)
    social = direct + 4 * graph.neighbour_mean(z)
    put_in_lab(lab, graph, level)
    lab.config["metrics"] = {"direct": {"column": "direct"}, "social": {"column": "social"}}
    lab.config["network"]["pre_days"] = 1
    lab.config["end_date"] = "2026-03-10"
    during = [(unit, DAY, *values) for unit, values in enumerate(zip(direct.tolist(), social.tolist(), strict=True))]

    def score(head_start):
        before = [
            (unit, "2026-02-28", value, 0)
            for unit, value in enumerate((rng.normal(size=graph.size) + head_start * z).tolist())
        ]
        return one(
            lab.table("outcomes", before + during, "unit_id,date,direct,social").score().rows,
            metric="direct",
            estimator="mii",
        )

    row = score(head_start=0)
    assert (row["verdict"], lab.health("balance")["status"]) == ("better", "pass")
    assert 10 * row["p_value"] <= row["seq_p_value"] * (1 + 1e-9) < 0.001
    assert row["seq_ci_lower"] < row["ci_lower"]
    assert [lab.health("interference", metric=name)["status"] for name in ("direct", "social")] == ["pass", "warn"]
    assert score(head_start=1)["verdict"] == "withheld"
    assert "direct before the start" in lab.health("balance", status="fail")["detail"]
