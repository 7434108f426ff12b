"""Tests in which each unit drew its own arm."""

import numpy as np
import pytest
from pytest import approx

import netab_spark
from netab_spark.aggregate.draw import Draw, Outcome, make_design
from netab_spark.checks import by_unit
from netab_spark.config.load import load_config
from netab_spark.errors import ConfigError
from netab_spark.graph.memory import MemoryGraph
from netab_spark.inference.unit import describe_unit
from tests.support.lab import DAY, one
from tests.support.worlds import HALVES, ring_of_villages, score_in_memory, score_parts

VILLAGES = ring_of_villages(60, 30)
GRAPH = MemoryGraph(VILLAGES.adjacency, np.arange(VILLAGES.size), VILLAGES.dangling)
DESIGN = make_design(GRAPH, HALVES)
UNIT = describe_unit(DESIGN, has_pre=False)
ARMS = ("control", "treatment", "other")


def name(unit):
    return f"u{unit:04}"


def put_by_unit(lab, level, y, days=(DAY,)):
    lab.config |= {"randomized_by": "unit", "network": {"enabled": True}, "store": "store"}
    del lab.config["tables"]["clusters"]
    lab.table("edges", [(name(a), name(b)) for a, b in zip(*GRAPH.adjacency.nonzero(), strict=True)])
    lab.table("assignments", [(name(u), ARMS[own]) for u, own in enumerate(level) if own >= 0], "unit_id,arm")
    return lab.table("outcomes", [(name(u), day, value) for day in days for u, value in enumerate(y.tolist())])


@pytest.mark.slow
def test_the_scorecard_splits_a_known_effect_and_the_report_says_how_it_spreads(lab):
    rng = np.random.default_rng(0)
    draw = Draw.random(GRAPH, DESIGN, rng)
    y = 10 + draw.level + 2 * GRAPH.treated_share(draw.level) + rng.normal(0, 0.3, GRAPH.size)
    rows = put_by_unit(lab, draw.level, y, (DAY, "2026-03-02")).score().rows
    assert [(row["estimator"], row["is_primary"]) for row in rows] == [
        ("dim", False),
        ("dim_reg", False),
        ("exposure_reg", True),
    ]
    assert rows[0]["effect"] == approx(y[draw.level == 1].mean() - y[draw.level == 0].mean())
    row, (expected,) = rows[-1], score_in_memory(draw, "exposure_reg", y)
    assert (row["effect"], row["std_error"]) == approx((expected.effect, expected.contrast.std_error), rel=1e-5)
    assert (
        row["ci_lower"] < 3 < row["ci_upper"] < 3.3 and row["spillover_ci_lower"] < 2 < row["spillover_ci_upper"] < 2.3
    )
    assert row["verdict"] == "better" and row["arm_clusters"] == row["arm_units"] == draw.level.sum()

    health = {each["check"]: each for each in lab.run("results", "--health").rows}
    assert "numbers of units" in health["srm"]["detail"] and "interior_gap" not in health
    assert [health[check]["status"] for check in ("srm", "shared_arms", "extrapolation")] == ["pass"] * 3
    many = GRAPH.degree > np.log(0.01) / np.log(0.5)
    assert health["extrapolation"]["value"] == approx(y[many].sum() / y.sum())

    lab.run("report")
    page = (lab.folder / "config.html").read_text()
    assert "line" in row["open_shapes"] and "threshold" not in row["open_shapes"] and 0 <= row["shape_share"] < 0.5
    for text in (page, lab.run("report", form="markdown").out):
        assert "the data fit a spillover that grows evenly with treated friends" in text
    assert "comes through friends" in page and "Against the share of treated friends" in page

    later = lab.score("2026-03-02")
    assert "building" not in later.err and "surroundings" not in later.err
    interior = lab.run("reanalyze", "--date", DAY, "--estimators", "amii_reg", "exposure_reg").rows
    assert "use exposure_reg" in one(interior, status="unavailable")["reason"] and interior[1]["is_primary"]


@pytest.mark.slow
def test_a_part_of_the_users_with_three_arms_weights_a_segment_and_triggers(lab, spark):
    """Half the units are in no table but the edges, and those with such friends have higher outcomes."""
    rng = np.random.default_rng(0)
    level = np.where(rng.random(GRAPH.size) < 0.5, rng.integers(3, size=GRAPH.size), -1)
    y = 10 + 3 * GRAPH.treated_share(level < 0) + (level == 1) + 2 * GRAPH.treated_share(level == 1)
    put_by_unit(lab, level, y + rng.normal(0, 0.1, GRAPH.size))
    lab.table("edges", [(name(a), name(b), 3) for a, b in zip(*GRAPH.adjacency.nonzero(), strict=True)], "src,dst,w")
    lab.table("covariates", [(name(unit), unit % 2) for unit in range(GRAPH.size)], "unit_id,odd")
    lab.table("triggers", [(name(unit), DAY) for unit in range(0, GRAPH.size, 3)], "unit_id,date")
    lab.config |= {"arms": dict.fromkeys(ARMS, 0.1), "segments": ["odd"]}
    lab.config["network"] |= {"edge_weight": "w", "influence": "src_on_dst"}
    result = netab_spark.score(lab.path, DAY, spark=spark)
    rows = [row.asDict() for row in result.scorecard.where("is_primary").collect()]
    assert len(rows) == 8 and not result.health.where("status = 'fail'").collect()
    for row in rows:
        assert (row["effect"], row["spillover_effect"]) == approx(
            (3, 2) if row["arm"] == "treatment" else (0, 0), abs=0.3
        )
        assert row["control_mean"] == approx(11.5, abs=0.2)


@pytest.mark.slow
def test_assign_ramps_by_unit_and_power_needs_no_assignments(lab):
    put_by_unit(lab, [], np.random.default_rng(0).normal(10, 1, GRAPH.size), ("2026-02-28", DAY, "2026-03-02"))
    lab.config["tables"]["assignments"] = "arms.parquet"
    assert one(lab.run("power", "--p", 0.5, "--reps", 20).rows, estimator="exposure_reg")["mde"] < 0.5
    lab.config |= {"arms": {"control": 0.1, "treatment": 0.1}, "phases": [{"from": "2026-03-02", "arms": HALVES}]}
    assert sum(row["units"] for row in lab.run("assign").rows if row["phase"] == 2) == (GRAPH.degree > 0).sum()
    for date, units in ((DAY, 180), ("2026-03-02", 900)):
        row = one(lab.score(date).rows, is_primary=True)
        assert row["arm_units"] == approx(units, rel=0.2) and row["verdict"] == "inconclusive"
    lab.config["tables"]["predictions"] = "predictions"
    assert lab.run("train", "--date", DAY).rows
    assert "no clusters to write" in lab.run("cluster").refusal


@pytest.mark.slow
def test_units_that_join_only_warn_and_units_that_change_arm_fail(lab):
    level, y = np.random.default_rng(0).integers(2, size=GRAPH.size), np.arange(GRAPH.size) % 7
    put_by_unit(lab, np.where(np.arange(GRAPH.size) < 1700, level, -1), y).estimators("dim").score()
    for arms, status in ((level, "warn"), (1 - level, "fail")):
        lab.table("assignments", [(name(u), ARMS[own]) for u, own in enumerate(arms)], "unit_id,arm").score()
        assert lab.health("design_changed")["status"] == status


def test_bad_configs_are_refused(lab):
    with pytest.raises(ConfigError, match="remove one of the two"):
        load_config(lab.path, overrides=["randomized_by=unit"])
    del lab.config["tables"]["clusters"]
    assert "tables.clusters" in (neither := lab.score().refusal) and "randomized_by: unit" in neither


def test_clusters_that_are_declared_as_units_fail():
    rng = np.random.default_rng(0)

    def status(level):
        (found,) = by_unit.shared_arms(UNIT, Draw(GRAPH, DESIGN, level).source(Outcome(GRAPH.degree)))
        return found.status

    assert status(rng.integers(2, size=60)[VILLAGES.cluster]) == "fail"
    assert {status(rng.integers(2, size=GRAPH.size)) for _ in range(30)} == {"pass"}


@pytest.mark.parametrize(
    ("estimator", "graph"), [("exposure_reg", GRAPH), ("exposure_reg", VILLAGES), ("amii_reg", VILLAGES)]
)
def test_the_spillover_of_a_ratio_near_its_ceiling(estimator, graph):
    """Of 1,000 tries, 10 fail; 2 fewer for a treated unit, and 4 fewer if all its friends are."""
    rng = np.random.default_rng(0)
    draw = Draw.random(graph, make_design(graph, HALVES), rng)
    failures = rng.poisson(10 - 2 * draw.level - 4 * graph.treated_share(draw.cluster_level))
    tries = np.full(graph.size, 1000.0)
    (found,) = score_parts(draw, estimator, Outcome(tries - failures), Outcome(tries))
    for contrast, truth in ((found.contrast, 0.006), (found.spillover, 0.004)):
        low, high = contrast.interval(0.01)
        assert truth - 0.0025 < low < truth < high < truth + 0.005
