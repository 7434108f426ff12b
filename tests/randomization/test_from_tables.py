"""`netab assign` draws each scheme, and Spark scores it as `analyze` does."""

import numpy as np
import pandas as pd
import pytest
import yaml
from pytest import approx

from tests.randomization.test_schemes import GRAPH, REGION, REGIONS, TWO, arms
from tests.support.frames import analyze
from tests.support.lab import DAY, closely, netab, one
from tests.support.worlds import put_in_lab, ring_of_villages

STEP = "2026-03-03"
MEMBERS = pd.DataFrame({"unit_id": range(GRAPH.size), "cluster_id": GRAPH.cluster, "block": REGION[GRAPH.cluster]})


@pytest.fixture
def world(own_lab):
    put_in_lab(own_lab, GRAPH).table("clusters", MEMBERS.to_numpy(), ",".join(MEMBERS))
    own_lab.config["tables"]["assignments"] = "drawn.csv"
    return own_lab


def assigned(lab, keys, *flags):
    lab.config |= keys
    if "saturations" in keys:
        del lab.config["arms"]
    assert lab.run("assign", *flags).rows
    return pd.read_csv(lab.folder / lab.config["tables"]["assignments"])


@pytest.mark.slow
def test_a_ramp_in_blocks_keeps_its_numbers_and_can_be_extended(world):
    first = assigned(world, REGIONS).merge(MEMBERS.drop(columns="unit_id").drop_duplicates())
    assert first.query("arm == 'treatment'").groupby("block").size().tolist() == [10, 40]
    ramp = {"phases": [{"from": STEP, "arms": arms(0.5), "blocks": {"arms": {"1": arms(0.9)}}}]}
    extended, afresh = (assigned(world, ramp, *flags).query(f"from_date == '{STEP}'") for flags in ((), ["--force"]))
    treated = set(extended.query("arm == 'treatment'").cluster_id)
    assert (
        treated
        == set(afresh.query("arm == 'treatment'").cluster_id)
        > set(first.query("arm == 'treatment'").cluster_id)
    )
    assert np.bincount(REGION[list(treated)]).tolist() == [25, 45]
    world.table("clusters", MEMBERS.assign(block=MEMBERS.cluster_id).to_numpy(), ",".join(MEMBERS))
    world.config["blocks"], world.config["phases"] = {"column": "block"}, []
    assert "has no cluster in the block" in world.run("assign", "--force").refusal


@pytest.mark.slow
def test_a_ramp_of_saturations_keeps_each_clusters_own(world):
    raised = {"low": {"chance": 0.5, "arms": arms(0.4)}, "high": {"chance": 0.5, "arms": arms(0.8)}}
    assigned(world, TWO | {"blocks": {"column": "block"}})
    rows = (
        assigned(world, {"phases": [{"from": STEP, "saturations": raised}]}).merge(MEMBERS).fillna({"from_date": DAY})
    )
    assert rows.groupby(["block", "saturation"]).cluster_id.nunique().tolist() == [25] * 4
    shares = (rows.arm == "treatment").groupby([rows.saturation, rows.from_date]).mean()
    assert shares.tolist() == approx([0.8, 0.8, 0.2, 0.4], abs=0.05)
    by_phase = rows.pivot(index="unit_id", columns="from_date", values="arm")
    assert (by_phase[by_phase[DAY] == "treatment"][STEP] == "treatment").all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys", [REGIONS | {"layer": {"name": "a", "from": 0.1, "to": 1}}, TWO], ids=["blocks", "saturations"]
)
def test_spark_gives_the_numbers_of_analyze(world, keys):
    units = MEMBERS.merge(assigned(world, keys), how="left")
    units["y"] = np.random.default_rng(0).gamma(2 + units.block + 2 * (units.arm == "treatment")).round(3)
    world.table("outcomes", [(unit, DAY, y) for unit, y in zip(units.unit_id, units.y, strict=True)])
    world.estimators("dim amii_reg exposure_reg").config["network"]["hops"] = 2
    world.config["decision"] = {"sequential": False}
    edges = list(zip(*GRAPH.adjacency.nonzero(), strict=True))
    in_memory = analyze(units, edges, "dim amii_reg exposure_reg", {"hops": 2}, **keys)

    def figures(rows):
        return [{name: row[name] for name in ("segment", "estimator", "effect", "ci_lower", "verdict")} for row in rows]

    assert figures(world.score().rows) == closely(figures(in_memory.rows), rel=1e-5)
    assert world.health("srm", status="pass")["value"] == approx(in_memory.health("srm")["value"])
    assert one(in_memory.rows, segment="all", is_primary=True)["verdict"] == "better"


@pytest.mark.slow
def test_slices_share_no_cluster_and_an_overlap_fails(world):
    world.table("outcomes", [(unit, DAY, unit % 7) for unit in range(GRAPH.size)]).estimators("dim")
    (folder := world.folder / "layer").mkdir()
    clusters = {}
    for name, (low, high) in {"left": (0, 0.5), "right": (0.5, 1), "astride": (0.75, 1)}.items():
        world.config["tables"]["assignments"] = f"{name}.csv"
        clusters[name] = set(
            assigned(world, {"experiment": name, "layer": {"name": "feed", "from": low, "to": high}}).cluster_id
        )
        tables = {table: f"../{path}" for table, path in world.config["tables"].items()}
        (folder / f"{name}.yaml").write_text(yaml.safe_dump(world.config | {"tables": tables}))
    assert sorted([*clusters["left"], *clusters["right"]]) == list(range(GRAPH.clusters))
    assert netab("scorecard", folder, "--date", DAY).rows
    failed = [
        (row["experiment"], row["check"], row["value"])
        for row in netab("results", folder, "--health").rows
        if row["status"] == "fail" and row["check"] != "clusters"
    ]
    assert failed == [(name, "layer_overlap", len(clusters["astride"])) for name in ("astride", "right")]


@pytest.mark.slow
def test_init_proposes_the_scheme_that_the_tables_show(world):
    def proposed(name, rows, *more):
        rows.to_csv(world.folder / f"{name}.csv", index=False)
        tables = [part for each in ("edges", "outcomes", *more) for part in (f"--{each}", world.folder / f"{each}.csv")]
        path = world.folder / f"{name}.yaml"
        assert netab("init", path, *tables, "--assignments", world.folder / f"{name}.csv", "--start-date", DAY).rows
        return yaml.safe_load(path.read_text())

    world.table("outcomes", [(1, DAY, 200, 2, 30)], "unit_id,date,load_ms,crashes,watch_ms")
    world.table("covariates", [(1, "ios", 3), (2, "web", 4)], "unit_id,platform,age")
    assert proposed("two", assigned(world, TWO), "clusters")["saturations"] == TWO["saturations"]
    del world.config["saturations"]
    log = (
        assigned(world, REGIONS, "--force").merge(MEMBERS).drop(columns="cluster_id").assign(exposed_at=f"{DAY} 10:00")
    )
    config = proposed("log", pd.concat([log, log.query("arm == 'control'")]), "covariates")
    assert config["arms"] == arms(0.5) and config["blocks"] == {
        "column": "block",
        "arms": {"0": arms(0.2), "1": arms(0.8)},
    }
    assert config["tables"]["assignments"]["columns"] == {"timestamp": "exposed_at"} and config["segments"] == [
        "platform"
    ]
    assert {name: metric.get("direction") for name, metric in config["metrics"].items()} == {
        "load_ms": "lower",
        "crashes": "lower",
        "watch_ms": None,
    }


@pytest.mark.slow
def test_a_logs_blocks_are_their_first_rows_and_thin_ones_are_pooled(own_lab):
    """Half live in towns of 6, of which many have nobody treated. On day 2, some of the treated move to a town."""
    graph, rng = ring_of_villages(40, 30), np.random.default_rng(0)
    lab, unit = put_in_lab(own_lab, graph).estimators("dim"), rng.permutation(graph.size)
    del lab.config["tables"]["clusters"]
    lab.config |= {"randomized_by": "unit", "arms": {"control": 0.8, "treatment": 0.2}, "blocks": {}}
    log = pd.DataFrame({"unit_id": range(graph.size), "arm": rng.choice(["control"] * 4 + ["treatment"], graph.size)})
    log = log.assign(date=DAY, block=np.where(unit < 600, unit // 6, 1000))
    moved = log.query("arm == 'treatment'").head(50).assign(block=0)
    y = 10 - 3 * (unit < 600) + rng.normal(size=graph.size)
    lab.table("outcomes", [(each, DAY, value) for each, value in enumerate(y)])
    lab.table("assignments", pd.concat([moved.assign(date="2026-03-02"), log]).to_numpy(), ",".join(log))
    means = pd.Series(y).groupby([unit < 600, log.arm]).mean().unstack()
    assert lab.effect() == approx((means.treatment - means.control).mean())
    lab.table("assignments", pd.concat([moved, log]).to_numpy(), ",".join(log))
    assert "no date or time shows which they had" in lab.score().refusal


@pytest.mark.slow
def test_power_draws_within_the_blocks(world):
    """The regions differ by 20, which would be an error of 2 if each cluster drew alone."""
    y = 5 + 20 * MEMBERS.block + np.random.default_rng(0).normal(size=GRAPH.size)
    world.table("outcomes", [(unit, "2026-02-28", value) for unit, value in enumerate(y)]).estimators("dim")
    world.config["blocks"] = {}
    row = one(world.run("power", "--p", 0.5, "--reps", 100).rows)
    assert row["std_error"] == approx(2 / GRAPH.size**0.5, rel=0.25) and row["mde"] < 0.2
