"""Tables that nothing replaces are deleted a week after they were last wanted."""

import datetime as dt

from netab_spark.cache.backends import FolderBackend
from netab_spark.cache.entries import AsTable
from netab_spark.cache.leases import Leases
from netab_spark.cache.store import Store


def test_only_a_run_that_may_write_ends_a_lease_and_a_fresh_one_keeps_track(spark, tmp_path):
    backend = FolderBackend(spark, str(tmp_path))
    store = Store(backend, writable=True)
    for name in "abc":
        AsTable(store, f"folder/{name}", "key").write(spark.range(1))

    def left():
        readable = [name for name in "abc" if AsTable(store, f"folder/{name}", "key").read()]
        assert readable == sorted({file.parts[-3] for file in tmp_path.rglob("*.parquet")})
        return readable

    def on(day):
        return dt.date(2026, 3, day)

    Leases(store, "folder").renew(["folder/a", "folder/b", "folder/c", "folder/never-written"], on(2))
    leases = Leases(Store(backend, writable=True, fresh=set()), "folder")
    leases.renew(["folder/b", "folder/c"], on(5))
    leases.renew(["folder/b"], on(1))
    leases.expire(on(9))
    Leases(Store(backend), "folder").expire(on(30))
    assert left() == ["a", "b", "c"]
    leases.expire(on(10))
    assert left() == ["b", "c"]
    leases.forget("folder/c")
    assert AsTable(store, "folder/b", "key").read() and not AsTable(store, "folder/c", "key").read()
    assert list(tmp_path.glob("folder/c/*/*.parquet"))
    leases.expire(on(13))
    assert left() == []
