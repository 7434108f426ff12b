import numpy as np
import pytest
from pytest import approx

from netab_spark.aggregate.draw import Draw, make_design
from netab_spark.config.load import load_config
from netab_spark.graph.memory import MemoryGraph, symmetric
from netab_spark.inference import heed
from netab_spark.inference.baseline import fit_metric
from netab_spark.inference.unit import describe_unit
from netab_spark.scorecard.jobs import open_experiment
from tests.support.lab import CLUSTERS, DAY, EDGES, OUTCOMES, Y, one
from tests.support.worlds import HALVES, put_in_lab, score_in_memory


def cities_and_villages():
    """Six clusters of 200 units and a hundred of 12. One metric differs from city to city, and one is plain noise."""
    rng, sizes = np.random.default_rng(0), np.array([200] * 6 + [12] * 100)
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    units = np.repeat(np.arange(len(cluster)), 2)
    near = (sizes.cumsum() - sizes)[cluster[units]] + rng.integers(sizes[cluster[units]])
    friends = np.where(rng.random(len(units)) < 0.1, rng.permutation(units), near)
    noise = rng.normal(10, 1, len(cluster))
    graph = MemoryGraph(symmetric(units, friends, len(cluster)), cluster, np.zeros(len(cluster)))
    return graph, noise + rng.normal(0, 0.6, len(sizes))[cluster], noise


GRAPH, BY_CITY, NOISE = cities_and_villages()
DESIGN = make_design(GRAPH, HALVES)
DRAWS = [Draw.random(GRAPH, DESIGN, np.random.default_rng(seed)) for seed in range(30)]


def strengths(y_of):
    unit = describe_unit(DESIGN, has_pre=False)
    return [fit_metric(unit, draw._sample, [{"y": y_of(draw)}], None)[0][heed.STRENGTH] for draw in DRAWS]


def test_cities_count_for_less_only_in_the_metric_that_needs_it_whatever_the_effect():
    assert all(strengths(lambda _: BY_CITY)) and np.count_nonzero(strengths(lambda _: NOISE)) <= 1
    with_effect = strengths(lambda draw: NOISE + 2 * draw.level + 3 * GRAPH.treated_share(draw.cluster_level))
    assert np.count_nonzero(with_effect) <= 1


def test_heed_makes_the_estimate_quieter(monkeypatch):
    def error():
        return np.sqrt(np.mean([score_in_memory(draw, "amii_reg", BY_CITY)[0].effect ** 2 for draw in DRAWS]))

    heeded = error()
    monkeypatch.setattr(heed, "STRENGTHS", (0.0,))
    assert heeded < 0.85 * error()


@pytest.mark.slow
def test_metrics_with_different_heeds_share_one_pass(lab):
    draw = DRAWS[0]
    rows = [(unit, DAY, *values) for unit, values in enumerate(zip(NOISE.tolist(), BY_CITY.tolist(), strict=True))]
    put_in_lab(lab, GRAPH, draw.cluster_level).table("outcomes", rows, "unit_id,date,y,z").estimators("amii_reg")
    lab.config["metrics"] |= {"z": {"column": "z"}, "twice": {"expression": "2 * z"}}
    scored = lab.score().rows
    for metric, y in (("y", NOISE), ("z", BY_CITY), ("twice", 2 * BY_CITY)):
        row, (expected,) = one(scored, metric=metric), score_in_memory(draw, "amii_reg", y)
        assert (row["effect"], row["std_error"]) == approx((expected.effect, expected.contrast.std_error), rel=1e-4)


def test_the_surroundings_by_hand(own_lab, spark):
    """In the lab, b3's friends are a3 and b2, and a stranger; a3's are a2 and b3; b2's are b1 and b3."""
    before = [(unit, "2026-02-28", 10 * y) for unit, y in Y.items()]
    own_lab.table("edges", [*EDGES, ("b3", "stranger")]).table("outcomes", OUTCOMES + before)
    own_lab.table("covariates", [(unit, int(cluster in "ac")) for unit, cluster in CLUSTERS], "unit_id,x")
    own_lab.config["network"]["pre_days"] = 1
    with open_experiment(load_config(own_lab.path), spark) as experiment:
        frame = experiment.surroundings(experiment.totals(experiment.config.start_date)).frame
        found = frame.where("unit_id = 'b3'").first().asDict()
    # A cluster's size, and its share of the friends of a1, a2, a3 and b3; or of a3, b1, b2, b3 and c1.
    reach_a, reach_b = 3 + 1 + 1 + 1 / 2 + 1 / 3, 3 + 1 / 2 + 1 / 2 + 1 + 1 / 3 + 1 / 2
    assert found == approx(
        {"unit_id": "b3", "reach": reach_b, "near_reach": (reach_a + reach_b) / 3, "near_x_0": 0, "near_pre0": 110 / 3}
        | {"near_log_degree": 2 * np.log(3) / 3, "far_log_degree": (np.log(3) + np.log(4)) / 3}
    )
