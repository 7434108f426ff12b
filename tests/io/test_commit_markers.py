"""Folders that Databricks wrote."""

import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from netab_spark.config.tables import TableSpec
from netab_spark.errors import InputError
from netab_spark.io.filesystems import Files
from netab_spark.io.sources.commit_markers import uncommitted
from netab_spark.io.sources.find import find_source

FIRST, RETRIED, SECOND = (f"part-0000{n}-tid-{write}-a1b2-c000.parquet" for n, write in ((0, 11), (1, 11), (0, 22)))
PLAIN = "part-00000-a1b2-c000.parquet"


def commit(added=(), removed=()):
    return json.dumps({"added": added, "removed": removed})


def dead_files(folder, names, markers):
    for name, content in (dict.fromkeys(names, "rows") | markers).items():
        (folder / name).write_text(content)
    found = uncommitted(Files(), Files().walk(str(folder), hidden=True), "outcomes")
    return [path.rpartition("/")[2] for path in sorted(found)]


@pytest.mark.parametrize(
    ("markers", "dead"),
    [
        ({}, []),
        ({"_started_22": ""}, [SECOND]),
        ({"_started_22": "", "_committed_22": ""}, [SECOND]),
        ({"_started_22": "", "_committed_22": commit([SECOND])}, []),
        ({"_committed_11": commit([FIRST])}, [RETRIED]),
        ({"_committed_11": commit([FIRST, RETRIED]), "_committed_22": commit([SECOND], [FIRST])}, [FIRST]),
        ({"_committed_vacuum33": commit([], [SECOND])}, [SECOND]),
    ],
)
def test_the_markers_say_which_files_count(tmp_path, markers, dead):
    assert dead_files(tmp_path, [FIRST, RETRIED, SECOND], markers) == dead


def test_another_writers_file_counts_unless_it_could_be_a_leftover(tmp_path):
    assert dead_files(tmp_path, [FIRST, PLAIN], {"_started_11": "", "_committed_11": commit([FIRST])}) == []
    with pytest.raises(InputError, match="may be part of the unfinished write _started_22"):
        dead_files(tmp_path, [], {"_started_22": ""})
    with pytest.raises(InputError, match="_committed_22 is damaged"):
        dead_files(tmp_path, [], {"_committed_22": '{"added": ['})


def test_a_leftover_is_skipped_by_path_refused_in_a_hive_table_and_gone_after_a_write(spark, tmp_path):
    def source(**spec):
        return find_source(spark, "assignments", TableSpec(**spec))

    def arms():
        return [row.arm for row in source(path=str(tmp_path)).open().frame.collect()]

    for name, arm in ((FIRST, "committed"), (SECOND, "left over")):
        pq.write_table(pa.table({"cluster_id": ["a"], "arm": [arm]}), tmp_path / name)
    dead_files(tmp_path, [], {"_started_11": "", "_committed_11": commit([FIRST]), "_started_22": ""})
    assert arms() == ["committed"]

    spark.sql(f"CREATE TABLE with_leftover (cluster_id string, arm string) USING parquet LOCATION '{tmp_path}'")
    with pytest.raises(InputError, match=f"{SECOND}.*Run VACUUM"):
        source(table="with_leftover").version()

    source(path=str(tmp_path)).write(spark.sql("SELECT 'a' AS cluster_id, 'new' AS arm"))
    assert arms() == ["new"]
