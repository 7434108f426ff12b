from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from netab_spark import analyze
from netab_spark.aggregate.draw import Draw, make_design
from netab_spark.config.load import load_config
from netab_spark.graph.memory import MemoryGraph, neighbour_matrix, symmetric
from netab_spark.inference import communities
from netab_spark.inference.baseline import fit_metric
from netab_spark.inference.unit import describe_unit
from netab_spark.scorecard.jobs import open_experiment
from tests.support.lab import DAY
from tests.support.worlds import HALVES, score_in_memory


def by_unit(adjacency, dangling=None):
    size = adjacency.shape[0]
    return MemoryGraph(adjacency, np.arange(size), np.zeros(size) if dangling is None else dangling)


def towns(count=20, size=150):
    """Each has a hub, which more of its units know than in the town before. Their other friends are anyone there."""
    rng, units = np.random.default_rng(0), np.arange(count * size)
    town, src = units // size, np.repeat(units, 3)
    fans = units[units % size < 60 + 3 * town]
    dst = np.concatenate([town[src] * size + rng.integers(size, size=len(src)), town[fans] * size])
    return by_unit(symmetric(np.concatenate([src, fans]), dst, len(units))), town


GRAPH, TOWN = towns()
NOISE = np.random.default_rng(1).normal(10, 1, GRAPH.size)
BY_TOWN = NOISE + np.random.default_rng(2).normal(0, 2, TOWN.max() + 1)[TOWN]
DESIGN = make_design(GRAPH, HALVES)
DRAWS = [Draw.random(GRAPH, DESIGN, np.random.default_rng(seed)) for seed in range(20)]


def intercepts(draw, *ys):
    """How many each part of a metric gets."""
    fitted = fit_metric(describe_unit(draw.design, has_pre=False), draw._sample, [{"y": y} for y in ys], None)
    return [np.size(each[communities.INTERCEPT]) // 2 for each in fitted]


def effects(y_of):
    return np.array([score_in_memory(draw, "exposure_reg", y_of(draw))[0].effect for draw in DRAWS])


def test_the_labels_by_hand():
    """0 knows 1 to 4, and 4 - 5 - 6 - 7 is a path; 8 knows nobody. The first round gives 4 4 4 4 4 2 2 2 0."""
    graph = by_unit(symmetric(np.array([0, 0, 0, 0, 4, 5, 6]), np.array([1, 2, 3, 4, 5, 6, 7]), 9))
    assert graph.community.tolist() == [4, 4, 4, 4, 4, 4, 2, 2, 0]


def test_only_a_metric_that_differs_by_town_gets_intercepts_whatever_the_effect():
    draw, outlier = DRAWS[0], NOISE + 1000 * (np.arange(GRAPH.size) == 7)
    assert intercepts(draw, BY_TOWN)[0] >= 15
    with_effect = NOISE + 2 * draw.level + 3 * GRAPH.treated_share(draw.cluster_level)
    assert [intercepts(draw, y) for y in (NOISE, outlier, with_effect)] == [[0]] * 3
    assert intercepts(draw, BY_TOWN, NOISE) == [0, 0] and all(intercepts(draw, BY_TOWN, 2 * BY_TOWN))


def test_the_followers_of_a_star_get_none():
    hub = np.repeat(np.arange(10), 100 + np.arange(10))
    graph = by_unit(symmetric(hub, 10 + np.arange(len(hub)), 10 + len(hub)))
    draw, y = Draw.random(graph, make_design(graph, HALVES), np.random.default_rng(0)), NOISE[: graph.size]
    assert len(np.unique(graph.community)) == 10
    assert intercepts(draw, y + 3 * (graph.community % 3)) == [0]


def test_intercepts_make_the_estimate_quieter(monkeypatch):
    quiet = effects(lambda _: BY_TOWN)
    monkeypatch.setattr(communities, "LEAST_EXPLAINED", 1.0)
    assert quiet @ quiet < 0.25 * (effects(lambda _: BY_TOWN) ** 2).sum()


@pytest.mark.parametrize("hops", [1, 2])
def test_the_controls_give_back_the_spillover_that_the_intercepts_absorb(hops):
    """The same draws with and without it, so that the noise cancels."""

    def found(draw):
        share, own = GRAPH.treated_share(draw.cluster_level), Draw(GRAPH, replace(DESIGN, hops=hops), draw.level)
        spillover = share if hops == 1 else GRAPH.one_hop_further(share)
        with_it, without = (score_in_memory(own, "exposure_reg", BY_TOWN + size * spillover)[0] for size in (0.5, 0))
        return with_it.effect - without.effect

    assert np.median(list(map(found, DRAWS[:9]))) == approx(0.5, rel=0.01)


def test_two_hops_see_the_noise_of_friends_who_are_alike():
    """The jackknife and the first hop's pulls show under a third of it."""
    draws = (Draw.random(GRAPH, replace(DESIGN, hops=2), np.random.default_rng(seed)) for seed in range(40))
    found = [score_in_memory(draw, "exposure_reg", BY_TOWN)[0].contrast for draw in draws]
    error = np.sqrt(np.mean([each.effect**2 for each in found]))
    assert 0.9 * error < np.median([each.std_error for each in found]) < 1.6 * error


def put_by_unit(lab, edges, level):
    lab.table("edges", edges).table("assignments", enumerate(np.array(list(HALVES))[level]), "unit_id,arm")
    lab.config["randomized_by"] = "unit"
    del lab.config["tables"]["clusters"]
    return lab


@pytest.mark.slow
def test_spark_gives_the_numbers_of_analyze_also_from_the_store(own_lab):
    lab = put_by_unit(own_lab, zip(*GRAPH.adjacency.nonzero(), strict=True), DRAWS[0].level).estimators("exposure_reg")
    units = pd.read_csv(lab.folder / "assignments.csv").assign(date=DAY, y=NOISE, z=BY_TOWN, square=BY_TOWN**2)
    lab.table("outcomes", units.drop(columns="arm").values, "unit_id,date,y,z,square")
    lab.config["metrics"] |= {"z": {"column": "z"}, "ratio": {"numerator": "square", "denominator": "z"}}
    first, second = lab.score(), lab.score()
    assert "communities" in first.err and "communities" not in second.err and first.rows == second.rows

    config = {key: lab.config[key] for key in ("control", "arms", "metrics", "randomized_by")}
    found = analyze(config, units=units.drop(columns="date"), edges=pd.read_csv(lab.folder / "edges.csv")).scorecard
    expected = found[found.estimator == "exposure_reg"][["effect", "ci_lower", "ci_upper"]]
    assert pd.DataFrame(first.rows)[expected.columns].to_numpy() == approx(expected.to_numpy(), rel=1e-5)


@pytest.mark.parametrize("is_directed", [False, True])
def test_spark_finds_the_same_communities_with_strangers_and_direction(own_lab, spark, is_directed):
    rng, size = np.random.default_rng(0), 60
    src, dst = rng.integers(size + 5, size=(2, 110))
    put_by_unit(own_lab, zip(src, dst, strict=True), np.arange(size) % 2)
    own_lab.config["network"] |= {"influence": "dst_on_src"} if is_directed else {}
    with open_experiment(load_config(own_lab.path), spark) as experiment:
        found = {int(unit): label for unit, label in experiment.communities.frame.collect()}
    ties = (neighbour_matrix if is_directed else symmetric)(src, dst, size + 5)[:size]
    graph = by_unit(ties[:, :size], ties[:, size:].sum(axis=1))
    assert found == dict(enumerate(graph.community))
