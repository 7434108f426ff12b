"""`analyze`: what it reads, what it refuses, and what it shows. `test_same_numbers.py` holds it to `score`."""

import os
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pytest import approx

import netab_spark
from netab_spark import ConfigError, InputError
from netab_spark.results.schema import DECISION, HEALTH, SCORECARD
from tests.support.frames import analyze, of_graph, records, tiny
from tests.support.lab import DIM, EDGES, MII, Y, closely, one
from tests.support.needs import ROOT
from tests.support.processes import run
from tests.support.worlds import HALVES, ring_of_villages

GRAPH = ring_of_villages(60, 20)
LEVEL = np.arange(60) % 2
Z = LEVEL[GRAPH.cluster]
NOISE = np.random.default_rng(0).normal(size=GRAPH.size)


def test_the_result_has_the_columns_of_score_and_is_one_look():
    found = analyze(decision={"sequential": True})
    frames = found.result.scorecard, found.result.health, found.result.decisions
    assert [list(frame.columns) for frame in frames] == [SCORECARD.names, HEALTH.names, DECISION.names]
    assert [row["effect"] for row in found.rows] == approx([DIM, MII])
    assert all((row["seq_ci_lower"], row["seq_p_value"]) == (row["ci_lower"], row["p_value"]) for row in found.rows)


def test_every_kind_of_frame_and_of_id_gives_the_same_rows():
    units, pairs = of_graph(GRAPH, LEVEL, y=5 + Z + NOISE)
    edges = pd.DataFrame(pairs, columns=["src", "dst"])
    expected = closely(analyze(units, edges, "amii_reg").rows)
    padded = units.assign(arm=" " + units.arm).rename(columns={"unit_id": " Unit_ID", "y": "Y"})
    for other_units, other_edges in (
        (pl.from_pandas(units).cast({"arm": pl.Categorical, "unit_id": pl.UInt64}), pl.from_pandas(edges)),
        (pa.table(units), pa.table(edges.astype(float))),
        (units.astype({"arm": "category", "y": str}).set_index("unit_id")[::-1], edges.astype(float).astype(str)),
        (padded, pd.concat([edges, pd.DataFrame({"src": [np.nan, 7], "dst": [1, 7]})])),
    ):
        assert analyze(other_units, other_edges, "amii_reg").rows == expected


@pytest.mark.parametrize("names", [("0", "1"), (0, 1), (0.0, 1.0), (False, True), ("False", "True")])
def test_arms_may_be_numbers_or_booleans_with_blanks(names):
    arms = pd.Series([1, 1, None, 1, 1, 1, 0, 0, 0, 0, 0, 0], dtype="boolean" if "False" in str(names) else float)
    found = analyze(tiny().assign(arm=arms), arms=dict.fromkeys(names, 0.5), control=names[0])
    assert (found.rows[0]["effect"], found.health("assignments.unlisted_units")["value"]) == (approx(DIM), 1)


def test_a_column_that_is_not_used_may_hold_anything():
    junk = pd.DataFrame({"mixed": [1, "a"] * 6, "sparse": pd.arrays.SparseArray([0, 1] * 6)})
    in_polars = pl.from_pandas(tiny()).with_columns(tags=pl.lit(["a"]), raw=pl.lit(b"a"), big=pl.lit(1, pl.Int128))
    for units in (pd.concat([tiny(), junk, junk], axis=1), in_polars):
        assert analyze(units).rows[0]["effect"] == approx(DIM)


def test_ranges_and_periods_make_segments():
    units = tiny().assign(size=lambda own: pd.cut(own.y, [0, 3, 9]), month=pd.Period("2020-01"))
    rows = analyze(units, estimators="dim", segments=["size", "month"]).rows
    assert [row["segment"] for row in rows] == ["all", "size=", "size=(0, 3]", "size=(3, 9]", "month=2020-01"]


def test_a_pre_period_is_used_if_the_frame_has_one_and_the_config_allows():
    units, edges = of_graph(GRAPH, LEVEL, y=5 + Z + 3 * NOISE + np.roll(NOISE, 1) / 10, pre_y=NOISE)
    used, unused = (analyze(units, edges, "dim_reg", network) for network in ({}, {"pre_days": 0}))
    assert (
        used.rows[0]["effect"] == approx(1, abs=0.03) and used.rows[0]["std_error"] < unused.rows[0]["std_error"] / 10
    )
    lacking = analyze(units.drop(columns="pre_y"), edges, "dim_reg", {"pre_days": 7})
    assert "no value of y before the start" in lacking.health("pre_period", status="warn")["detail"]


def test_only_listed_covariates_are_used():
    units, edges = of_graph(GRAPH, LEVEL, y=5 + Z + NOISE, leak=Z + NOISE)
    assert analyze(units, edges, "dim_reg").rows == closely(analyze(units.drop(columns="leak"), edges, "dim_reg").rows)
    assert analyze(units, edges, "dim_reg", {"covariates": ["leak"]}).health("balance")["status"] == "fail"


@pytest.mark.parametrize(
    ("config", "key"),
    [
        ({"metrics": {"y": {"expression": "2 * y"}}}, "metrics.y.expression"),
        ({"metrics": {"y": {"numerator": "y", "denominator": {"type": "count"}}}}, "metrics.y.type"),
        ({"metrics": {"y": {"numerator": "y", "denominator": "y", "where": "y > 0"}}}, "metrics.y.where"),
        ({"metrics": {"y": {"column": "y", "days": {"from": 2}}}}, "metrics.y.days"),
        ({"metrics": {"y": {"column": "y", "since": "trigger"}}}, "metrics.y.since"),
        ({"metrics": {"y": {"column": "y", "quantile": 0.5}}}, "metrics.y.quantile"),
        ({"metrics": {"y": {"column": "y"}, "z": {"column": "y", "table": "orders"}}}, "metrics.z.table"),
        ({"start_date": "2026-03-01", "phases": [{"from": "2026-03-05", "arms": HALVES}]}, "phases"),
        ({"expectations": [{"table": "edges", "type": "expect_column_to_exist", "column": "src"}]}, "expectations"),
        ({"decision": {"segment": "triggered"}}, "decision.segment"),
        ({"network": {"newcomers": True}}, "network.newcomers"),
    ],
)
def test_what_needs_rows_or_days_is_refused_by_name(config, key):
    with pytest.raises(ConfigError, match=f"^{key}: "):
        analyze(**config)


@pytest.mark.parametrize(
    ("units", "message"),
    [
        (pd.concat([tiny(), tiny()[:1]]), "1 units have more than one row, such as 'a1'"),
        (tiny()[:0], "has no rows"),
        (tiny().replace({"unit_id": {"a1": None}}), "1 rows have a blank `unit_id`"),
        (tiny().replace({"cluster_id": {"a": None}}), "3 units have a blank `cluster_id`, such as 'a1', 'a2', 'a3'"),
        (tiny().drop(columns="cluster_id"), "set `randomized_by: unit`"),
        (tiny().replace({"cluster_id": {"c": "a"}}), "1 clusters have more than one `arm`, such as 'a'"),
        (tiny().replace({"arm": {"control": "Control"}}), "6 units have an `arm` that the config does not list"),
        (tiny().assign(arm=None), "no unit has an `arm`"),
        (tiny().rename(columns={"y": "yy"}), "has no column 'y'"),
        (tiny(y=Y | {"a1": np.inf}), "not finite numbers, such as 'inf'"),
        (tiny(y={"a1": "many"}), "not finite numbers, such as 'many'"),
        (tiny(y={}), "'y' is blank for every unit"),
        (tiny().assign(unit_id=2.0**53 + np.arange(12) * 2), "digits were lost"),
        (tiny().assign(unit_id=range(12)), "no edge touches a unit"),
        ("units.csv", "a str is no table in memory"),
        (tiny().assign(y=b"1"), "not finite numbers"),
    ],
)
def test_a_frame_that_is_wrong_gets_a_message_that_names_the_cause(units, message):
    with pytest.raises(InputError, match=message):
        analyze(units)


def test_a_column_that_one_arm_leaves_blank_gives_no_launch():
    crashes = np.random.default_rng(1).poisson(2, GRAPH.size) * 1.0
    guardrail = {"column": "crashes", "direction": "lower", "guardrail": {"margin": 0.3}}
    metrics = {"y": {"column": "y"}, "crashes": guardrail}

    def decision(values, y=5 + Z + NOISE, **config):
        return analyze(*of_graph(GRAPH, LEVEL, y=y, crashes=values), metrics=metrics, **config).decision

    assert decision(np.where(crashes > 0, crashes, np.nan))["decision"] == "Launch"
    assert decision(np.where(Z, np.nan, crashes))["why"].startswith("rows_by_arm failed")
    only_treated = np.where(Z, 5 + NOISE, np.nan)
    assert decision(crashes, only_treated)["why"].startswith("rows_by_arm failed")
    its_own = {"outcomes": {"path": "unused", "allow_uneven_arms": True}}
    assert decision(crashes, only_treated, tables=its_own)["decision"] == "Launch"


def test_predictions_that_are_lacking_spoil_only_their_own_metric():
    units = tiny(f_y_control=dict.fromkeys(Y, 1), f_y_treatment=dict.fromkeys(Y, 3), f_z_control=Y, f_z_treatment={})
    rows = analyze(units, estimators="gnn", metrics={name: {"column": "y"} for name in "yzw"}).rows
    assert [(row["effect"], row["status"]) for row in rows] == [(2, "ok"), (None, "unavailable"), (None, "unavailable")]
    assert "missing for 12 units" in rows[1]["reason"] and "no column 'f_w_control'" in rows[2]["reason"]


def test_a_notebook_shows_the_summary_and_the_page_can_be_written(tmp_path):
    name = "<b>likes</b>"
    found = analyze(*of_graph(GRAPH, LEVEL, y=5 + Z + NOISE), "dim amii_reg", metrics={name: {"column": "y"}})
    found.result.report(tmp_path / "page.html")
    lift = one(found.rows, is_primary=True)["rel_effect"]
    for text in (found.result._repr_html_(), (tmp_path / "page.html").read_text()):
        assert "<b>Launch:</b>" in text and f"{lift:+.1%}" in text and name not in text and "&lt;b&gt;likes" in text


def test_the_usual_config_file_serves(base_lab):
    edges = pd.DataFrame(EDGES, columns=["src", "dst"])
    row = records(netab_spark.analyze(base_lab.path, units=tiny(), edges=edges).scorecard)[1]
    assert (row["experiment"], row["effect"]) == ("tiny", approx(MII)) and not (base_lab.folder / "warehouse").exists()


@pytest.mark.slow
def test_it_needs_no_java():
    bare = {key: value for key, value in os.environ.items() if key != "JAVA_HOME"} | {"PATH": ""}
    script = "from tests.support.frames import analyze; print(analyze().rows[0]['effect'])"
    done = run(sys.executable, "-c", script, cwd=ROOT, env=bare)
    assert (float(done.out), done.err) == (approx(DIM), "")
