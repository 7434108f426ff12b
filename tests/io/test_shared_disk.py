"""A local folder that some executors do not share with the driver loses no rows."""

import sys
from pathlib import Path

import pytest

from netab_spark.io.shared_disk import for_shared_folder, may_be_unshared
from tests.support import jars
from tests.support.needs import ROOT, need
from tests.support.processes import SPARK_BIN, environment, run

UNSHARED = "not every executor sees the same files there"


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/cwd").exists(), reason="it needs a path that differs by process")
def test_an_unshared_folder_is_refused_and_the_old_rows_stay(tmp_path):
    need(jars.present(jars.ICEBERG), "the Iceberg jar; run scripts/fetch-jars")
    env = environment(SPARK_HOME=SPARK_BIN.parent, SPARK_SCALA_VERSION=jars.SCALA, PYTHONPATH=ROOT)
    seen = run(sys.executable, "-m", "tests.io.two_executors", cwd=tmp_path, env=env).rows

    assert "output: " in seen["scorecard"] and UNSHARED in seen["scorecard"]
    assert not (tmp_path / "disk/output").exists()
    assert "tables.assignments: " in seen["assign"] and UNSHARED in seen["assign"]
    assert UNSHARED in seen["input"]
    assert "every executor must see a local path" in seen["view"]
    for refusal in (*seen["writes"].values(), seen["store"]):
        assert UNSHARED in refusal
    assert seen["afterwards"] == {kind: ["old"] * 4 for kind in ("folder", "hive", "iceberg", "store")}
    assert not list(tmp_path.glob("disk/**/*netab-probe-*"))


def test_a_local_master_needs_no_probe(spark, tmp_path):
    rows = spark.range(1)
    assert not may_be_unshared(spark, str(tmp_path))
    with for_shared_folder(rows, str(tmp_path), "store") as written:
        assert written is rows and not list(tmp_path.iterdir())
