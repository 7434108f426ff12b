"""Several experiments on one table of outcomes."""

import datetime as dt
import json

import pytest
import yaml
from pytest import approx

from netab_spark.config.load import load_config
from netab_spark.scorecard.sharing import groups
from tests.support.lab import DAY, DIM, Y, netab, one, write_csv

LAST = "2026-03-03"
OWN = {
    "early": {"metrics": {"y": {"column": "y"}, "n": {"column": "n"}}},
    "late": {"start_date": "2026-03-02", "metrics": {"y": {"column": "y", "where": "y > 2"}, "all": {"column": "y"}}},
    "capped": {"start_date": LAST, "metrics": {"y": {"column": "y", "cap": 300}}, "network": {"pre_days": 1}},
}


@pytest.fixture
def folder(lab):
    for day, scale in ((DAY, 1), ("2026-03-02", 10), (LAST, 100)):
        rows = [(unit, y * scale, "" if day == DAY else y % 2) for unit, y in Y.items()]
        write_csv(lab.folder / f"days/date={day}/part.csv", "unit_id,y,n", rows)
    lab.estimators("dim").config["tables"]["outcomes"] = "days"
    del lab.config["metrics"]
    (lab.folder / "defaults.yaml").write_text(yaml.safe_dump(lab.config))
    for name, own in OWN.items():
        (lab.folder / f"{name}.yaml").write_text(
            yaml.safe_dump({"defaults": "defaults.yaml", "experiment": name} | own)
        )
    return lab.folder


@pytest.mark.slow
def test_shared_sums_give_the_results_of_separate_runs(folder):
    together = netab("scorecard", folder, "--date", LAST)
    assert "by themselves" not in together.err
    assert one(together.rows, experiment="early", metric="y")["effect"] == approx(111 * DIM)
    assert one(together.rows, experiment="late", metric="all")["effect"] == approx(110 * DIM)
    for name in OWN:
        alone = netab("reanalyze", folder / f"{name}.yaml", "--date", LAST).rows
        assert [row for row in together.rows if row["experiment"] == name] == [approx(row) for row in alone]
    blanks = [one(netab("results", folder / f"{n}.yaml", "--health").rows, check="outcomes.blank_cells") for n in OWN]
    assert [row["value"] for row in blanks] == [12, 0, 0]

    write_csv(folder / "days/date=2026-03-04/part.csv", "unit_id,y,n", [(unit, 1000 * y, 1) for unit, y in Y.items()])
    rows = netab("scorecard", folder, "--date", "2026-03-04").rows
    assert one(rows, experiment="late", metric="all")["effect"] == approx(1110 * DIM)
    assert json.loads(netab("results", folder / "late.yaml", "--runs").rows[-1]["context"])["resumed_from"] == LAST


@pytest.mark.slow
def test_a_broken_experiment_does_not_spoil_the_shared_pass(folder):
    (folder / "capped.yaml").write_text(
        "defaults: defaults.yaml\nexperiment: capped\nmetrics: {y: {expression: 1 / n}}"
    )
    done = netab("scorecard", folder, "--date", LAST)
    assert done.status == 2 and "capped, 2026-03-03: Spark could not" in done.err
    assert {row["experiment"] for row in json.loads(done.out)} == {"early", "late"}
    assert netab("results", folder / "capped.yaml").rows == []


def test_groups_share_a_table_and_stay_narrow(base_lab):
    def config(name, **own):
        metrics = {f"m{n}": {"column": f"m{n}"} for n in range(10)}
        return load_config(base_lab.config | {"experiment": name, "metrics": metrics} | own)

    later = [config(f"from {day}", start_date=f"2026-03-0{day}") for day in (2, 3)]
    configs = [*later, config("a"), config("b"), config("elsewhere", timezone="Asia/Tokyo")]
    found = [[each.experiment for each in group] for group in groups(configs, dt.date(2026, 3, 5))]
    assert found == [["a", "b", "from 2"], ["from 3"], ["elsewhere"]]
