"""Keys come from what a thing is built from, and a damaged record counts as missing."""

import datetime as dt
import json
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pytest

from netab_spark.cache.backends import FolderBackend
from netab_spark.cache.entries import AsArray, AsArrow, AsJson, AsTable
from netab_spark.cache.keys import cache_key, cached
from netab_spark.cache.store import Store
from netab_spark.fingerprint import Unsure

BUILT = []


@pytest.fixture
def store(tmp_path):
    BUILT.clear()
    return Store(FolderBackend(None, f"file://{tmp_path}"), writable=True)


class Keyed(NamedTuple):
    cache_key: object


def count(_, *inputs):
    BUILT.append(inputs)
    return len(BUILT)


def levels(_, *numbers):
    BUILT.append(numbers)
    return pa.table({"level": numbers})


def test_a_thing_is_built_again_when_any_argument_or_the_version_changes(store):
    def get(*inputs, version=1):
        return cached(store, "thing", AsJson, count, *inputs, version=version)

    day = dt.date(2026, 3, 1)
    assert [get(Keyed("a"), {"on": [day]}), get(Keyed("a"), {"on": [day]})] == [1, 1]
    assert get(Keyed("b"), {"on": [day]}) == 2
    assert get(Keyed("b"), {"on": [day + dt.timedelta(1)]}) == 3
    assert get(Keyed("b"), {"on": [day + dt.timedelta(1)]}, version=2) == 4


@pytest.mark.parametrize("unknown", [Keyed(None), Unsure("why"), [1, {"deep": Keyed((2, Unsure("why")))}]])
def test_nothing_is_kept_that_rests_on_something_unknown(store, tmp_path, unknown):
    assert [cached(store, "thing", AsJson, count, 1, unknown, version=1) for _ in range(2)] == [1, 2]
    assert list(tmp_path.iterdir()) == []


def test_a_key_cannot_leave_anything_out(store):
    hidden = 3
    for build in (lambda _: hidden, store.record):
        with pytest.raises(TypeError, match="could read more than its arguments"):
            cached(store, "thing", AsJson, build, version=1)
    with pytest.raises(TypeError, match="ndarray has no cache_key"):
        cache_key(store, np.arange(5000), version=1)


def test_an_array_that_is_cut_short_or_changed_anywhere_is_whole_or_missing(store, tmp_path):
    entry, file = AsArray(store, "steady", "key"), tmp_path / "steady.npz"
    entry.write(np.array([1.0, 2.0, 3.0]))
    whole = file.read_bytes()
    assert entry.read().tolist() == [1, 2, 3] and AsArray(store, "steady", "another").read() is None
    for place in range(len(whole)):
        file.write_bytes(whole[:place])
        assert entry.read() is None
        file.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        assert (found := entry.read()) is None or found.tolist() == [1, 2, 3]


def test_a_damaged_arrow_table_is_built_again_and_kept(store, tmp_path):
    cached(store, "levels", AsArrow, levels, 0, 1, version=1)
    file = tmp_path / "levels.npz"
    file.write_bytes(file.read_bytes()[:-30])
    for _ in range(2):
        assert cached(store, "levels", AsArrow, levels, 0, 1, version=1).to_pydict() == {"level": [0, 1]}
    assert len(BUILT) == 2


@pytest.mark.parametrize(
    "content",
    [b'{"format_version": 1, "fing', b"\0\0\0", b"\xff", b"5", b"null", b'{"format_version": 1, "fingerprint": "key"}'],
)
def test_a_damaged_note_or_manifest_is_missing(store, tmp_path, content):
    (tmp_path / "arms").mkdir()
    for name in ("baselines.json", "arms/manifest.json"):
        (tmp_path / name).write_bytes(content)
    note, table = AsJson(store, "baselines", "key"), AsTable(store, "arms", "key")
    assert (note.read(), table.read(), table.facts()) == (None, None, {})
    note.write([1.5])
    assert json.loads((tmp_path / "baselines.json").read_text())["value"] == [1.5]
