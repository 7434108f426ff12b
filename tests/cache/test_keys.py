"""Whatever the store has been through, the daily job gives what an empty store does."""

import os

import numpy as np
import pandas as pd
import pytest
import yaml

from tests.support.lab import DAY, EDGES, closely, netab
from tests.support.worlds import put_in_lab, ring_of_villages

pytestmark = pytest.mark.slow

GRAPH, WEST = ring_of_villages(20, 10), "America/Los_Angeles"


def numbers(lab, *options, **changes):
    (path := lab.folder / "changed.yaml").write_text(yaml.safe_dump(lab.config | changes))
    rows = netab("scorecard", path, "--date", DAY, *options).rows
    return [{key: row[key] for key in ("effect", "std_error", "arm_units")} for row in rows]


def from_nothing(lab, **changes):
    return closely(numbers(lab, **changes, output="other", store="other/store"), 1e-6)


@pytest.mark.parametrize("name", ["edges", "covariates"])
def test_what_one_experiment_builds_afresh_reaches_another_whole(name, own_lab, tmp_path_factory):
    rng, ids = np.random.default_rng(0), np.arange(100, 200)
    lab = put_in_lab(own_lab, GRAPH, np.arange(20) % 2, rng.normal(size=GRAPH.size)).estimators("mii amii_reg")
    lab.table("covariates", [(unit, unit % 7) for unit in range(GRAPH.size)], "unit_id,x")
    file, rows = lab.folder / f"{name}.csv", pd.read_csv(lab.folder / f"{name}.csv")
    lab.config["tables"][name] = f"viewfs://test/tmp/{file.relative_to(tmp_path_factory.getbasetemp())}"

    def write_unseen():
        rows.to_csv(file, index=False)
        os.utime(file, (1e9, 1e9))

    write_unseen()
    before = numbers(lab)
    rows.iloc[:, 0] = rows.iloc[:, 0].replace(ids, rng.permutation(ids))
    write_unseen()
    assert numbers(lab, "--fresh", experiment="another") != closely(before)
    assert numbers(lab) == from_nothing(lab)


def test_new_weights_on_the_same_ties_reach_another_experiment_too(own_lab, tmp_path_factory):
    rng = np.random.default_rng(0)
    lab = put_in_lab(own_lab, GRAPH, np.arange(20) % 2, rng.normal(size=GRAPH.size)).estimators("amii_reg")
    file, rows = lab.folder / "edges.csv", pd.read_csv(lab.folder / "edges.csv")
    lab.config["tables"]["edges"] = f"viewfs://test/tmp/{file.relative_to(tmp_path_factory.getbasetemp())}"
    lab.config["network"]["edge_weight"] = "w"
    found = []
    for options, experiment in (((), "tiny"), (("--fresh",), "another")):
        rows.assign(w=rng.choice([1, 9], len(rows))).to_csv(file, index=False)
        os.utime(file, (1e9, 1e9))
        found.append(numbers(lab, *options, experiment=experiment))
    assert found[0] != closely(found[1]) and numbers(lab) == closely(found[1], 1e-6)


def test_arms_are_read_again_in_another_time_zone(own_lab):
    """Cluster b starts on the evening of the first day in the west, which is the next day in UTC."""
    starts = pd.to_datetime([f"{DAY}T10:00Z", "2026-03-02T01:00Z", f"{DAY}T10:00Z", f"{DAY}T10:00Z"])
    rows = pd.read_csv(own_lab.folder / "assignments.csv").assign(from_date=starts)
    rows.to_parquet(own_lab.folder / "arms.parquet", coerce_timestamps="us")
    own_lab.estimators("dim").config["tables"]["assignments"] = "arms.parquet"
    assert [numbers(own_lab, timezone=zone)[0]["arm_units"] for zone in ("UTC", WEST)] == [3, 6]


def test_each_time_zone_has_its_own_graph_if_a_filter_reads_times(own_lab):
    """The tie between b1 and c1 was made after midnight in UTC, and before it in the west."""
    made = pd.to_datetime([*["2026-02-01T00:00Z"] * (len(EDGES) - 1), f"{DAY}T03:00Z"])
    pd.DataFrame(EDGES, columns=["src", "dst"]).assign(made=made).to_parquet(
        own_lab.folder / "edges.parquet", coerce_timestamps="us"
    )
    own_lab.estimators("mii").config["tables"]["edges"] = {"path": "edges.parquet", "where": f"made < '{DAY}'"}
    found = [numbers(own_lab, experiment=name, timezone=zone) for name, zone in (("a", "UTC"), ("b", WEST))]
    assert [rows[0]["arm_units"] for rows in found] == [4, 3]
