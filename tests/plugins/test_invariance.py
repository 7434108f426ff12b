"""What must not matter to any estimator, and options that must invent no effect when they meet."""

from itertools import product

import numpy as np
import pytest
from pytest import approx

from netab_spark.aggregate.draw import Draw, Outcome, make_design
from netab_spark.graph.memory import MemoryGraph, neighbour_matrix
from tests.support.worlds import HALVES, ring_of_villages, score_parts

ALL = ["dim", "dim_reg", "ht", "hajek", "cae", "mii", "gnn", "amii", "amii_cal", "amii_reg"]
GRAPH = ring_of_villages(60, 20)
DESIGN = make_design(GRAPH, HALVES)
DRAW = Draw.random(GRAPH, DESIGN, np.random.default_rng(0))


def outcomes(rate, seed=0):
    """Tries, and their successes, each with a pre-period and predictions."""
    rng = np.random.default_rng(seed)
    activity = rng.gamma(2, GRAPH.degree)
    tries = rng.poisson(activity, (2, GRAPH.size))
    hits = rng.binomial(tries, [rate + 0 * activity, rate - 0.02 * DRAW.level]) * 1.0
    guess = activity[:, None] * rng.uniform(0.8, 1.2, (GRAPH.size, 2))
    return Outcome(hits[1], None, hits[0], rate * guess), Outcome(tries[1] * 1.0, None, tries[0] * 1.0, guess)


def combined(function, *parts):
    fields = zip(*((each.y, each.pre, each.predictions) for each in parts), strict=True)
    y, pre, predictions = (function(*each) for each in fields)
    return Outcome(y, None, pre, predictions)


def numbers(name, *parts, draw=DRAW):
    (found,) = score_parts(draw, name, *parts)
    return found.effect, found.contrast.margin(0.05) if found.contrast else 0


@pytest.mark.parametrize("rate", [0.995, 0.7])
@pytest.mark.parametrize("name", ALL)
def test_a_rate_and_its_complement_are_the_same_fact(name, rate):
    hits, tries = outcomes(rate)
    effect, margin = numbers(name, hits, tries)
    assert numbers(name, combined(np.subtract, tries, hits), tries) == approx((-effect, margin), rel=1e-5)


@pytest.mark.parametrize("name", [name for name in ALL if name != "ht"])
def test_a_conversion_and_its_complement_are_the_same_fact(name):
    """The weights of `ht` do not add up to 1, so it does not even find a constant."""
    rng = np.random.default_rng(0)
    y, pre = (rng.random((2, GRAPH.size)) < 0.4 / (1 + GRAPH.degree)) * 1.0
    did = Outcome(y, None, pre, rng.random((GRAPH.size, 2)))
    effect, margin = numbers(name, did)
    assert numbers(name, combined(lambda x: 1 - x, did)) == approx((-effect, margin), rel=1e-5)


@pytest.mark.parametrize("name", ALL)
def test_the_unit_of_a_metric_does_not_matter(name):
    hits, tries = outcomes(0.9)
    for factor, more in product((1e-6, 1e6), ([], [tries])):
        scaled = numbers(name, combined(lambda x, factor=factor: factor * x, hits), *more)
        assert [each / factor for each in scaled] == approx(numbers(name, hits, *more), rel=1e-4)


@pytest.mark.parametrize("name", ALL)
def test_swapping_the_arms_turns_the_effect_round(name):
    """The regressions' penalties draw an arm towards the control, so they are only nearly symmetric."""
    hits, _ = outcomes(0.7)
    mirrored = Outcome(hits.y, None, hits.pre, hits.predictions[:, ::-1])
    effect, margin = numbers(name, hits)
    back, same = numbers(name, mirrored, draw=Draw(GRAPH, DESIGN, 1 - DRAW.cluster_level))
    slack = 0.05 * margin if name.startswith("amii") else 1e-9
    assert (back, same) == approx((-effect, margin), abs=slack)


def test_a_ratios_parts_share_their_doubt():
    """An order is worth about 20, so the numerator's noise is nearly all the denominator's."""
    _, orders = outcomes(0.5)
    prices = 20 + np.random.default_rng(1).normal(size=(2, GRAPH.size)) / 10
    revenue = Outcome(orders.y * prices[0], None, orders.pre * prices[1])
    assert numbers("amii_reg", revenue, orders)[1] < 2.5 * numbers("mii", revenue, orders)[1]


@pytest.mark.parametrize("name", ["dim_reg", "amii_cal", "amii_reg"])
@pytest.mark.parametrize("value", [0.0, 1.0])
def test_an_arm_of_one_value_has_that_mean(name, value):
    hits, tries = outcomes(0.5)
    control = DRAW.level == 0
    flags = Outcome(np.where(control, value, hits.y % 2), None, hits.pre, hits.predictions)
    assert score_parts(DRAW, name, flags)[0].control_mean == value
    rates = Outcome(np.where(control, value * tries.y, hits.y), None, hits.pre, hits.predictions)
    assert score_parts(DRAW, name, rates, tries)[0].control_mean == value


@pytest.mark.parametrize("name", [name for name in ALL if name != "gnn"])
def test_an_arm_with_nothing_in_the_denominator_has_no_ratio(name):
    hits, tries = (Outcome(each.y * DRAW.level, None, each.pre, each.predictions) for each in outcomes(0.5))
    assert "'control' has a zero denominator" in score_parts(DRAW, name, hits, tries)[0].reason


def world(directed, weighted):
    """With direction, a third of the units follow nobody."""
    villages, rng = ring_of_villages(80, 15), np.random.default_rng(0)
    unit, neighbour = villages.adjacency.nonzero()
    kept = (unit % 3 > 0) | (not directed)
    weights = rng.lognormal(size=kept.sum()) if weighted else None
    return MemoryGraph(
        neighbour_matrix(unit[kept], neighbour[kept], villages.size, weights), villages.cluster, villages.dangling
    )


@pytest.mark.parametrize(
    ("directed", "weighted", "hops", "triggered", "p"), list(product(*[(0, 1)] * 2, (1, 2), (0, 1), (0.5, 0.25)))
)
def test_options_invent_no_effect_when_they_meet(directed, weighted, hops, triggered, p):
    """The outcome follows all that the graph says of a unit. A phase of a ramp is a draw with other chances."""
    graph, rng = world(directed, weighted), np.random.default_rng(1)
    design = make_design(graph, {"control": 1 - p, "treatment": p}, hops=hops)
    y = 10 + 2 * (graph.degree > 0) + 3 * graph.neighbour_mean(graph.degree == 0) + rng.normal(size=graph.size)
    members = y + rng.normal(size=graph.size) > (11 if triggered else -np.inf)
    scores = {name: [] for name in ("dim", "dim_reg", "mii", "amii", "amii_cal", "amii_reg")}
    for _ in range(6):
        draw = Draw(graph, design, (rng.random(graph.clusters) < p) * 1).within(members)
        for name, found in scores.items():
            contrast = score_parts(draw, name, Outcome(y, predictions=rng.normal(size=(graph.size, 2))))[0].contrast
            found.append(contrast.effect / contrast.std_error)
    assert {name: found for name, found in scores.items() if abs(sum(found)) > 3.5 * 6**0.5} == {}
