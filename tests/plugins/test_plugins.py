import importlib
import re
import subprocess
import sys

import pytest
from pytest import approx

from tests.support.lab import DIM, one
from tests.support.needs import ROOT

FAULTY = """

class BadSums(Estimator):
    def sums(self, unit):
        raise KeyError("oops")

    def mean(self, sums):
        return 0


class BadMean(BoundaryMean):
    def mean(self, sums):
        return 1 / 0


class BadShape(BoundaryMean):
    def mean(self, sums):
        return super().mean(sums)[0]
"""
PROJECT = """\
[project]
name = "outside"
version = "1"

[project.entry-points."netab.estimators"]
boundary = "outside:BoundaryMean"
bad_sums = "outside:BadSums"
bad_mean = "outside:BadMean"
bad_shape = "outside:BadShape"
bad_import = "missing_module:Nothing"
"""


@pytest.mark.slow
def test_an_outside_package_adds_estimators_and_its_faults_spoil_only_its_rows(lab, tmp_path, monkeypatch):
    project, site = tmp_path / "outside", tmp_path / "site"
    project.mkdir()
    example = re.search(r"```python\n(.*?)```", (ROOT / "docs/plugins.md").read_text(), re.DOTALL)[1]
    (project / "outside.py").write_text(example + FAULTY)
    (project / "pyproject.toml").write_text(PROJECT)
    install = [sys.executable, "-m", "uv", "pip", "install", "-q", "--no-build-isolation", "--python", sys.executable]
    subprocess.run([*install, "--target", site, project], check=True)
    monkeypatch.syspath_prepend(site)
    importlib.invalidate_caches()

    rows = lab.estimators("dim boundary bad_sums bad_mean bad_shape bad_import").score().rows
    assert one(rows, estimator="dim")["effect"] == approx(DIM)
    assert one(rows, estimator="boundary")["effect"] == approx((6 + 4 + 9) / 3 - 1)
    causes = {
        "bad_sums": "KeyError",
        "bad_mean": "ZeroDivisionError",
        "bad_shape": "shaped",
        "bad_import": "missing_module",
    }
    for name, cause in causes.items():
        assert cause in one(rows, estimator=name, status="unavailable")["reason"]


def test_the_library_and_the_built_in_plugins_meet_only_at_the_public_api():
    assert not [path for path in (ROOT / "netab_spark").rglob("*.py") if "netab_plugins" in path.read_text()]
    imported = {
        name
        for path in (ROOT / "plugins").glob("*.py")
        for name in re.findall(r"(?:from|import) (netab\S*)", path.read_text())
    }
    assert imported == {"netab_spark.plugin"}
