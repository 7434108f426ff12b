"""The task that extends prefix sums, without Spark."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pytest import approx

from netab_spark.shuffle import table_batches
from netab_spark.shuffle.adding import Adding
from netab_spark.shuffle.table_batches import BATCH, PARTITION_STRIDE, as_chunks, as_records, layout

ROW_INDEXES = [-3 * PARTITION_STRIDE + 5, -PARTITION_STRIDE - 9, -7, -1, 0, 1, 40, BATCH, BATCH + 3, PARTITION_STRIDE]


def shuffled(frames):
    """As Spark hands them to a task, a few rows of a table at a time."""
    packed = []
    for table, frame in enumerate(frames):
        for first in range(0, len(frame), 7):
            some = frame[first : first + 7]
            chunks = as_chunks(0, as_records(layout(frame.shape[1]), [some.index.to_numpy(), *some.to_numpy().T]))
            packed.append(pa.table(chunks).append_column("table", pa.array([table] * len(chunks))))
    return pa.concat_tables(packed).sort_by([("block", "ascending"), ("table", "ascending")]).to_batches(3)


@pytest.mark.parametrize("packed_bytes", [1, table_batches.PACKED_BYTES])
def test_rows_are_added_to_the_earlier_sums_by_unit_and_by_name(monkeypatch, packed_bytes):
    monkeypatch.setattr(table_batches, "PACKED_BYTES", packed_bytes)
    rng, weight = np.random.default_rng(0), pd.Series(np.linspace(1, 2, 10), ROW_INDEXES)
    units = rng.choice(ROW_INDEXES[1:], 60)
    new = pd.DataFrame({"y": rng.normal(size=60), "fresh": 2.0, "rows": 1.0, "weights": weight[units].values}, units)
    earlier = pd.DataFrame({"weights": 3 * weight, "rows": 3.0, "pre": rng.normal(size=10), "expired": 9.0})[:6]
    earlier_y = pd.DataFrame({"y": rng.normal(size=6)}, earlier.index)
    frames, groups = [new, earlier, earlier_y], [["rows", "weights", "pre", "fresh"], ["y"]]

    adding = Adding([list(frame) for frame in frames], groups, ("weights", "rows"))
    *chunks, last = pa.Table.from_batches(adding(shuffled(frames))).to_pylist()

    expected = pd.concat(frames).groupby(level=0).sum()
    for part, names in enumerate(groups):
        records = np.frombuffer(b"".join(row["chunk"] for row in chunks if row["part"] == part), layout(len(names)))
        assert records["row_index"].tolist() == ROW_INDEXES
        assert records["values"] == approx(expected[names].to_numpy())
    assert np.frombuffer(last["checksums"]) == approx(weight @ expected[[*groups[0], "y"]].to_numpy())
    assert last["chunk"] is None and {row["checksums"] for row in chunks} == {None}
