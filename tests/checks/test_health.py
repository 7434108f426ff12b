import numpy as np
import pytest
from pytest import approx

from netab_spark import ConfigError
from tests.support.frames import analyze, of_graph, tiny
from tests.support.lab import CLUSTERS, DAY, Y, one
from tests.support.worlds import ring_of_villages

GRAPH, LEVEL = ring_of_villages(), np.arange(40) % 2
Z = LEVEL[GRAPH.cluster]


def test_checks_worked_out_by_hand():
    halves = {unit: y / 2 for unit, y in Y.items()}
    found = analyze(tiny(f_y_control=halves, f_y_treatment=halves), estimators="mii amii")
    rows, health = found.rows, {row["check"]: row for row in found.checks}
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


def test_srm_fails_when_a_planned_arm_got_no_clusters():
    found = analyze(arms={"control": 0.45, "treatment": 0.45, "forgotten": 0.1})
    assert one(found.rows, arm="forgotten", estimator="dim")["status"] == "unavailable"
    assert one(found.rows, arm="treatment", estimator="dim")["status"] == "ok"
    assert found.health("srm")["status"] == "fail"


def test_clean_unit_estimators_give_no_verdict_when_the_chances_are_unequal():
    for estimators, status in (("cae mii", "warn"), ("cae", "fail")):
        row = analyze(estimators=estimators, arms={"control": 0.6, "treatment": 0.4}).health("equal_chances")
        assert (row["status"], row["value"]) == (status, approx(1.5))


def test_srm_counts_clusters_and_not_units():
    found = analyze(tiny(CLUSTERS + [(f"q{index}", "a") for index in range(500)]))
    assert [found.health(check)["status"] for check in ("srm", "largest_cluster")] == ["pass", "fail"]


def test_a_concentrated_metric_loses_its_own_verdict_only():
    even = 10 + Z + np.random.default_rng(0).normal(size=GRAPH.size)
    frames = of_graph(GRAPH, LEVEL, y=even, whale=1 + 1e5 * (np.arange(GRAPH.size) == 0))
    config = {"metrics": {name: {"column": name} for name in ("y", "whale")}, "decision": {"schedule": "late"}}
    found = analyze(*frames, "dim", end_date=DAY, **config)
    assert [(row["status"], row["verdict"]) for row in found.rows] == [("ok", "better"), ("ok", "withheld")]
    assert found.rows[1]["ci_lower"] is None and "cap the metric" in found.rows[1]["reason"]
    whale = found.health("concentration", metric="whale")
    assert (whale["status"], whale["value"]) == ("warn", approx(101_200**2 / (100_001**2 + 1199) / 2))
    assert found.health("concentration", metric="y")["status"] == "pass"
    with pytest.raises(ConfigError, match="needs an end_date"):
        analyze(*frames, "dim", **config)


def test_interference_and_imbalance_are_found_where_they_are():
    rng = np.random.default_rng(0)
    direct = 10 + 3 * Z + rng.normal(size=GRAPH.size)
    during = {"direct": direct, "social": direct + 4 * GRAPH.neighbour_mean(Z)}

    def score(head_start):
        frames = of_graph(GRAPH, LEVEL, **during, pre_direct=rng.normal(size=GRAPH.size) + head_start * Z)
        found = analyze(*frames, metrics={name: {"column": name} for name in during})
        return found, one(found.rows, metric="direct", estimator="mii")["verdict"]

    found, verdict = score(head_start=0)
    assert (verdict, found.health("balance")["status"]) == ("better", "pass")
    assert [found.health("interference", metric=name)["status"] for name in during] == ["pass", "warn"]
    found, verdict = score(head_start=1)
    assert verdict == "withheld" and "direct before the start" in found.health("balance", status="fail")["detail"]


def test_the_segment_that_decides_must_have_been_balanced():
    """The label was given after the start, to the older units of one arm and the younger of the other."""
    age = np.random.default_rng(0).normal(size=GRAPH.size)
    frames = of_graph(GRAPH, LEVEL, y=5 + age, age=age, tier=np.where((age > 0) == Z, "gold", "plain"))
    found = analyze(
        *frames, "dim", {"covariates": ["age", "tier"]}, segments=["tier"], decision={"segment": "tier=gold"}
    )
    assert found.decision["why"].startswith("segment_balance failed")
    assert found.health("balance")["status"] == "pass"
