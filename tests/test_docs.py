"""The manual's examples run, and it names every key, column and command."""

import re
import shutil
from importlib.util import find_spec

import pytest
import yaml

from netab_spark.cli.main import MODULES
from netab_spark.config.load import load_config
from netab_spark.config.metrics import Metric
from netab_spark.config.model import Config, Decision, Network, Training
from netab_spark.config.tables import TableSpec
from netab_spark.scorecard.schema import SCORECARD
from tests.support.lab import netab
from tests.support.needs import ROOT, need

PAGES = {path.name: path.read_text() for path in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]}
QUICKSTART = ROOT / "examples/quickstart"


def blocks(language, text):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("config.md", [*Config.model_fields, *Network.model_fields, *Decision.model_fields, *Metric.model_fields]),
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
