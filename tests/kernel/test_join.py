"""Parcels, and the join by seat."""

import numpy as np
import pyarrow as pa
import pytest

from netab_spark.kernel import parcels
from netab_spark.kernel.join import Cells, Columns, Steps, joined, of_strangers
from netab_spark.kernel.parcels import BATCH, LANE, Parcel

INF = np.inf
TABLES = [Columns(), Columns(["a"]), Cells(["f", "g"], -INF), Steps(["y_0", "y_1", "y_2", "n_0", "n_1", "n_2"])]


def parcel(table, **columns):
    return Parcel(0, table, pa.table(columns))


@pytest.fixture(params=[0, 2**20], ids=["a run for each parcel", "one run"])
def runs(request, monkeypatch):
    monkeypatch.setattr(parcels, "PACKED_BYTES", request.param)


def test_each_kind_of_table_finds_its_units(runs):
    rows = joined(
        TABLES,
        [
            parcel(0, seat=[7], degree=[70]),
            parcel(0, seat=[5, 2], degree=[50, 20]),
            parcel(1, seat=[7, 2], a=[1.0, 2.0]),
            parcel(1, seat=[7], a=[3.0]),
            parcel(2, seat=[5, 5, 2], cell=[0, 1, 1], value=[4.0, 5.0, 6.0]),
            parcel(2, seat=[5], cell=[1], value=[5.0]),
            parcel(3, seat=[2, 7, 2], step=[2, 1, 0], y=[10.0, np.nan, 1.0], n=[1.0, 1.0, 1.0]),
            parcel(3, seat=[2], step=[0], y=[2.0], n=[1.0]),
        ],
    )
    expected = {"seat": [2, 5, 7], "degree": [20, 50, 70], "a": [2, 0, INF], "f": [-INF, 4, -INF], "g": [6, INF, -INF]}
    expected |= {"y_0": [3, 0, 0], "y_1": [3, 0, np.nan], "y_2": [13, 0, np.nan]}
    np.testing.assert_equal(rows.to_pydict(), expected | {"n_0": [2, 0, 0], "n_1": [2, 0, 1], "n_2": [3, 0, 1]})


def test_a_seat_that_the_profile_lacks_is_never_given_to_another_unit():
    with pytest.raises(ValueError, match="seats that the profile lacks"):
        joined(TABLES, [parcel(0, seat=[2, 5]), parcel(1, seat=[3], a=[1.0])])


def test_a_stranger_has_one_row_for_all_its_tables_and_steps(runs):
    columns = of_strangers(
        TABLES,
        [
            parcel(1, seat=[-9, -9], a=[1.0, 2.0]),
            parcel(3, seat=[-4, -9], step=[1, 0], y=[5.0, 7.0], n=[1.0, 1.0]),
            parcel(3, seat=[-4], step=[1], y=[-6.0], n=[1.0]),
        ],
    )
    assert {name: columns[name].tolist() for name in ("a", "y_0", "y_2", "n_2")} == {
        "a": [3, 0],
        "y_0": [7, 0],
        "y_2": [7, -1],
        "n_2": [1, 2],
    }


def test_rows_come_out_of_their_shreds_whole_and_by_block(runs, monkeypatch):
    monkeypatch.setattr(parcels, "SHRED", 50)
    blocks = {0: 0, BATCH - 1: 0, BATCH: 1, LANE: LANE // BATCH, -1: -LANE // BATCH, -LANE: -LANE // BATCH}
    seats = np.random.default_rng(0).choice(list(blocks), 200)
    shreds = pa.Table.from_batches(parcels.pack(pa.table({"seat": seats, "row": range(200)}).to_batches(64)))
    assert max(len(each.as_py()) for each in shreds["shred"]) == 50
    numbered = shreds.append_column("table", [[3] * len(shreds)]).combine_chunks()
    found = [
        (row["row"], each.block) for each in parcels.unpack(numbered.to_batches(7)) for row in each.rows.to_pylist()
    ]
    assert sorted(found) == [(row, blocks[seat]) for row, seat in enumerate(seats)]
