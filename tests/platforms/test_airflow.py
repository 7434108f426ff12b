import shutil

import pytest
from pytest import approx

from tests.support.lab import DAY, MII, Lab, netab, one
from tests.support.needs import ROOT
from tests.support.processes import SPARK_BIN, environment, new_environment, run

pytestmark = pytest.mark.slow


def test_a_manual_run_before_nine_publishes_yesterday_and_announces_it_despite_a_broken_experiment(tmp_path, wheel):
    airflow = new_environment(tmp_path / "env", "apache-airflow>=3,<4").with_name("airflow")
    lab, dags, home = Lab(tmp_path / "my experiments"), tmp_path / "airflow/dags", tmp_path / "netab"
    dags.mkdir(parents=True)
    (dags / "netab.py").write_text((ROOT / "jobs/airflow_dag.py").read_text().replace("retries=4", "retries=0"))
    (lab.folder / "broken.yaml").write_text(lab.path.read_text().replace("tiny", "broken").replace("edges.csv", "no"))
    shutil.copytree(ROOT / "jobs", home / "jobs")
    shutil.copy(wheel, home / "netab.zip")
    options = "--master local[2] --conf spark.sql.shuffle.partitions=1 --py-files netab.zip"
    env = environment(
        AIRFLOW_HOME=dags.parent,
        AIRFLOW__CORE__LOAD_EXAMPLES="false",
        # As in Airflow 2: this run's data interval ends at 09:00 on the day before.
        AIRFLOW__SCHEDULER__CREATE_CRON_DATA_INTERVALS="true",
        NETAB_SUBMIT=f"{SPARK_BIN / 'spark-submit'} {options}",
        NETAB_JOBS=home / "jobs",
        NETAB_CONFIGS=lab.path.parent,
    )
    assert run(airflow, "db", "migrate", cwd=tmp_path, env=env).status == 0
    result = run(airflow, "dags", "test", "netab_scorecard", "2026-03-02T07:00:00+00:00", cwd=tmp_path, env=env)
    assert result.status == 1, result.out[-3000:] + result.err
    assert "tiny: Fix the data: " in result.out
    row = one(netab("results", lab.path).rows, estimator="mii")
    assert (row["date"], row["effect"]) == (DAY, approx(MII))
