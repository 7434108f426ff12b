"""Executors need no netab, and may even have no Python."""

import sys
import venv

import pytest
from pytest import approx

from netab_spark.spark.session import SMALL_CONF
from tests.support import jars
from tests.support.lab import MII, netab, one
from tests.support.needs import ROOT
from tests.support.processes import SPARK_BIN, as_options, environment, install, run
from tests.support.worlds import with_large_days

OLDEST = ("numpy==1.26.4", "pyarrow==16.1.0")
SECOND_DAY = "2026-03-02"


def python_with(folder, packages):
    venv.create(folder, symlinks=True)
    if packages:
        install(folder / "bin/python", *packages)
    return folder / "bin/python"


@pytest.mark.slow
@pytest.mark.parametrize("packages", [OLDEST, ()], ids=["the oldest NumPy and Arrow alone", "nothing"])
def test_executors_with_little_python_give_the_same_numbers(own_lab, tmp_path, packages):
    lab = with_large_days(own_lab.estimators("hajek cae mii amii_reg"), 2)
    lab.config["metrics"]["top"] = {"column": "y", "type": "max"}
    expected = netab("reanalyze", lab.path, "--date", SECOND_DAY).rows
    assert one(expected, metric="y", estimator="mii")["effect"] == approx(2 * MII)
    settings = SMALL_CONF | {
        "spark.pyspark.python": python_with(tmp_path / "env", packages),
        "spark.pyspark.driver.python": sys.executable,
        "spark.sql.shuffle.partitions": 2,
        "spark.ui.enabled": "false",
        "spark.log.level": "OFF",
    }
    options = as_options(settings)
    job = [ROOT / "jobs/reanalyze.py", lab.path, "--date", SECOND_DAY, "--format", "json"]
    env = environment(SPARK_HOME=SPARK_BIN.parent, SPARK_SCALA_VERSION=jars.SCALA)
    done = run(SPARK_BIN / "spark-submit", "--master", "local-cluster[1,2,1024]", *options, *job, cwd=tmp_path, env=env)
    assert done.rows == [approx(row) for row in expected]
    assert ("to the prefix sums" in done.err) == bool(packages)
    assert done.err.count("the driver will sum") == (not packages)
