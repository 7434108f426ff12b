import pytest
from pytest import approx

from netab_spark.config.load import load_config
from netab_spark.init import guess
from tests.support.lab import ASSIGNMENTS, CLUSTERS, DAY, DIM, EDGES, Y, netab, one, write_csv

ODD = "on: #1 'x'"


def test_init_maps_columns_proposes_metrics_and_replaces_no_file(spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcomes = [(f"{day} 10:00", "ios", unit, y, y % 2, y, 7) for day in ("2026-02-28", DAY) for unit, y in Y.items()]
    tables = {
        "edges": ("since,user_a,user_b", [(2020, *edge) for edge in EDGES]),
        "clusters": ("community,member_id", [pair[::-1] for pair in CLUSTERS]),
        "assignments": ("community,variant", [(k, "off" if arm == "control" else "on") for k, arm in ASSIGNMENTS]),
        "outcomes": (f"event_time,platform,user_id,{ODD},paid,errors,session_id", outcomes),
    }
    config, options = tmp_path / "configs/first.yaml", ["--start-date", DAY]
    for name, (header, rows) in tables.items():
        options += [f"--{name}", write_csv(tmp_path / f"{name}.csv", header, rows).name]
    done = netab("init", config, *options)
    assert "user_a" in one(done.rows, key="tables.edges")["guess"] and f"netab check {config}" in done.err

    loaded, text = load_config(config), config.read_text()
    assert (loaded.control, loaded.arms, loaded.network.pre_days) == ("off", {"off": 0.5, "on": 0.5}, 1)
    found = {name: (metric.type, metric.direction) for name, metric in loaded.metrics.items()}
    of_events = {"events": ("count", "higher"), "active_days": ("active_days", "higher")}
    assert found == of_events | {ODD: ("sum", "higher"), "paid": ("conversion", "higher"), "errors": ("sum", "lower")}
    rows = netab("reanalyze", config, "--date", DAY, "--estimators", "dim").rows
    assert one(rows, metric=ODD)["effect"] == approx(DIM)
    assert "replaces no file" in netab("init", config, *options).refusal
    assert config.read_text() == text and "../edges.csv" in text


def test_init_names_what_it_cannot_guess_and_writes_nothing(spark, tmp_path):
    edges, outcomes = write_csv(tmp_path / "e.csv", "src,dst", EDGES), write_csv(tmp_path / "o.csv", "id,y", Y.items())
    done = netab("init", tmp_path / "c.yaml", "--edges", edges, "--outcomes", outcomes, "--start-date", DAY)
    assert "which column is the date?" in done.refusal and not (tmp_path / "c.yaml").exists()


@pytest.mark.parametrize(
    ("counts", "chances"),
    [({"b": 46, "control": 54}, {"control": 0.5, "b": 0.5}), ({"new": 93, "old": 907}, {"old": 0.9, "new": 0.1})],
)
def test_chances_are_equal_unless_the_counts_are_far_from_it(counts, chances):
    assert guess.arms(counts) == (next(iter(chances)), chances)


def test_init_takes_fact_tables_and_a_test_by_unit(own_lab):
    folder = own_lab.table("assignments", [("a1", "control"), ("b1", "new")], "user_id,variant").folder
    own_lab.table("crashes", [("a1", "2026-03-01 10:00:00", 3)], "unit_id,logged_at,seconds")
    tables = [text for name in ("edges", "outcomes", "assignments") for text in (f"--{name}", folder / f"{name}.csv")]
    run = netab("init", folder / "new.yaml", *tables, "--facts", folder / "crashes.csv", "--start-date", "2026-03-01")
    config = load_config(folder / "new.yaml")
    assert (
        "netab check" in run.err
        and config.by_unit
        and config.tables.facts["crashes"].columns == {"timestamp": "logged_at"}
    )
    assert {name: (each.table, each.type, each.direction) for name, each in config.metrics.items()} == {
        "y": ("outcomes", "sum", "higher"),
        "crashes": ("crashes", "count", "lower"),
        "crashes_active_days": ("crashes", "active_days", "lower"),
        "seconds": ("crashes", "sum", "higher"),
    }
