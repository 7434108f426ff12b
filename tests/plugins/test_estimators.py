import csv
import random

import pytest
from pytest import approx
from scipy import stats

from tests.support.frames import analyze, tiny
from tests.support.lab import ASSIGNMENTS, CLUSTERS, DAY, DIM, EDGES, MII, Y, netab, one
from tests.support.needs import shared, slow
from tests.support.reference import Reference

SEVEN = "dim ht hajek cae mii gnn amii"


def test_each_estimator_gives_the_mean_worked_out_by_hand():
    predictions = {f"f_y_{arm}": {u: int(u[1]) * slope for u in Y} for arm, slope in (("control", 1), ("treatment", 2))}
    rows = analyze(tiny(**predictions), estimators=SEVEN).rows
    assert {row["estimator"]: (row["arm_mean"], row["control_mean"]) for row in rows} == {
        "dim": approx((27 / 6, 12 / 6)),
        "ht": approx(((2 * 8 + 4 * 15) / 12, 2 * 11 / 12)),
        "hajek": approx(((2 * 8 + 4 * 15) / (2 * 3 + 4 * 2), 11 / 5)),
        "cae": approx(((9 / 3 + 14 / 2) / 2, (5 / 2 + 6 / 3) / 2)),
        "mii": approx((8 / 3, 11 / 5)),
        "gnn": approx((4, 2)),
        "amii": approx((4 + (8 - 10) / 3, 2 + (11 - 11) / 5)),
    }
    gnn = one(rows, estimator="gnn")
    assert (gnn["status"], gnn["std_error"], gnn["p_value"]) == ("ok", None, None)
    assert "no interval" in gnn["reason"]


def test_the_worked_example_gives_its_expected_numbers(spark):
    folder = shared("worked-example")
    expected = list(csv.DictReader((folder / "expected.csv").read_text().splitlines()))
    rows = netab("reanalyze", folder / "config.yaml", "--date", "2026-03-02").rows
    assert len(rows) == len(expected) == 7
    for line in expected:
        row = one(rows, estimator=line["estimator"])
        for name in ("arm_mean", "control_mean", "effect"):
            assert row[name] == approx(float(line[name]), abs=1e-9, rel=0)


@pytest.mark.parametrize("seed", [0, *slow(1)])
def test_spark_agrees_with_a_plain_implementation_on_messy_graphs(lab, setting, seed):
    setting("spark.sql.shuffle.partitions", seed + 1)
    setting("spark.sql.codegen.wholeStage", seed == 1)
    setting("spark.sql.codegen.factoryMode", "FALLBACK" if seed in (1, 2) else "NO_CODEGEN")
    setting("spark.sql.adaptive.enabled", seed == 1)
    rng = random.Random(seed)
    chances = {"control": 0.4, "red": 0.3, "blue": 0.2} if seed % 2 else {"control": 0.6, "red": 0.4}
    cluster_of = {f"{unit:0{unit % 4}}": f"k{rng.randrange(40)}" for unit in range(240)}
    units = list(cluster_of)
    edges = [(u, v) for u in units for v in units if cluster_of[u] == cluster_of[v] and rng.random() < 0.2]
    edges += [(rng.choice(units), rng.choice([*units, *["ghost", None] * 10])) for _ in range(70)]
    edges += rng.sample(edges, 30)
    picks = [*chances, None], [*chances.values(), max(1 - sum(chances.values()), 0)]
    arm_of = {k: arm for k in sorted(set(cluster_of.values())) if (arm := rng.choices(*picks)[0])}
    days = ["2026-02-28", DAY, "2026-03-02", "2026-03-03"]
    events = [(rng.choice([*units, "ghost"]), rng.choice(days), rng.gauss(5, 3)) for _ in range(900)]
    y = {unit: sum(value for who, day, value in events if who == unit and day in days[1:3]) for unit in units}
    f = {(unit, arm): rng.gauss(8, 2) for unit in units for arm in chances}

    lab.config["arms"] = chances
    lab.table("edges", edges).table("clusters", cluster_of.items()).table("outcomes", events)
    lab.table("predictions", [(unit, "y", arm, value) for (unit, arm), value in f.items()])
    if seed < 2:
        lab.table("assignments", arm_of.items())
    else:
        lab.table("assignments", [(u, arm_of[k]) for u, k in cluster_of.items() if k in arm_of], "unit_id,arm")
    rows = lab.estimators(SEVEN).score(days[2]).rows

    reference = Reference(edges, cluster_of, arm_of, chances, y, f)
    assert len(rows) == 7 * (len(chances) - 1)
    for row in rows:
        name, arm = row["estimator"], row["arm"]
        for side, which in (("arm", arm), ("control", "control")):
            assert row[f"{side}_mean"] == approx(reference.mean(name, which), rel=1e-10)
            assert row[f"{side}_units"] == len(reference.used(name, which))
            assert row[f"{side}_clusters"] == len(reference.clusters(name, which))
        if name == "gnn" or (name in ("ht", "hajek") and row["std_error"] is None):
            continue
        noises = reference.noises(name, arm, "control")
        if name == "amii":
            # The doubt about the gap, which test_calibrated.py checks, can only widen it.
            assert row["std_error"] >= max(error for error, _ in noises) * (1 - 1e-9)
            continue
        assert row["std_error"] == approx(max(error for error, _ in noises), rel=1e-9)
        assert row["ci_upper"] == approx(row["effect"] + max(stats.t.ppf(0.975, df) * error for error, df in noises))
        assert row["p_value"] == approx(max(2 * stats.t.sf(abs(row["effect"]) / error, df) for error, df in noises))


def test_one_cluster_in_an_arm_has_no_interval():
    row = one(analyze(tiny(assignments=ASSIGNMENTS[1:])).rows, estimator="dim")
    assert row["effect"] == approx(18 / 3 - 2)
    assert row["std_error"] is row["ci_lower"] is row["p_value"] is None
    assert "only one cluster" in row["reason"]


def test_an_arm_with_no_interior_unit_spoils_only_the_estimators_that_need_one():
    rows = analyze(edges=[*EDGES, ("a1", "b2"), ("a2", "b2")]).rows
    mii = one(rows, estimator="mii")
    assert (mii["status"], mii["effect"], mii["arm_mean"]) == ("unavailable", None, None)
    assert mii["reason"] == "arm 'treatment' has no interior units"
    assert one(rows, estimator="dim")["effect"] == approx(DIM)


def test_a_constant_metric_and_a_zero_denominator_give_nulls_with_reasons():
    metrics = {"y": {"column": "y"}, "same": {"column": "same"}, "rate": {"numerator": "y", "denominator": "zero"}}
    rows = analyze(tiny().assign(same=0.1, zero=0), estimators="ht mii amii_reg", metrics=metrics).rows
    assert len(rows) == 9
    for row in rows:
        if row["metric"] == "same":
            assert row["std_error"] is row["p_value"] is None
            assert "the same for every unit" in row["reason"] and row["code"] == "constant"
        if row["metric"] == "rate":
            assert (row["status"], row["effect"]) == ("unavailable", None)
            assert "zero denominator" in row["reason"]
    assert one(rows, metric="y", estimator="mii")["effect"] == approx(MII)


def test_relative_and_absolute_effects_share_a_sign():
    y = {u: (-5 if u < "c" else -10) + (0.1 if u[0] in "ac" else -0.1) for u in Y}
    row = one(analyze(tiny(y=y)).rows, estimator="dim")
    assert (row["effect"], row["rel_effect"]) == approx((5, 0.5))
    assert 0 < row["rel_ci_lower"] < 0.5 < row["rel_ci_upper"]


def test_a_clean_unit_with_c_in_the_hundreds_does_not_overflow():
    spokes = [f"s{index}" for index in range(700)]
    units = tiny(CLUSTERS + [(each, each) for each in spokes], ASSIGNMENTS + [(each, "treatment") for each in spokes])
    edges = EDGES + [("a1", spoke) for spoke in spokes]
    rows = analyze(units, edges, "ht hajek dim", arms={"control": 0.9, "treatment": 0.1}).rows
    assert one(rows, estimator="hajek")["arm_mean"] == approx(Y["a1"])
    assert one(rows, estimator="ht")["status"] == "unavailable"
    dim = one(rows, estimator="dim")
    assert (dim["arm_mean"], dim["arm_clusters"]) == (approx(27 / 706), 702)
    assert dim["std_error"] > 0
