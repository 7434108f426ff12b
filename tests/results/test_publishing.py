import csv
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import yaml
from pytest import approx

from netab_spark.version import VERSION
from tests.support.lab import ASSIGNMENTS, DAY, DIM, MII, OUTCOMES, Y, netab, one

NEXT = "2026-03-02"
TWO_DAYS = [*OUTCOMES, ("a1", NEXT, 6)]


def test_a_rerun_replaces_only_its_own_experiment_and_day(lab):
    lab.table("outcomes", TWO_DAYS).config["metrics"]["extra"] = {"column": "y"}
    first = lab.run("scorecard", "--from", DAY, "--to", NEXT).rows
    assert lab.run("results").rows == first
    lab.config["experiment"] = "Tiny"
    other = lab.score().rows

    lab.config |= {"experiment": "tiny", "metrics": {"y": {"column": "y"}}, "start_date": NEXT}
    again = lab.score(NEXT).rows
    assert [(row["metric"], row["effect"]) for row in again] == [("y", approx(1)), ("y", approx(2))]
    assert lab.run("results").rows == first[:4] + again
    lab.config["experiment"] = "Tiny"
    assert lab.run("results").rows == other


def test_days_past_a_shortened_window_are_not_shown(lab):
    rows = lab.table("outcomes", TWO_DAYS).run("scorecard", "--from", DAY, "--to", NEXT).rows
    lab.config["end_date"] = DAY
    assert lab.run("results").rows == rows[:2]
    assert lab.run("results", "--date", NEXT, "--health").rows == []
    assert "nothing is published" in lab.run("report", "--date", NEXT).refusal


@pytest.mark.slow
def test_a_refused_rerun_and_a_reanalysis_leave_the_published_result(lab):
    published = lab.score().rows
    rows = lab.run("reanalyze", "--date", DAY, "--estimators", "cae", "--set", "metrics.y.cap=1").rows
    assert [(row["estimator"], row["effect"]) for row in rows] == [("cae", approx(1 - (1 + 2 / 3) / 2))]
    assert lab.table("outcomes", [("a1", DAY, "abc")]).score().refusal
    assert lab.run("results", "--date", DAY).rows == published


@pytest.mark.slow
def test_analysts_can_query_the_results_and_the_record_of_the_run(lab, spark):
    lab.config["end_date"] = "2026-03-10"
    row = one(lab.score().rows, estimator="dim")
    assert row["seq_p_value"] == approx(min(10 * row["p_value"], 1)) and row["seq_ci_lower"] < row["ci_lower"]
    table = f"parquet.`{lab.folder}/warehouse/results`"
    assert spark.sql(f"SELECT effect FROM {table} WHERE record = 'scorecard' AND estimator = 'mii'").first()[
        0
    ] == approx(MII)
    (run,) = lab.run("results", "--runs").rows
    assert spark.sql(f"SELECT DISTINCT run_id, schema_version FROM {table}").collect() == [(run["run_id"], 1)]
    assert run["package_version"] == VERSION
    assert [name for name, value in json.loads(run["inputs"]).items() if value] == [
        "edges",
        "clusters",
        "assignments",
        "outcomes",
    ]
    assert json.loads(run["timings"])["sums"] > 0
    lab.estimators("dim").score()
    assert lab.run("results", "--runs").rows[0]["config_hash"] != run["config_hash"]


def test_results_of_a_newer_format_are_not_misread(lab):
    lab.score()
    (file,) = lab.folder.glob("warehouse/results/*/*.parquet")
    rows = pq.ParquetFile(file).read().to_pylist()
    pq.write_table(pa.Table.from_pylist([row | {"schema_version": 2} for row in rows]), file)
    assert "newer netab" in lab.run("results").refusal


def test_one_broken_experiment_does_not_stop_the_others(lab):
    changes = {
        "a_broken": {"metrics": {"y": {"column": "nope"}}},
        "b_invalid": {"arms": {}},
        "disabled": {"network": {"enabled": False}},
        "ended": {"start_date": "2026-01-01", "end_date": "2026-01-09"},
        "future": {"start_date": "2027-01-01"},
        "good": {},
        "twin1": {"experiment": "twin"},
        "twin2": {"experiment": "twin"},
    }
    for name, change in changes.items():
        (lab.folder / f"{name}.yaml").write_text(yaml.safe_dump(lab.config | {"experiment": name} | change))
    run = netab("scorecard", lab.folder, "--date", DAY)
    assert {row["experiment"] for row in json.loads(run.out)} == {"good"}
    for part in ("no column 'nope'", "b_invalid.yaml: arms", "would both publish"):
        assert part in run.refusal
    assert run.err.count("passed over") == 3
    (lab.folder / "b_invalid.yaml").unlink()
    asked = ("results", lab.folder, "--date", DAY, "--decisions")
    assert [row["experiment"] for row in netab(*asked).rows] == ["good"]
    assert "is not published for a_broken, twin" in netab(*asked, "--require").refusal
    assert netab("scorecard", lab.folder / "disabled.yaml", "--date", DAY).rows == []


@pytest.mark.parametrize("dates", [[], ["--from", DAY], ["--date", DAY, "--to", DAY], ["--from", NEXT, "--to", DAY]])
def test_the_dates_must_make_a_range(dates):
    assert "--to" in netab("scorecard", "config.yaml", *dates).refusal


@pytest.mark.slow
def test_paths_go_through_hadoop_file_systems(own_lab, tmp_path_factory):
    remote = f"viewfs://test/tmp/{own_lab.folder.relative_to(tmp_path_factory.getbasetemp())}"
    own_lab.config["tables"] = {name: f"{remote}/{file}" for name, file in own_lab.config["tables"].items()}
    own_lab.config["output"] = f"{remote}/warehouse"
    assert own_lab.effect("mii") == approx(MII)
    again = own_lab.estimators("dim").score()
    assert "building" not in again.err
    assert own_lab.run("results").rows == again.rows
    assert len(list(own_lab.folder.glob("warehouse/results/*/*.parquet"))) == 1


def test_names_stay_text(lab):
    names = ["a.b", "../x", "<script>", "=1+1", "tick`'[b]"]
    lab.config |= {"experiment": "../'; DROP `x`", "control": names[4], "arms": {names[4]: 0.5, names[3]: 0.5}}
    lab.config |= {"metrics": {name: {"column": name} for name in names}, "segments": [names[4]]}
    lab.table("assignments", [(k, names[3] if arm == "treatment" else names[4]) for k, arm in ASSIGNMENTS])
    lab.table("outcomes", [(u, DAY, *[y] * 5) for u, y in Y.items()], ",".join(["unit_id", "date", *names]))
    lab.table("covariates", [(u, "<i>'") for u in Y], f"unit_id,{names[4]}")
    rows = lab.estimators("dim").score().rows
    expected = [(name, segment, approx(DIM)) for name in names for segment in ("all", f"{names[4]}=<i>'")]
    assert [(row["metric"], row["segment"], row["effect"]) for row in rows] == expected
    (file,) = lab.folder.rglob("*.parquet")
    assert file.parent.parent == lab.folder / "warehouse/results"
    cells = list(csv.DictReader(lab.run("results", form="csv").out.splitlines()))
    assert one(cells, metric="'=1+1", segment="all")["arm"] == "'=1+1"
    assert names[4] in lab.run("results", form="table").out
