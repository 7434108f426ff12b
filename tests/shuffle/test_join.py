"""Table batches, and the join by row index."""

import numpy as np
import pyarrow as pa
import pytest

from netab_spark.shuffle import table_batches
from netab_spark.shuffle.join import Columns, LongColumns, ProfileColumns, StepColumns, joined, of_unmatched
from netab_spark.shuffle.table_batches import BATCH, PARTITION_STRIDE, TableBatch

INF = np.inf
TABLES = [
    ProfileColumns(["degree"], cluster_ids=pa.array(["x", "y"])),
    Columns(["a"]),
    LongColumns(["f", "g"], -INF),
    StepColumns(["y_0", "y_1", "y_2", "n_0", "n_1", "n_2"], steps=3),
]


def table_batch(table, **columns):
    return TableBatch(0, table, 0, *TABLES[table].encode(pa.table(columns)))


def profile(**columns):
    return [TableBatch(0, 0, *each) for each in enumerate(TABLES[0].encode(pa.table(columns)))]


@pytest.fixture(params=[0, 2**20], ids=["a run for each table_batch", "one run"])
def runs(request, monkeypatch):
    monkeypatch.setattr(table_batches, "PACKED_BYTES", request.param)


def test_each_kind_of_table_finds_its_units(runs):
    rows = joined(
        TABLES,
        [
            *profile(row_index=[7], degree=[70], touched=[["y", None]], ties=[[1, 2]]),
            *profile(row_index=[5, 2], degree=[50, 20], touched=[[], ["x"]], ties=[[], [3]]),
            table_batch(1, row_index=[7, 2], a=[1.0, 2.0]),
            table_batch(1, row_index=[7], a=[3.0]),
            table_batch(2, row_index=[5, 5, 2], cell=[0, 1, 1], value=[4.0, 5.0, 6.0]),
            table_batch(2, row_index=[5], cell=[1], value=[5.0]),
            table_batch(3, row_index=[2, 7, 2], step=[2, 1, 0], y=[10.0, np.nan, 1.0], n=[1.0, 1.0, 1.0]),
            table_batch(3, row_index=[2], step=[0], y=[2.0], n=[1.0]),
        ],
    )
    expected = {
        "touched": [[0], [], [1, -1]],
        "ties": [[3], [], [1, 2]],
        "degree": [20, 50, 70],
        "a": [2, 0, INF],
        "f": [-INF, 4, -INF],
        "g": [6, INF, -INF],
    }
    expected |= {"y_0": [3, 0, 0], "y_1": [3, 0, np.nan], "y_2": [13, 0, np.nan]}
    np.testing.assert_equal(rows.to_pydict(), expected | {"n_0": [2, 0, 0], "n_1": [2, 0, 1], "n_2": [3, 0, 1]})


def test_a_row_index_that_the_profile_lacks_is_never_given_to_another_unit():
    units = profile(row_index=[2, 5], degree=[1, 1], touched=[["x"], ["x"]], ties=[[1], [1]])
    with pytest.raises(ValueError, match="rows that the profile lacks"):
        joined(TABLES, [*units, table_batch(1, row_index=[3], a=[1.0])])


def test_a_unmatched_has_one_row_for_all_its_tables_and_steps(runs):
    columns = of_unmatched(
        TABLES,
        [
            table_batch(1, row_index=[-9, -9], a=[1.0, 2.0]),
            table_batch(3, row_index=[-4, -9], step=[1, 0], y=[5.0, 7.0], n=[1.0, 1.0]),
            table_batch(3, row_index=[-4], step=[1], y=[-6.0], n=[1.0]),
        ],
    )
    assert {name: columns[name].tolist() for name in ("a", "y_0", "y_2", "n_2")} == {
        "a": [3, 0],
        "y_0": [7, 0],
        "y_2": [7, -1],
        "n_2": [1, 2],
    }


def test_rows_come_out_of_their_chunks_whole_and_by_block(runs, monkeypatch):
    monkeypatch.setattr(table_batches, "CHUNK", 50)
    blocks = {
        0: 0,
        BATCH - 1: 0,
        BATCH: 1,
        PARTITION_STRIDE: PARTITION_STRIDE // BATCH,
        -1: -PARTITION_STRIDE // BATCH,
        -PARTITION_STRIDE: -PARTITION_STRIDE // BATCH,
    }
    row_indexes = np.random.default_rng(0).choice(list(blocks), 200)
    rows = pa.table({"row_index": row_indexes, "a": range(200)}).to_batches(64)
    chunks = pa.Table.from_batches(table_batches.pack(TABLES[1].encode, rows))
    assert max(len(each.as_py()) for each in chunks["chunk"]) == 48
    numbered = chunks.append_column("table", [[1] * len(chunks)]).combine_chunks()
    unpacked = table_batches.unpack([table.layouts for table in TABLES], numbered.to_batches(7))
    found = [(row, each.block) for each in unpacked for (row,) in each.records["values"]]
    assert sorted(found) == [(row, blocks[row_index]) for row, row_index in enumerate(row_indexes)]


def test_a_row_takes_the_same_bytes_however_many_blocks_there_are():
    def packed(population):
        rows = pa.table({"row_index": np.arange(1000) * (population // 1000), "a": np.ones(1000)}).to_batches()
        return sum(len(each.as_py()) for batch in table_batches.pack(TABLES[1].encode, rows) for each in batch["chunk"])

    assert packed(1000) == packed(10**9) == 16 * 1000
