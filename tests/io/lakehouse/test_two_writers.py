"""A second writer runs whole at each step of the first. One's rows must stand, and no success may be a lie."""

import datetime as dt
from itertools import count

import pytest

from netab_spark.config.tables import TableSpec
from netab_spark.errors import InputError
from netab_spark.io.filesystems import Files as FileSystem
from netab_spark.io.sources import lock
from netab_spark.io.sources.find import find_source
from netab_spark.io.sources.hive_writer import HiveWriter
from tests.io.lakehouse.tables import frame_of

pytestmark = pytest.mark.slow

PART = {"date": dt.date(2026, 3, 1)}
ROWS = {writer: [(f"{writer}{number}", writer) for number in range(5)] for writer in ("old", "first", "second")}
STEPS = {"path": (FileSystem, ("put", "move")), "table": (HiveWriter, ("_sql", "_details"))}


@pytest.mark.parametrize(
    ("place", "part"),
    [
        ("path", {}),
        ("path", PART),
        ("table", PART),
        ("table", {}),
    ],
)
def test_of_two_writers_one_stands_whole(place, part, spark, tmp_path, monkeypatch):
    spec = TableSpec(**{place: str(tmp_path / "rows") if place == "path" else f"two_writers_{len(part)}"})
    succeeded, steps_left = [], -1

    def write(writer):
        rows = frame_of(spark, "assignments", ROWS[writer]).repartition(2)
        try:
            find_source(spark, "assignments", spec).write(rows, part, keep_others=bool(part))
            succeeded.append(writer)
        except InputError as error:
            assert "another job is writing" in str(error)

    def interrupted(action):
        def step(*arguments):
            nonlocal steps_left
            steps_left -= 1
            if steps_left == -1:
                write("second")
            return action(*arguments)

        return step

    monkeypatch.setattr(lock, "WAIT_SECONDS", 0)
    owner, methods = STEPS[place]
    for method in methods:
        monkeypatch.setattr(owner, method, interrupted(getattr(owner, method)))
    write("old")
    for step in count():
        succeeded, steps_left = [], step
        write("first")
        stored = find_source(spark, "assignments", spec).open().frame.select("cluster_id", "arm").collect()
        assert sorted(map(tuple, stored)) in [ROWS[writer] for writer in succeeded]
        if steps_left >= 0:
            break
    assert step >= 3
