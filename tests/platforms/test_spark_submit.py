import csv
import shutil
import site
import venv
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import yaml
from pytest import approx

from netab_spark.cli.studying import read_graph
from netab_spark.spark.session import jvm_options
from netab_spark.studies.models import OutcomeModel
from tests.support import jars
from tests.support.lab import DAY, Lab, netab, one
from tests.support.needs import ROOT, need, shared
from tests.support.processes import (
    SPARK_BIN,
    as_options,
    environment,
    executors_under,
    free_port,
    run,
    started,
    wait_for,
)
from tests.support.worlds import put_in_lab, ring_of_villages

pytestmark = pytest.mark.slow

SUBMIT = [SPARK_BIN / "spark-submit", "--conf", "spark.sql.shuffle.partitions=2"]


def numbers(rows):
    return [value for row in rows for value in (row["effect"], row["std_error"]) if value is not None]


def test_the_real_graph_is_trained_on_and_scored_by_spark_submit(own_lab):
    edges, clusters = shared("graphs/stanford3-edges.csv.gz"), shared("graphs/stanford3-clusters.csv")
    graph, rng = read_graph(str(edges), str(clusters)), np.random.default_rng(0)
    members = sorted((row["unit_id"], row["cluster_id"]) for row in csv.DictReader(clusters.read_text().splitlines()))
    z = (rng.random(graph.clusters) < 0.5)[graph.cluster] * 1.0
    y = OutcomeModel(graph).sample(z, rng).tolist()
    lab = own_lab.estimators("dim ht hajek cae mii gnn amii")
    lab.table(
        "assignments", [(k, "treatment" if treated else "control") for (_, k), treated in zip(members, z, strict=True)]
    )
    lab.table("outcomes", [(unit, DAY, value) for (unit, _), value in zip(members, y, strict=True)])
    lab.config["tables"] |= {"edges": str(edges), "clusters": str(clusters), "predictions": "predictions"}
    arguments = [lab.path, "--date", DAY, "--format", "json"]
    # Half a million edges are too many for the JVM options that suit the other tests.
    options = {"cwd": lab.folder, "env": environment(JAVA_TOOL_OPTIONS=" ".join(jvm_options()))}

    assert run(*SUBMIT, ROOT / "jobs/train.py", *arguments, **options).rows
    rows = run(*SUBMIT, "--master", "local[2]", ROOT / "jobs/scorecard.py", *arguments, **options).rows
    assert [row["status"] for row in rows] == ["ok"] * 7
    mii = one(rows, estimator="mii")
    assert mii["arm_units"] + mii["control_units"] == 915
    assert "almost never clean" in one(rows, estimator="ht", std_error=None)["reason"]
    assert lab.run("results").rows == rows


@pytest.fixture
def python_without_netab(tmp_path):
    """This environment's packages, but for netab itself."""
    venv.create(tmp_path / "env", symlinks=True)
    (packages,) = (tmp_path / "env").glob("lib/*/site-packages")
    for entry in Path(site.getsitepackages()[0]).iterdir():
        if "netab" not in entry.name and entry.name != "__pycache__":
            (packages / entry.name).symlink_to(entry)
    return tmp_path / "env/bin/python"


def test_a_portfolio_on_a_standalone_cluster_that_loses_an_executor_gives_the_same_numbers(
    own_lab, wheel, python_without_netab, tmp_path
):
    graph, rng = ring_of_villages(), np.random.default_rng(0)
    lab = put_in_lab(own_lab, graph, np.arange(40) % 2, rng.normal(size=graph.size)).estimators(
        "dim hajek cae mii amii_reg"
    )
    other = lab.folder / "other.yaml"
    squares = {"experiment": "squares", "metrics": {"y": {"expression": "y * y"}}, "network": {"enabled": True}}
    other.write_text(yaml.safe_dump(lab.config | squares))
    expected = {path: netab("reanalyze", path, "--date", DAY).rows for path in (lab.path, other)}
    archive, events, port = shutil.copy(wheel, tmp_path / "netab.zip"), tmp_path / "events", free_port()
    events.mkdir()
    env = environment(python_without_netab, SPARK_HOME=SPARK_BIN.parent, SPARK_SCALA_VERSION=jars.SCALA)
    master = f"spark://127.0.0.1:{port}"
    settings = {
        "spark.eventLog.enabled": "true",
        "spark.eventLog.dir": events,
        "spark.eventLog.compress": "false",
        "spark.eventLog.rolling.enabled": "false",
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.shuffle.io.maxRetries": 0,
        "spark.scheduler.minRegisteredResourcesRatio": 1,
        "spark.cores.max": 2,
    }

    def history():
        return "".join(file.read_text() for file in events.glob("app-*"))

    with ExitStack() as stack:

        def daemon(name, main, *arguments, ready):
            command = [
                SPARK_BIN / "spark-class",
                f"org.apache.spark.deploy.{main}",
                "--host",
                "127.0.0.1",
                "--webui-port",
                0,
            ]
            log = tmp_path / f"{name}.log"
            process = stack.enter_context(
                started(
                    *command, *arguments, log=log, env=env | {"SPARK_MASTER_OPTS": "-Dspark.master.rest.enabled=false"}
                )
            )
            wait_for(lambda: ready in log.read_text())
            return process

        daemon("master", "master.Master", "--port", port, ready="ALIVE")
        workers = [
            daemon(
                f"worker{n}",
                "worker.Worker",
                "-c",
                1,
                "-m",
                "1g",
                "-d",
                tmp_path / f"work{n}",
                master,
                ready="Successfully registered",
            )
            for n in range(2)
        ]
        options = ["--master", master, "--py-files", archive, *as_options(settings)]
        command = [*SUBMIT, *options, ROOT / "jobs/scorecard.py", lab.folder, "--date", DAY]
        job = stack.enter_context(started(*command, log=tmp_path / "job.log", env=env))
        # By then the executors hold the sums that the experiments share.
        wait_for(lambda: "building the unit profile" in (tmp_path / "job.log").read_text() or job.poll() is not None)
        assert job.poll() is None, (tmp_path / "job.log").read_text()[-3000:]
        (executor,) = executors_under(workers[0].pid)
        executor.kill()
        assert job.wait(600) == 0, (tmp_path / "job.log").read_text()[-3000:]

    assert "SparkListenerJobStart" in history().partition("SparkListenerExecutorRemoved")[2]
    assert "by themselves" not in (tmp_path / "job.log").read_text()
    for path, rows in expected.items():
        assert numbers(netab("results", path).rows) == approx(numbers(rows), rel=1e-8)
    assert lab.health("outcomes.matched_rows")["value"] == graph.size


def test_distributed_clustering_under_spark_submit_needs_and_takes_a_jar(tmp_path):
    need(jars.present(*jars.GRAPHFRAMES), "the GraphFrames jar; run scripts/fetch-jars")
    lab = Lab(tmp_path)
    lab.config["tables"]["clusters"] = "found"
    job = [ROOT / "jobs/cluster.py", lab.path, "--method", "distributed", "--resolution", 1, "--format", "json"]
    # An empty home has no Maven repository to fall back on.
    env = environment(HOME=tmp_path, SPARK_HOME=SPARK_BIN.parent)
    assert jars.GRAPHFRAMES[0] in run(*SUBMIT, *job, cwd=tmp_path, env=env).refusal
    files = ",".join(str(jars.in_local_maven(each)) for each in jars.GRAPHFRAMES)
    assert one(run(*SUBMIT, "--jars", files, *job, cwd=tmp_path, env=env).rows)["units"] == 12
