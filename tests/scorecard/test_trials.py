"""Published trials that were drawn in blocks or in two stages, against their published figures."""

import pandas as pd
import pytest
import yaml
from pytest import approx

import netab_spark
from tests.support.frames import Analyzed
from tests.support.lab import closely, netab, one
from tests.support.needs import shared

ARMS = ("water", "sanitation", "handwashing", "wsh", "nutrition", "nutrition_wsh")
WASHB = {"arms": {"control": 0.25} | dict.fromkeys(ARMS, 0.125), "blocks": {"column": "block"}}


def offered(share):
    return {"chance": 0.5, "arms": {"control": round(1 - share, 9), "offer": share}}


RSBY = {"saturations": {"low": offered(0.4), "high": offered(0.8)}}
GHANA = {
    "saturations": {
        "observed": {"chance": "1/3", "arms": {"control": "199/276", "observer": "77/276"}},
        "unobserved": {"chance": "2/3", "arms": {"control": 1}},
    },
    "blocks": {"column": "block"},
}


def config_of(metric, design):
    return {"control": "control", "metrics": {metric: {"column": metric}}} | design


def analyze(name, metric, design):
    tables = {each.name.partition(".")[0]: pd.read_csv(each) for each in shared(f"trials/{name}").iterdir()}
    units = tables["clusters"].merge(tables["assignments"]).merge(tables["outcomes"])
    return Analyzed(netab_spark.analyze(config_of(metric, design), units=units, edges=tables["edges"]))


def test_washb_has_its_published_effects_and_errors():
    """Luby et al. (2018)."""
    rows = [row for row in analyze("washb", "laz", WASHB).rows if row["estimator"] == "dim"]
    assert [row["effect"] for row in rows] == approx([-0.0646, -0.0227, -0.0679, 0.0174, 0.2526, 0.1292], abs=0.02)
    assert [row["std_error"] for row in rows] == approx([0.0587, 0.0581, 0.0545, 0.0556, 0.0531, 0.0567], rel=0.15)


def test_rsby_has_its_published_direct_effects_and_a_verdict():
    """Imai, Jiang and Malani (2021)."""
    found = analyze("rsby", "enrolled", RSBY)
    assert one(found.rows, segment="saturation=low")["effect"] == approx(0.441, abs=0.021)
    assert one(found.rows, segment="saturation=high")["effect"] == approx(0.482, abs=0.023)
    assert one(found.rows, segment="all", is_primary=True)["effect"] == approx(0.522, abs=0.035)
    assert found.decision["decision"] == "Launch"
    assert "The direct effect of offer on enrolled" in found.result._repr_html_()


def test_rsby_as_a_test_by_unit_is_told_of_saturations():
    found = analyze("rsby", "enrolled", {"randomized_by": "unit", "arms": {"control": 0.4, "offer": 0.6}})
    assert "set `saturations`" in found.health("shared_arms", status="fail")["detail"]


@pytest.mark.slow
def test_ghana_gets_a_verdict_and_the_same_numbers_from_its_tables(spark, tmp_path):
    tables = {
        name: str(shared(f"trials/ghana/{name}.csv.gz")) for name in ("edges", "clusters", "assignments", "outcomes")
    }
    config = config_of("growth", GHANA) | {"experiment": "ghana", "start_date": "2008-08-12", "tables": tables}
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config | {"end_date": "2008-08-12"}, sort_keys=False))
    rows, found = (
        netab("reanalyze", tmp_path / "config.yaml", "--date", "2008-08-12").rows,
        analyze("ghana", "growth", GHANA),
    )
    assert one(rows, segment="all", is_primary=True)["verdict"] == "inconclusive"
    observed = (
        pd.read_csv(tables["assignments"]).merge(pd.read_csv(tables["outcomes"])).query("saturation == 'observed'")
    )
    by_arm = observed.groupby("arm").growth.mean()
    assert one(rows, segment="saturation=observed")["effect"] == approx(by_arm.observer - by_arm.control)

    def figures(some):
        return [
            {name: row[name] for name in ("segment", "estimator", "effect", "ci_lower", "ci_upper")} for row in some
        ]

    assert figures(rows) == closely(figures(found.rows), rel=1e-6)
