"""Blocks, saturations and layers in memory: their config, their draws, and the estimates under them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

from netab_spark.aggregate.draw import Draw, Outcome, make_design
from netab_spark.config.load import load_config
from netab_spark.errors import ConfigError, InputError
from netab_spark.inference.exposures import lack_slope, probes, share_deviation
from netab_spark.inference.terms import Products
from netab_spark.inference.unit import describe_unit
from netab_spark.randomization.in_memory import Randomizer
from netab_spark.randomization.layout import Layout
from tests.support.frames import analyze, of_graph
from tests.support.lab import one
from tests.support.worlds import HALVES, ring_of_villages, score_in_memory

GRAPH = ring_of_villages(100, 20)
UNITS = replace(GRAPH, cluster=np.arange(GRAPH.size))
REGION = np.arange(GRAPH.clusters) // 50
SIDE = 2 * REGION[GRAPH.cluster] - 1


def arms(treated):
    return {"control": round(1 - treated, 9), "treatment": treated}


REGIONS = {"arms": arms(0.2), "blocks": {"arms": {"1": arms(0.8)}}}
TWO = {
    "saturations": {"low": {"chance": 0.5, "arms": arms(0.2)}, "high": {"chance": 0.5, "arms": arms(0.8)}},
}


def config_of(**keys):
    head = {"experiment": "x", "start_date": "2026-03-01", "control": "control", "metrics": {"y": {"column": "y"}}}
    return load_config(head | ({} if "saturations" in keys else {"arms": HALVES}) | keys)


def randomizer(keys, block=REGION):
    scheme = config_of(**keys).timeline[0].scheme
    block = block if scheme.block_column else 0 * block
    return Randomizer(scheme, block, list(map(str, np.unique(block))), GRAPH.cluster if scheme.is_two_stage else None)


def laid_out(keys, counts):
    scheme = config_of(blocks={}, **keys).timeline[0].scheme
    return Layout(scheme, list(map(str, range(len(counts)))), np.array(counts), 512)


def drawn(keys, seed=0, block=REGION):
    """`units`, `edges`, each unit's treatment and its friends' treated share."""
    found = randomizer(keys, block).draw(np.random.default_rng(seed), 512)
    treated = found.level if "saturations" in keys else found.level[GRAPH.cluster]
    units, edges = of_graph(GRAPH, 0 * REGION, block=block[GRAPH.cluster])
    units["arm"] = np.array(list(HALVES))[treated]
    units["saturation"] = np.array(["low", "high"])[found.kind] if "saturations" in keys else None
    return units, edges, treated, GRAPH.neighbour_mean(treated)


def draws(keys, count):
    maker, graph = randomizer(keys), UNITS if "saturations" in keys else GRAPH
    for seed in range(count):
        assignment = maker.draw(np.random.default_rng(seed), 512)
        yield Draw(graph, make_design(graph, maker.scheme, drawn=assignment.drawn), assignment)


def totals_over_draws(keys, terms_of, y):
    """Shaped (draw, term): the sum of each term times y."""

    def totals(draw):
        unit = describe_unit(draw.design, has_pre=False)
        return draw.source(Outcome(y))(Products(terms_of(unit), [unit.y])).sum(axis=(0, 1, 3))

    return np.array(list(map(totals, draws(keys, 150))))


def scored(units, edges, keys, estimators="dim amii_reg"):
    return analyze(units, edges, estimators, **keys)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"layer": {"name": "a", "from": 0.5, "to": 1.2}}, "a slice lies within 0 to 1"),
        ({"layer": {"name": "a", "from": 0.5, "to": 0.5}}, "with `from` below `to`"),
        (TWO | {"arms": HALVES}, "give either `arms` or `saturations`"),
        ({"saturations": {}}, "give either `arms` or `saturations`"),
        (REGIONS | {"network": {"newcomers": True}}, "leaves their chances unknown"),
        (TWO | {"randomized_by": "unit"}, "clusters draw them"),
        (TWO | {"blocks": REGIONS["blocks"]}, "blocks.arms: with `saturations`"),
        (TWO | {"phases": [{"from": "2026-03-05", "arms": HALVES}]}, "phases.0: give `saturations`"),
        ({"blocks": {"arms": {"north": {"control": 0.5, "other": 0.5}}}}, "every block needs a chance of each"),
        ({"metrics": {"y": {"column": "y", "days": {"last": 3, "from": 2}}}}, "takes no `from` or `to`"),
    ],
)
def test_keys_that_do_not_fit_are_refused_by_name(keys, cause):
    with pytest.raises(ConfigError, match=cause):
        config_of(**keys)


def test_blocks_get_their_numbers_and_every_cluster_its_chance():
    draws = np.array([randomizer(REGIONS).draw(np.random.default_rng(seed), 512).level for seed in range(200)])
    assert (draws[:, :50].sum(axis=1) == 10).all() and (draws[:, 50:].sum(axis=1) == 40).all()
    assert draws.mean(axis=0) == approx(np.where(REGION, 0.8, 0.2), abs=0.1)


def test_pairs_have_the_error_of_a_paired_test():
    pair, rng = np.arange(GRAPH.clusters) // 2, np.random.default_rng(0)
    units, edges, treated, _ = drawn({"blocks": {}}, block=pair)
    units["y"] = (10 * rng.normal(size=50)[pair] + rng.normal(size=100))[GRAPH.cluster] + treated
    means = units.groupby(["block", "arm"]).y.mean().unstack()
    row = one(scored(units, edges, {"blocks": {}}, "dim").rows)
    assert row["std_error"] == approx(stats.sem(means.treatment - means.control), rel=0.03)
    assert one(scored(units, edges, {}, "dim").rows)["std_error"] > 5 * row["std_error"]


def test_regions_with_their_own_chances_count_by_their_size():
    """The regions differ in their level and in their effect. The launch effect is the mean of 1 + 1 and 3 + 1."""
    units, edges, treated, share = drawn(REGIONS)
    region = REGION[GRAPH.cluster]
    units["y"] = (
        10 + 20 * region + (1 + 2 * region) * treated + share + np.random.default_rng(0).normal(size=GRAPH.size)
    )
    found = scored(units, edges, REGIONS, "dim dim_reg mii hajek amii_reg exposure_reg")
    by_region = units.groupby(["block", "arm"]).y.mean().unstack()
    assert one(found.rows, estimator="dim")["effect"] == approx((by_region.treatment - by_region.control).mean())
    for estimator in ("mii", "amii_reg", "exposure_reg"):
        row = one(found.rows, estimator=estimator)
        assert row["ci_lower"] < 3 < row["ci_upper"] < row["ci_lower"] + 1
    assert "each drew alone" in one(found.rows, estimator="hajek", status="unavailable")["reason"]
    assert found.decision["decision"] == "Launch"
    assert "set `blocks.arms`" in scored(units, edges, {"blocks": {}}).health("srm", status="fail")["detail"]


def effects_of_nothing(level):
    y = level + np.random.default_rng(0).normal(size=GRAPH.size)
    return np.array([score_in_memory(draw, "amii_reg", y)[0].effect for draw in draws(REGIONS, 20)])


def test_a_trait_that_acts_differently_in_each_region_is_not_taken_for_an_effect():
    assert np.abs(effects_of_nothing(SIDE * GRAPH.degree / 2)).mean() < 0.15


@pytest.mark.parametrize(
    ("chances", "covariates"),
    [([(0.8, 0.2), (0.2, 0.2)], 0), ([(0.4, 0.2, 0.2, 0.2), (0.1, 0.5, 0.2, 0.2)], 30)],
    ids=["only the control's chance differs", "too wide for the traits to act by arm"],
)
def test_nor_with_unassigned_clusters_or_many_arms(chances, covariates):
    names, rng = ["control", "b", "c", "d"][: len(chances[0])], np.random.default_rng(0)
    traits = {f"x{number}": rng.normal(size=GRAPH.size) for number in range(covariates)}
    units, edges = of_graph(GRAPH, 0 * REGION, y=SIDE * GRAPH.degree / 2 + rng.normal(size=GRAPH.size))
    usual, own = (dict(zip(names, each, strict=True)) for each in chances)
    keys = {"arms": usual, "blocks": {"arms": {"1": own}}, "network": {"covariates": list(traits)}}

    def effect():
        lots = (np.arange(50) + 0.5) / 50
        level = np.concatenate([rng.permutation(np.searchsorted(np.cumsum(each), lots)) for each in chances])
        arm = np.array([*names, None])[level[GRAPH.cluster]]
        drawn = units.assign(arm=arm, block=REGION[GRAPH.cluster], **traits)
        return one(scored(drawn, edges, keys, "amii_reg").rows, arm="b")["effect"]

    assert abs(np.mean([effect() for _ in range(6)])) < 0.2


def test_nor_is_one_that_moves_the_baseline_only_a_little():
    y = 10 + 3 * GRAPH.interior * REGION[GRAPH.cluster]
    assert abs(effects_of_nothing(y).mean()) < 0.04


def test_idle_predictions_leave_no_trace_under_unequal_chances():
    rng, (draw,) = np.random.default_rng(0), draws(REGIONS, 1)
    y, predictions = rng.normal(size=GRAPH.size), rng.normal(size=(GRAPH.size, 2))
    (with_them,), (without,) = (
        score_in_memory(draw, name, y, predictions=predictions) for name in ("amii_cal", "amii_reg")
    )
    assert with_them.contrast.interval(0.05) == approx(without.contrast.interval(0.05))


def test_the_interior_of_each_region_counts_alike_in_both_arms():
    """Four in five of the treated interior units are in one region, and as many of the control's in the other."""
    traits = np.column_stack([np.ones(GRAPH.size), GRAPH.c, GRAPH.degree, np.log1p(GRAPH.degree)])
    unexplained = GRAPH.interior - traits @ np.linalg.lstsq(traits, GRAPH.interior, rcond=None)[0]
    effects = effects_of_nothing(3 * SIDE * unexplained)
    assert abs(effects.mean()) < 0.1


@pytest.mark.parametrize(
    "blocks", [[(10, 3), (10, 7)] * 5, [(2, 1), (3, 2)] * 20], ids=["by a hash", "always rounded up"]
)
def test_blocks_whose_numbers_are_off_the_plan_are_compared_within_each(blocks):
    """Each has its size and its treated clusters. The odd ones are higher, `srm` passes, and there is no effect."""
    sizes, rng = [size for size, _ in blocks], np.random.default_rng(0)
    block = np.repeat(np.arange(len(blocks)), sizes)
    level = np.concatenate([np.arange(size) < treated for size, treated in blocks]) * 1
    y = 10 + (3 * (block % 2) + rng.normal(size=100) / 3)[GRAPH.cluster] + rng.normal(size=GRAPH.size)
    units, edges = of_graph(GRAPH, level, block=block[GRAPH.cluster], y=y)
    found, by_block = scored(units, edges, {"blocks": {}}), units.groupby(["block", "arm"]).y.mean().unstack()
    wanted = np.average(by_block.treatment - by_block.control, weights=sizes)
    assert one(found.rows, estimator="dim")["effect"] == approx(wanted)
    assert all(row["ci_lower"] < 0 < row["ci_upper"] for row in found.rows)


def test_three_clusters_of_each_saturation_give_no_verdict():
    units, edges, *_ = drawn(TWO)
    few = units[units.cluster_id.isin(units.drop_duplicates("cluster_id").groupby("saturation").head(3).cluster_id)]
    assert (
        scored(few.assign(y=few.unit_id % 7), edges, TWO, "exposure_reg").health("clusters", status="fail")["value"]
        == 3
    )


def test_a_segment_in_four_clusters_gives_none_either():
    units, edges, treated, _ = drawn(TWO)
    units = units.assign(y=units.unit_id % 7 + 9 * treated, area=np.where(GRAPH.cluster < 4, "small", "large"))
    keys = TWO | {"segments": ["area"], "decision": {"segment": "area=small"}}
    assert scored(units, edges, keys, "exposure_reg").health("clusters", status="fail")["value"] == 2


@pytest.mark.parametrize(("margin", "verdict"), [(0.03, "withheld"), (0.04, "safe")])
def test_no_events_under_saturations_are_bounded_by_the_clusters(margin, verdict):
    """With none in 100, the bound is 1 - 0.025 ** (1 / 100), which is 3.6%."""
    units, edges, *_ = drawn(TWO)
    keys = TWO | {"metrics": {"y": {"column": "y", "direction": "lower", "guardrail": {"absolute_margin": margin}}}}
    assert one(scored(units.assign(y=0), edges, keys, "dim").rows, segment="all")["verdict"] == verdict


def test_few_clusters_of_a_block_with_a_small_chance_stand_for_all_of_it():
    """The treatment has 45 and 5 clusters of two equal blocks. So it counts as 10, whose bound is 31%."""
    keys = {"arms": arms(0.9), "blocks": {"arms": {"1": arms(0.1)}}}
    units, edges, *_ = drawn(keys)

    def guarded(margin):
        metrics = {"y": {"column": "y", "direction": "lower", "guardrail": {"absolute_margin": margin}}}
        return scored(units.assign(y=0), edges, keys | {"metrics": metrics}, "dim")

    assert [one(guarded(margin).rows)["verdict"] for margin in (0.3, 0.32)] == ["withheld", "safe"]
    assert guarded(0.3).health("clusters", status="warn")["value"] == 10


def test_a_segment_that_is_one_block_has_about_the_error_of_that_block_alone():
    units, edges, *_ = drawn(REGIONS)
    rng = np.random.default_rng(0)
    units["y"] = 20 + rng.normal(size=100)[GRAPH.cluster] + rng.normal(size=GRAPH.size)
    within = one(scored(units, edges, REGIONS | {"segments": ["block"]}, "dim").rows, segment="block=0")
    alone = one(scored(units[units.block == 0], edges, {"arms": arms(0.2), "blocks": {}}, "dim").rows)
    assert within["std_error"] == approx(alone["std_error"], rel=0.1)


def test_a_study_plans_for_the_smallest_arm_and_knows_a_block_that_is_too_small():
    three = {
        "arms": {"control": 0.4, "a": 0.4, "b": 0.2},
        "blocks": {"arms": {"1": {"control": 0.6, "a": 0.1, "b": 0.3}}},
    }
    scheme = config_of(**three).timeline[0].scheme.with_two_arms(0.2, 0.4)
    assert scheme.kinds == ({"control": 0.4, "treatment": 0.2}, {"control": 0.6, "treatment": 0.3})
    fives = np.arange(100) // 5
    assert randomizer({"arms": arms(0.2), "blocks": {}}, fives).why_too_small is None
    assert "'0' has 5 clusters, too few" in randomizer({"arms": arms(0.1), "blocks": {}}, fives).why_too_small


def test_triples_that_always_round_to_one_saturation_are_refused():
    block = np.repeat(np.arange(40), [2, 3] * 20)
    units, edges, *_ = drawn(TWO, block=block)
    is_first = np.append(True, np.diff(block) > 0)[GRAPH.cluster]
    with pytest.raises(InputError, match="those of 3 clusters give the saturation 'high' more than its chance"):
        scored(units.assign(y=1, saturation=np.where(is_first, "low", "high")), edges, TWO | {"blocks": {}}, "dim")


def test_blocks_that_all_round_the_likely_way_are_fair():
    """Each saturation of 0.333 is due 0.999 of a triple, and nearly always gets 1."""
    thirds = {
        name: {"chance": chance, "arms": HALVES} for name, chance in zip("abc", [0.333, 0.333, 0.334], strict=True)
    }
    layout = laid_out({"saturations": thirds}, [[1, 1, 1, 0]] * 20 + [[2, 2, 2, 0]] * 20)
    layout.require_every_option("cluster")
    assert layout.scheme == layout.planned


def test_thin_blocks_are_pooled_until_the_pool_is_not_thin():
    assert laid_out({}, [[50, 50, 0], [4, 0, 0], [30, 30, 0]]).pools() == {"1": "1", "2": "1"}
    assert laid_out({}, [[50, 50, 0], [8, 0, 0], [7, 7, 0], [0, 0, 9]]).pools() == {"1": "1", "2": "1"}
    assert laid_out({}, [[50, 50, 0], [3, 1, 0]]).pools() == {}


def test_two_saturations_give_the_direct_effect_at_each_and_that_of_a_launch():
    units, edges, treated, share = drawn(TWO)
    rng = np.random.default_rng(0)
    units["y"] = 10 + treated - share + rng.normal(size=100)[GRAPH.cluster] / 4 + rng.normal(size=GRAPH.size) / 4
    found = scored(units, edges, TWO, "dim exposure_reg")
    for name, own in units.groupby("saturation"):
        assert one(found.rows, segment=f"saturation={name}")["effect"] == approx(
            own.groupby("arm").y.mean().diff().iloc[1]
        )
    launch = one(found.rows, segment="all", is_primary=True)
    assert launch["ci_lower"] < 0 < launch["ci_upper"] < 0.3 and found.decision["decision"] == "Keep running"
    assert [row["check"] for row in found.checks if row["status"] == "fail"] == []


@pytest.mark.parametrize(
    "keys", [REGIONS | {"blocks": {"arms": {"1": arms(0.6)}}}, TWO], ids=["regions", "saturations"]
)
def test_every_probe_of_the_shape_has_a_mean_of_zero(keys):
    totals = totals_over_draws(keys, lambda unit: probes(unit, 1), np.ones(GRAPH.size))
    # Fixed numbers leave a little, of the order of one over a block's size.
    assert (np.abs(np.mean(totals, axis=0)) < 0.6 * np.std(totals, axis=0)).all()


def test_under_unequal_chances_only_the_lack_of_friends_follows_the_first_probe_and_by_its_slope():
    def terms(unit):
        first, _, *joint, lack = probes(unit, 1)
        return [first, *joint, lack, lack_slope(unit, 1) * first * share_deviation(unit)]

    y = np.random.default_rng(0).normal(size=GRAPH.size) * REGION[GRAPH.cluster] * (GRAPH.interior == 0)
    first, *joint, lack, by_slope = totals_over_draws(REGIONS, terms, y).T
    assert np.abs(np.corrcoef(first, joint)[0, 1:]).max() < 0.15
    assert np.std(lack - by_slope) < 0.3 * np.std(lack)


@pytest.mark.parametrize(
    ("keys", "change", "cause"),
    [
        ({"blocks": {}}, {"block": lambda it: it.cluster_id}, "has no cluster in the block 'k00"),
        ({"blocks": {}}, {"block": lambda it: it.unit_id}, "some clusters have more than one 'block'"),
        ({"blocks": {}}, {"block": lambda it: it.block.where(it.unit_id > 19)}, "drawn have no 'block'"),
        (REGIONS, {"block": "north"}, "no cluster is in the block '1'"),
        (TWO, {"saturation": "medium"}, "such as 'medium'; the saturations are low, high"),
        (
            TWO | {"saturations": TWO["saturations"] | {"low": {"chance": 0.5, "arms": {"control": 1}}}},
            {},
            "units have the arm 'treatment', which their saturation 'low' cannot give",
        ),
    ],
)
def test_tables_that_do_not_fit_the_scheme_are_refused(keys, change, cause):
    units, edges, *_ = drawn(TWO if "saturations" in keys else keys)
    with pytest.raises(InputError, match=cause):
        scored(units.assign(y=1.0, **change), pd.DataFrame(edges, columns=["src", "dst"]), keys, "dim")
