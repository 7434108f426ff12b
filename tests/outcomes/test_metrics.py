import numpy as np
import pytest
from pytest import approx

from tests.support.frames import analyze, of_graph, tiny
from tests.support.lab import CLUSTERS, DAY, DIM, OUTCOMES, Y, one
from tests.support.worlds import ring_of_villages


def means(rows, **match):
    row = one(rows, **{"estimator": "dim", **match})
    return row["arm_mean"], row["control_mean"]


def test_each_kind_of_metric(lab):
    rows = [(u, DAY, y, 2, "web" if u[1] == "1" else "app") for u, y in Y.items()] + [("a1", DAY, 3, 6, "app")]
    lab.table("outcomes", rows, "unit_id,date,y,views,source")
    lab.config["metrics"] = {
        "sum": {"column": "y"},
        "conversion": {"column": "y", "type": "conversion", "where": "y > 3.5"},
        "ratio": {"numerator": "y", "denominator": "views"},
        "per_web_user": {
            "numerator": "y",
            "denominator": {"expression": "1", "type": "conversion"},
            "where": "source = 'web'",
        },
        "expression": {"expression": "y * views / 2"},
        "capped": {"column": "y", "cap": 3},
        "percentile": {"column": "y", "cap": {"percentile": 80}},
    }
    rows = lab.score().rows
    assert means(rows, metric="sum") == approx((30 / 6, 12 / 6))
    assert means(rows, metric="conversion") == approx((4 / 6, 2 / 6))
    assert means(rows, metric="ratio") == approx((30 / 18, 12 / 12))
    assert means(rows, metric="per_web_user") == approx((5 / 2, 1 / 2))
    assert means(rows, metric="expression") == approx((36 / 6, 12 / 6))
    assert means(rows, metric="capped") == approx((17 / 6, 10 / 6))
    # The positive totals are 1 1 2 2 4 4 4 4 5 6 9, and the ninth is 5.
    assert means(rows, metric="percentile") == approx((25 / 6, 12 / 6))
    assert one(rows, metric="percentile", estimator="dim")["cap"] == 5


def test_a_ratio_is_jackknifed_as_a_ratio():
    units = tiny(n={u: 2 if u[0] == "a" else 1 for u in Y})
    rows = analyze(units, metrics={"rate": {"numerator": "y", "denominator": "n"}}).rows
    left_out = [18 / 3 - 2, 9 / 6 - 2, 27 / 9 - 2, 27 / 9 - 2]
    variance = 3 / 4 * sum((each - sum(left_out) / 4) ** 2 for each in left_out)
    assert one(rows, estimator="dim")["std_error"] == approx(variance**0.5)


def test_a_percentile_cap_does_not_flatten_a_rare_metric():
    quiet = [(f"q{index}", "abcd"[index % 4]) for index in range(2388)]
    found = analyze(tiny(CLUSTERS + quiet), metrics={"y": {"column": "y", "cap": {"percentile": 90}}})
    assert means(found.rows) == approx((24 / 1200, 12 / 1200))
    assert found.health("cap")["value"] == 6


def test_small_segments_are_pooled_and_an_idle_cap_says_so():
    towns = [f"t{min(unit, 149):03}" for unit in range(200)]
    frames = of_graph(ring_of_villages(20, 10), np.arange(20) % 2, y=np.arange(200) % 3, town=towns)
    found = analyze(*frames, "dim", segments=["town"], metrics={"y": {"column": "y", "cap": {"percentile": 99}}})
    other = one(found.rows, segment="town=other")
    assert len(found.rows) == 101 and other["arm_units"] + other["control_units"] == 51 and "pooled" in other["reason"]
    assert "has no effect" in found.health("cap", status="warn")["detail"]


def test_segments_keep_the_exposure_of_the_whole_graph():
    units = tiny(place={u: "ends" if u[1] != "2" else "middle" for u in Y if u != "d2"})
    rows = analyze(units, estimators="dim ht cae mii", segments=["place"]).rows
    assert list(dict.fromkeys(row["segment"] for row in rows)) == ["all", "place=", "place=ends", "place=middle"]
    assert one(rows, segment="all", estimator="dim")["effect"] == approx(DIM)
    assert means(rows, segment="place=middle") == approx((7 / 2, 1))
    assert means(rows, segment="place=ends", estimator="mii") == approx((1, 8 / 3))
    assert means(rows, segment="place=ends", estimator="cae") == approx(((7 / 2 + 9) / 2, (4 + 4 / 2) / 2))
    assert means(rows, segment="place=ends", estimator="ht") == approx(((2 + 4 * 15) / 8, 2 * 8 / 8))
    assert one(rows, segment="place=", estimator="dim")["status"] == "unavailable"


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(u, y) for u, y in Y.items()] + [("a1", 7)], "two different rows: 1; such as 'a1'"),
        (
            [(u, y if y else "abc") for u, y in Y.items()],
            "column 'age' has values that are not finite numbers, such as 'abc'",
        ),
        ([("stranger", 1)], "do the ids match"),
    ],
)
def test_bad_covariates_are_refused(lab, rows, message):
    assert message in lab.table("covariates", rows, "unit_id,age").score().refusal


def test_covariates_and_segments_read_cells_as_metrics_do(lab):
    rows = [(u, "M" if u == "a1" else "F", ["TRUE", "true", "NULL"][int(u[1]) - 1]) for u in Y]
    lab.table("covariates", rows, "unit_id,gender,new").config["segments"] = ["new"]
    assert [row["segment"] for row in lab.estimators("dim").score().rows] == ["all", "new=", "new=true"]


@pytest.mark.parametrize(
    ("metric", "message"),
    [
        ({"column": "yy"}, "has no column 'yy'. Did you mean 'y'?"),
        ({"expression": "y +"}, "metrics.y.expression"),
        ({"expression": "sum(y)"}, "metrics.y.expression"),
        ({"column": "y", "where": "y + 1"}, "metrics.y.where: a filter must be true or false"),
        ({"expression": "1 / y"}, "DIVIDE_BY_ZERO"),
    ],
)
def test_a_bad_metric_is_refused_by_name(lab, setting, metric, message):
    setting("spark.sql.ansi.enabled", True)
    lab.config["metrics"]["y"] = metric
    assert message in lab.table("outcomes", OUTCOMES).score().refusal
