"""The manual's examples run, and it names every key, column and command."""

import re
import shlex
import shutil
from importlib.util import find_spec

import pandas as pd
import pytest
import yaml

from netab_spark.cli.main import MODULES
from netab_spark.config.load import load_config
from netab_spark.config.metrics import Metric
from netab_spark.config.model import Config, DecisionRule, Network, Training
from netab_spark.config.tables import TableSpec
from netab_spark.results.schema import SCORECARD
from tests.support.lab import netab, one, write_csv
from tests.support.needs import ROOT, need

PAGES = {path.name: path.read_text() for path in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]}
QUICKSTART = ROOT / "examples/quickstart"


def blocks(language, text):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("config.md", [*Config.model_fields, *Network.model_fields, *DecisionRule.model_fields]),
        ("metrics.md", Metric.model_fields),
        ("tables.md", TableSpec.model_fields),
        ("training.md", Training.model_fields),
        ("results.md", SCORECARD.names),
        ("operations.md", [command for commands in MODULES.values() for command in commands]),
    ],
)
def test_the_reference_is_complete(page, names):
    assert [name for name in names if not re.search(rf"[`.]{name}[`. ]", PAGES[page])] == []


def test_links_lead_somewhere():
    for name, text in PAGES.items():
        for target in re.findall(r"\]\(([^)#]+)", text):
            assert (ROOT / ("" if name == "README.md" else "docs") / target).exists(), (name, target)


def test_the_yaml_examples_are_valid():
    base = yaml.safe_load((QUICKSTART / "config.yaml").read_text())
    for snippet in blocks("yaml", "".join(PAGES.values())):
        assert load_config(base | yaml.safe_load(snippet)).metrics
    assert "crashes" in load_config(ROOT / "examples/warehouse/share_button.yaml").metrics


def test_imports_point_the_way_that_the_contributors_page_says():
    table = PAGES["contributing.md"].partition("| part | job |")[2].partition("\n\n")[0]
    order = [name for line in table.splitlines()[2:] for name in re.findall(r"`(\w+)`", line.split("|")[1])]
    for path in (ROOT / "netab_spark").rglob("*.py"):
        part = path.relative_to(ROOT / "netab_spark").parts[0].removesuffix(".py")
        if not part.startswith("__"):
            imported = set(re.findall(r"from netab_spark\.(\w+)", path.read_text()))
            assert imported <= set(order[: order.index(part) + 1]), path


@pytest.mark.slow
def test_the_first_pages_commands_lead_from_two_tables_to_a_report(spark, tmp_path, monkeypatch):
    for name in ("edges.csv", "outcomes.csv"):
        shutil.copy(QUICKSTART / name, tmp_path)
    monkeypatch.chdir(tmp_path)
    commands = [shlex.split(line)[1:] for line in "".join(blocks("sh", PAGES["start.md"])).splitlines()]
    rows = {command[0]: netab(*command).rows for command in commands}
    assert list(rows) == ["init", "design", "power", "assign", "scorecard", "report"]
    assert 0 < one(rows["power"], estimator="amii_reg")["verdict_rel_mde"] < 1
    assert one(rows["scorecard"], is_primary=True)["verdict"] != "withheld"
    assert 'id="decision"' in (tmp_path / "first.html").read_text()


@pytest.mark.slow
def test_the_guide_finds_what_a_test_by_user_missed(spark, tmp_path, monkeypatch):
    for path in (QUICKSTART / "edges.csv", *(ROOT / "examples/by_unit").glob("*.csv")):
        shutil.copy(path, tmp_path)
    monkeypatch.chdir(tmp_path)
    _, rows, _ = (netab(*shlex.split(line)[1:]).rows for line in blocks("sh", PAGES["existing.md"])[0].splitlines())
    launch, plain = one(rows, estimator="exposure_reg"), one(rows, estimator="dim_reg")
    assert plain["rel_ci_upper"] < launch["rel_ci_lower"] < 0.4 < launch["rel_ci_upper"]
    assert launch["spillover_ci_lower"] < 0.25 * launch["control_mean"] < launch["spillover_ci_upper"]
    assert "comes through friends" in (tmp_path / "past.html").read_text()


@pytest.mark.slow
def test_the_scorecard_with_two_fact_tables_leads_to_a_launch(spark, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("warehouse"))
    rows = netab("scorecard", tmp_path / "shop/config.yaml", "--date", "2026-03-02").rows
    verdicts = {row["metric"]: row["verdict"] for row in rows if row["verdict"]}
    assert verdicts == {"revenue": "better", "orders": "better", "slow_loads": "safe"}
    assert {row["status"] for row in rows} == {"ok"}
    assert "**Launch:**" in netab("report", tmp_path / "shop/config.yaml", form="markdown").out


@pytest.mark.slow
def test_the_example_of_changes_runs_with_every_feature_at_once(spark, tmp_path):
    for name in ("clusters.csv", "outcomes.csv"):
        shutil.copy(QUICKSTART / name, tmp_path)
    edges = [line.split(",") for line in (QUICKSTART / "edges.csv").read_text().split()[1:]]
    write_csv(tmp_path / "follows.csv", "src,dst,weight", [(*edge, 1 + n % 3) for n, edge in enumerate(edges)])
    write_csv(tmp_path / "replies.csv", "src,dst,date", [(*edge, "2026-03-02") for edge in edges[::5]])
    write_csv(tmp_path / "triggers.csv", "unit_id,date", [(unit, "2026-03-01") for unit in range(0, 4000, 2)])
    config = yaml.safe_load((QUICKSTART / "config.yaml").read_text()) | yaml.safe_load(
        *blocks("yaml", PAGES["changes.md"])
    )
    config["tables"]["predictions"] = "predictions"
    config["network"] |= {
        "hops": 2,
        "estimators": ["dim", "dim_reg", "ht", "hajek", "cae", "mii", "gnn", "amii", "amii_cal", "amii_reg"],
        "train": {"enabled": True},
    }
    path = tmp_path / "config.yaml"
    path.write_text(yaml.safe_dump(config))
    assert netab("assign", path).rows
    ramp = [("", *line.split(",")) for line in (tmp_path / "ramp.csv").read_text().split()[1:]]
    newcomers = [(9000 + n, "", arm, "2026-03-02") for n, arm in enumerate(["control", "treatment"] * 2)]
    write_csv(tmp_path / "ramp.csv", "unit_id,cluster_id,arm,from_date", ramp + newcomers)

    rows = netab("scorecard", path, "--date", "2026-03-02").rows
    assert {(row["phase"], row["status"]) for row in rows} == {(2, "ok")}
    assert [row["segment"] for row in rows] == ["all"] * 10 + ["triggered"] * 10 + ["newcomers"]
    assert one(rows, segment="triggered", estimator="amii_reg")["verdict"] != "withheld"
    arms = (
        pd.read_csv(tmp_path / "ramp.csv")
        .dropna(subset="cluster_id")
        .drop(columns="unit_id")
        .astype({"cluster_id": int})
    )
    units = pd.read_csv(tmp_path / "clusters.csv").merge(
        arms.sort_values("from_date").groupby("cluster_id").last(), on="cluster_id"
    )
    today = pd.read_csv(tmp_path / "outcomes.csv").query("date == '2026-03-02'").groupby("unit_id").messages.sum()
    units["y"] = units.unit_id.map(today).fillna(0)
    for segment, members in (("all", units), ("triggered", units[units.unit_id % 2 == 0])):
        row = one(rows, segment=segment, estimator="dim")
        assert [row["control_mean"], row["arm_mean"]] == pytest.approx(members.groupby("arm").y.mean().tolist())
    health = netab("results", path, "--health").rows
    assert {one(health, check=name)["status"] for name in ("trigger_balance", "graph_drift", "design_changed")} == {
        "pass"
    }
    assert netab("report", path).rows and "from 2026-03-02: control 50%" in path.with_suffix(".html").read_text()


def test_the_guide_to_saturations_finds_the_direct_effect_and_that_of_a_launch():
    names = {}
    exec(*blocks("python", PAGES["schemes.md"]), names)
    rows = names["result"].scorecard.query("is_primary").set_index("segment")
    for segment, truth in {"all": 0.5, "saturation=low": 0.3, "saturation=high": 0.3}.items():
        assert rows.ci_lower[segment] < truth < rows.ci_upper[segment] < rows.ci_lower[segment] + 0.25


def test_the_notebook_guide_finds_what_the_plain_difference_misses(tmp_path, monkeypatch):
    shutil.copytree(QUICKSTART, tmp_path / "examples/quickstart", ignore=shutil.ignore_patterns("warehouse"))
    monkeypatch.chdir(tmp_path)
    names = {}
    for snippet in blocks("python", PAGES["notebook.md"]):
        exec(snippet, names)
    rows, means = names["result"].scorecard.set_index("estimator"), names["units"].groupby("arm").messages.mean()
    assert rows.effect["dim"] == pytest.approx(means["treatment"] - means["control"])
    assert rows.effect["dim"] < rows.effect["amii_reg"] and rows.verdict["amii_reg"] == "better"
    assert "<b>Launch:</b>" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_the_python_examples_agree_with_the_command(spark, tmp_path, capsys):
    need(find_spec("tea_tasting"), "the tea-tasting extra")
    shutil.copytree(QUICKSTART, tmp_path / "copy", ignore=shutil.ignore_patterns("warehouse"))
    rows = netab("scorecard", tmp_path / "copy/config.yaml", "--from", "2026-03-01", "--to", "2026-03-02").rows
    first, row = (each for each in rows if each["is_primary"])
    names = {path.stem: spark.read.csv(str(path), header=True, inferSchema=True) for path in QUICKSTART.glob("*.csv")}
    totals = (
        names["outcomes"].where("date = '2026-03-01'").groupBy("unit_id").sum("messages").toDF("unit_id", "messages")
    )
    names["data"] = names["clusters"].join(names["assignments"], "cluster_id").join(totals, "unit_id", "left").fillna(0)
    for snippet in blocks("python", PAGES["api.md"]):
        exec(snippet, names)
    assert names["result"].scorecard.where("is_primary").first().effect == pytest.approx(row["effect"])
    assert f" {first['control_mean']:#.3g} " in capsys.readouterr().out.partition("messages_at_launch")[2]
