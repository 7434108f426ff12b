import datetime as dt
import json

import jsonschema
import pytest
import yaml

from netab_spark.config import json_schema
from netab_spark.config.load import find_configs, load_config
from netab_spark.errors import ConfigError
from tests.support.lab import netab

CONFIG = """\
experiment: x
start_date: 2026-03-01
control: control
arms: {control: 0.5, treatment: 0.5}
tables: {edges: edges.csv}
metrics: {y: {column: y}}
"""


@pytest.fixture
def write(tmp_path):
    def write(text, name="config.yaml", encoding="utf-8"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text, encoding=encoding)
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("network.enbled=true", "network: unknown key 'enbled'. Did you mean 'enabled'?"),
        ("metrics.y.colum=y", "metrics.y: unknown key 'colum'. Did you mean 'column'?"),
        ("metrics.y.direction=lowr", "metrics.y.direction: 'lowr' is not valid here. Did you mean 'lower'?"),
        ("metrics.y={numerator: a}", "metrics.y: a ratio needs both"),
        ("metrics.y={column: a, expression: b}", "metrics.y: give one of"),
        ("metrics={r: {numerator: a, denominator: b}, r.numerator: {column: a}}", "belong to those metrics"),
        ("control=contrl", "control: 'contrl' is not in `arms`. Did you mean 'control'?"),
        ("arms.treatment=0.6", "arms: the chances add up to 1.1"),
        ("arms.treatment=nan", "arms.treatment"),
        ("end_date=2026-02-01", "end_date: must be on or after"),
        ("start_date=03/04/2026", "start_date: '03/04/2026' could be day/month or month/day"),
        ("timezone=Europe/Pariss", "Did you mean 'Europe/Paris'?"),
        ("network.hops=3", "network.hops"),
        ("network.primary=amii", "not enabled"),
        ("tables.edges={path: a, table: b}", "tables.edges: give either"),
        ("expectations=[{table: edges, type: expect_column_values_to_be_in_set, column: a}]", "needs `value_set`"),
        ("arms={" + ", ".join(f"a{n}: 0.01" for n in range(21)) + "}", "arms: Dictionary should have at most 20"),
        ("metrics={" + ", ".join(f"m{n}: {{column: y}}" for n in range(501)) + "}", "at most 500"),
        ("segments=[" + ", ".join(f"s{n}" for n in range(21)) + "]", "segments: List should have at most 20"),
    ],
    ids=lambda text: text[:30],
)
def test_an_error_names_the_key(write, override, message):
    with pytest.raises(ConfigError) as error:
        load_config(write(CONFIG), overrides=[override])
    assert message in str(error.value)


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}, *a{n}]\n" for n in range(40))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CONFIG + "control: treatment", "line 7: not valid YAML: the key 'control' appears twice"),
        ("a: [", "not valid YAML"),
        ("", "a config is a mapping"),
        ("a: " + "[" * 5000, "may nest 20 deep"),
        (LAUGHS, "100,000 values"),
        ("a: &a [*a]", "contains itself"),
        ("#" * 2_000_000, "at most 1,000,000 bytes"),
        ("defaults: config.yaml", "is there a loop?"),
    ],
    ids=lambda text: text[:12],
)
def test_a_broken_or_oversized_file_is_refused(write, text, message):
    assert message in netab("check", write(text)).refusal


def test_a_misspelt_estimator_names_the_nearest(write):
    refusal = netab("check", write(CONFIG + "network: {estimators: [hajeck]}")).refusal
    assert "network.estimators: unknown estimator 'hajeck'. Did you mean 'hajek'?" in refusal


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_arms_stay_text(write, encoding):
    text = CONFIG.replace("control: control", "control: no").replace(
        "{control: 0.5, treatment: 0.5}", "{on: 0.2, no: 0.2, 007: 0.2, 1.0: 0.2, null: 0.2}"
    )
    assert list(load_config(write(text, encoding=encoding)).timeline[0].arms) == ["no", "on", "007", "1.0", "null"]


def test_an_experiment_overrides_shared_defaults(write, tmp_path):
    shared = "arms: {a: 0.1, b: 0.1}\ntables: {clusters: c.csv}\nnetwork: {enabled: true, hops: 2}\n"
    write(shared + "metrics: {old: {column: o}, y: {column: z, cap: 9}}", "shared/defaults.yaml")
    own = CONFIG.replace("{y: {column: y}}", "{y: {column: y}, old: null}")
    config = load_config(write(own + "defaults: shared/defaults.yaml\nnetwork: {hops: 1}"))
    assert (config.network.enabled, config.network.hops, list(config.arms)) == (True, 1, ["control", "treatment"])
    assert [(name, each.column, each.cap) for name, each in config.metrics.items()] == [("y", "y", 9)]
    assert (config.tables.clusters.place, config.tables.edges.place) == (
        f"{tmp_path}/shared/c.csv",
        f"{tmp_path}/edges.csv",
    )


def test_an_override_reaches_a_metric_with_a_dot_in_its_name(write):
    config = load_config(write(CONFIG.replace("{y:", "{a.b:")), overrides=["metrics.a.b.cap=5", "end_date=1 Apr 2026"])
    assert (config.metrics["a.b"].cap, config.end_date) == (5, dt.date(2026, 4, 1))


def test_a_folder_gives_its_configs_without_the_defaults(write, tmp_path):
    for name in ("b.yml", "a.yaml", "defaults.yaml", "_base.yaml", "notes.txt"):
        write(CONFIG, name)
    assert [path.name for path in find_configs([tmp_path, tmp_path / "a.yaml"])] == ["a.yaml", "b.yml"]


def test_the_installed_json_schema_has_every_key_and_accepts_a_config():
    installed, fresh = json.loads(json_schema.installed()), json.loads(json_schema.generate())
    assert list(installed["properties"]) == list(fresh["properties"])
    for name, section in fresh["$defs"].items():
        assert list(installed["$defs"][name].get("properties", [])) == list(section.get("properties", []))
    config = yaml.safe_load(CONFIG) | {"start_date": "2026-03-01"}
    jsonschema.validate(config, installed)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(config | {"netwrok": {}}, installed)
