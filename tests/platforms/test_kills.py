import shutil
import sys

import pytest
from pytest import approx

from netab_spark.config.load import load_config
from netab_spark.results.publish import results_of
from tests.support.lab import DAY, MII, one
from tests.support.processes import NETAB, started, wait_for

pytestmark = pytest.mark.slow

REPUBLISH = """
import itertools, sys
from netab_spark.config.load import load_config
from netab_spark.results.publish import results_of
from netab_spark.results.schema import Scorecard

results = results_of(load_config(sys.argv[1]))
card = results.read()
row, check, record = card.rows[0], card.health[0], card.runs[0]
versions = [
    Scorecard([row | {"effect": n}] * (100 + n), [check | {"value": n}], [record | {"run_id": str(n)}])
    for n in (1, 2)
]
for count, version in zip(range(100_000), itertools.cycle(versions)):
    results.publish(version)
    if not count:
        print("writing", flush=True)
"""


def test_readers_see_a_whole_result_while_two_writers_race_and_are_killed(own_lab, spark):
    own_lab.score()
    config, logs = own_lab.path, [own_lab.folder / f"writer{n}.log" for n in range(2)]

    def assert_whole():
        card = results_of(load_config(config)).read()
        n = int(one(card.runs)["run_id"])
        assert ([row["effect"] for row in card.rows], one(card.health)["value"]) == ([n] * (100 + n), n)

    def drafts():
        return set(own_lab.folder.glob("warehouse/results/*/.*.tmp"))

    for _ in range(20):
        with (
            started(sys.executable, "-c", REPUBLISH, config, log=logs[0]),
            started(sys.executable, "-c", REPUBLISH, config, log=logs[1]),
        ):
            wait_for(lambda: all("writing" in log.read_text() for log in logs))
            for _ in range(20):
                assert_whole()
            before = drafts()
            wait_for(lambda: drafts() - before, pause=0)  # noqa: B023
        assert_whole()
        if len(drafts()) >= 2:
            break
    assert drafts(), "no kill landed inside a write"
    assert spark.read.parquet(str(own_lab.folder / "warehouse/results")).count() in (103, 104)


def test_a_job_killed_while_it_stores_the_profile_loses_nothing(own_lab):
    published = own_lab.score().rows
    shutil.rmtree(own_lab.folder / "warehouse/netab_store")
    with started(*NETAB, "scorecard", own_lab.path, "--date", DAY, log=own_lab.folder / "job.log"):
        wait_for(lambda: list(own_lab.folder.glob("warehouse/netab_store/profiles/*/*/_temporary")), pause=0.005)
    assert not list(own_lab.folder.rglob("manifest.json"))
    assert own_lab.run("results").rows == published
    assert own_lab.effect("mii") == approx(MII)


def test_two_jobs_at_once_leave_one_whole_result(own_lab):
    first = shutil.copy(own_lab.estimators("dim cae mii").path, own_lab.folder / "first.yaml")
    second = own_lab.estimators("mii").path
    with (
        started(*NETAB, "scorecard", first, "--date", DAY, log=own_lab.folder / "1.log") as one_job,
        started(*NETAB, "scorecard", second, "--date", DAY, log=own_lab.folder / "2.log") as other_job,
    ):
        assert (one_job.wait(300), other_job.wait(300)) == (0, 0)
    rows = own_lab.run("results").rows
    assert [row["estimator"] for row in rows] in (["dim", "cae", "mii"], ["mii"])
    assert one(rows, estimator="mii")["effect"] == approx(MII)
    assert "building" not in own_lab.score().err
