import numpy as np
import pytest
from pytest import approx

from netab_spark.aggregate.draw import Draw, make_design
from netab_spark.config.load import load_config
from netab_spark.inference.verdicts import Claim, verdicts
from netab_spark.studies.history import History
from netab_spark.studies.hurdles import hurdles
from netab_spark.studies.planning import redraw
from tests.support.lab import one
from tests.support.worlds import HALVES, put_in_lab, ring_of_villages, score_in_memory, strangers


@pytest.mark.parametrize(("treated", "least", "most"), [(0.1, 1.2, 3), (0.5, 1, 1.01)])
def test_a_direct_effect_that_just_clears_its_hurdle_is_just_significant(treated, least, most):
    rng, graph, found = np.random.default_rng(0), strangers(4000), []
    design = make_design(graph, {"control": 1 - treated, "treatment": treated})
    for _ in range(8):
        draw, y = Draw.random(graph, design, rng), rng.normal(100, 1, graph.size)
        (quiet,) = score_in_memory(draw, "exposure_reg", y)
        found += hurdles(quiet, [0.05]).tolist()
        direct = found[-1] * (quiet.effect - quiet.contrast.interval(0.05)[0]) - quiet.effect
        (moved,) = score_in_memory(draw, "exposure_reg", y + direct * draw.level)
        assert moved.contrast.p_value == approx(0.05, abs=0.015)
    assert least <= np.mean(found) <= most


@pytest.mark.slow
def test_power_and_false_alarms_on_the_users_own_history(lab):
    graph, rng = ring_of_villages(60, 10), np.random.default_rng(0)
    daily = rng.normal(5, 1, (4, graph.size))
    put_in_lab(lab, graph).estimators("dim amii")
    del lab.config["tables"]["assignments"]
    lab.table(
        "outcomes",
        [(u, f"2026-02-{25 + day}", y) for day, values in enumerate(daily.tolist()) for u, y in enumerate(values)],
    )

    rows = lab.run("power", "--p", 0.2, 0.5, "--reps", 400).rows
    spread = daily.sum(axis=0).reshape(60, 10).mean(axis=1).std(ddof=1)
    for p in (0.2, 0.5):
        row = one(rows, estimator="dim", p=p)
        assert row["std_error"] == approx(spread / (60 * p * (1 - p)) ** 0.5, rel=0.12)
        assert row["mde"] == approx(2.9 * row["std_error"], rel=0.15)
        assert (row["baseline"], row["days"]) == (approx(20, rel=0.01), 4)
        assert row["seq_mde"] > row["mde"]
    assert "exported predictions" in one(rows, estimator="amii", p=0.5, mde=None)["reason"]

    (row,) = lab.run("aa", "--p", 0.5, "--reps", 400, "--estimators", "dim").rows
    assert 0.02 <= row["false_alarm_rate"] <= 0.08
    assert row["sequential_rate"] <= 0.05 < row["peeking_rate"]


@pytest.mark.slow
def test_a_planted_effect_shows_which_estimator_to_trust(lab):
    graph, rng = ring_of_villages(60, 10), np.random.default_rng(0)
    y = rng.normal(10, 1, graph.size)
    put_in_lab(lab, graph).estimators("dim mii")
    lab.table("outcomes", [(u, "2026-02-28", value, 4) for u, value in enumerate(y.tolist())], "unit_id,date,y,n")
    lab.config["metrics"]["rate"] = {"numerator": "y", "denominator": "n"}
    planted = ("--p", 0.5, "--reps", 200, "--direct", 0.1, "--spillover", 0.4)

    rows = lab.run("aa", *planted, "--share-of", "mean").rows
    dim, mii = (one(rows, estimator=name, metric="y") for name in ("dim", "mii"))
    assert mii["true_effect"] == approx(y.mean() * (0.1 + 0.4 * (graph.degree > 0).mean()))
    assert one(rows, estimator="mii", metric="rate")["true_effect"] == approx(mii["true_effect"] / 4)
    assert dim["bias"] == approx(-4 * (1 - graph.inside.mean()), rel=0.1)
    assert dim["coverage"] < 0.05 < 0.9 < mii["coverage"] == approx(1 - mii["false_alarm_rate"])
    assert mii["median_width"] == approx(4 * mii["rmse"], rel=0.25)

    row = one(lab.run("power", *planted).rows, estimator="mii", metric="y")
    assert row["true_effect"] == approx((y * (0.1 + 0.4 * (graph.degree > 0))).mean())
    assert (row["detection_rate"], row["interval_rate"]) == (1, 1)


@pytest.mark.slow
def test_a_planted_draw_equals_the_spark_scorecard(lab):
    """Eight days of counts, so that the baseline comes from day 7."""
    graph, rng = ring_of_villages(30, 12), np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(1, 1, graph.size) * graph.degree, (9, graph.size)) * 1.0
    level = (np.random.default_rng([0, 0]).random(graph.clusters) >= 0.5) * 1
    z = level[graph.cluster]
    lift = 1 + 0.2 * z + 0.3 * graph.neighbour_mean(z)
    rows = [
        (u, f"2026-{month}-{10 + day}", value)
        for month, planted in (("02", 1), ("03", lift))
        for day, values in enumerate(counts)
        for u, value in enumerate((values * (planted if day else 1)).tolist())
    ]
    put_in_lab(lab, graph, level).table("outcomes", rows).estimators("dim_reg cae amii_reg")
    lab.config["start_date"] = "2026-03-01"
    lab.config["network"]["pre_days"] = 1
    drawn = lab.run("power", "--p", 0.5, "--reps", 1, "--days", 8, "--direct", 0.2, "--spillover", 0.3).rows
    lab.config["start_date"] = "2026-03-11"
    for row in lab.score("2026-03-18").rows:
        expected = one(drawn, estimator=row["estimator"])
        assert row["effect"] == approx(expected["true_effect"] + expected["bias"], rel=1e-6)
        assert row["ci_upper"] - row["ci_lower"] == approx(expected["median_width"], rel=1e-6)


def test_planning_needs_outcomes_from_before_the_start(lab):
    assert "no rows before start_date" in lab.run("power").refusal


@pytest.mark.slow
def test_a_sample_of_all_clusters_is_the_whole_and_a_smaller_one_is_scaled_to_it(lab):
    """How closely a sample agrees is measured in benchmarks/."""
    graph, rng = ring_of_villages(400, 10), np.random.default_rng(0)
    y = 10 + rng.normal(size=graph.size) + 0.3 * rng.normal(size=400)[graph.cluster]
    put_in_lab(lab, graph).table("outcomes", [(u, "2026-02-28", value) for u, value in enumerate(y.tolist())])
    options = ("--p", 0.5, "--reps", 100, "--spillover", 0.2)
    whole, everyone, sample = (
        lab.run("power", *options, *more).rows for more in ((), ("--sample", 1 - 1e-9), ("--sample", 0.4))
    )
    assert everyone == [approx(row) for row in whole]
    for full, part in zip(whole, sample, strict=True):
        assert part["sample_share"] == approx(0.4, abs=0.08)
        assert part["median_width"] == approx(full["median_width"], rel=0.2)
        assert part["bias"] == approx(full["bias"], abs=0.05)


@pytest.mark.parametrize("rule", [{}, {"end_date": "2026-03-14", "decision": {"schedule": "late"}}])
@pytest.mark.slow
def test_the_verdict_finds_the_promised_effect_as_often_as_promised(base_lab, rule):
    """Each draw is scored as the scorecard would: ten metrics, of which the first has the effect."""
    graph, rng = ring_of_villages(100, 10), np.random.default_rng(0)
    values = rng.normal(10, 3, (10, graph.size))
    metrics = {f"m{n}": {"column": "y"} for n in range(10)}
    config = load_config(base_lab.config | rule | {"metrics": metrics, "network": {"estimators": ["dim"]}})
    history = History(config, graph, [{f"y{n}": y for n, y in enumerate(values)}] * 5, {})
    promised = redraw(history, [0.5], 150, 0, daily=False).detectable_effects(0.8)[0]
    assert list(promised)[3:5] == ["verdict_mde", "verdict_rel_mde"]

    alpha, found = 0.05 * (0.8 if rule else 14 / (18 * 19)), []
    for _ in range(150):
        draw = Draw.random(graph, make_design(graph, HALVES), rng)
        planted = [values[0] + promised["verdict_mde"] * draw.level, *values[1:]]
        claims = [Claim(config.metrics["m0"], score_in_memory(draw, "dim", y)[0].contrast) for y in planted]
        found.append(verdicts(claims, alpha, "holm")[0] == "better")
    assert np.mean(found) == approx(0.8, abs=0.1)
    assert promised["verdict_rel_mde"] > 1.25 * promised["rel_mde"]


def test_a_guardrail_without_events_can_be_shown_safe_by_its_bound(base_lab):
    """With none in about 100 clusters an arm, the bound is near 4%."""
    graph, config = ring_of_villages(200, 5), base_lab.config | {"decision": {"sequential": False}}

    def safe_rate(margin):
        metrics = {"y": {"column": "y", "direction": "lower", "guardrail": {"absolute_margin": margin}}}
        history = History(load_config(config | {"metrics": metrics}), graph, [{"y0": np.zeros(graph.size)}], {})
        return redraw(history, [0.5], 10, 0, daily=False).outlook(("y", "dim", 0.5)).is_safe.mean()

    assert (safe_rate(0.03), safe_rate(0.06)) == (0, 1)
