"""Sends a function to the executors together with the code of netab that it uses, which they then need not have."""

from __future__ import annotations

import io
import pickle
import sys
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from threading import Lock
from types import FunctionType
from typing import Any
from zipimport import zipimporter

import numpy as np
import pyarrow as pa
from pyspark import cloudpickle

import netab_spark

Batches = Iterator[pa.RecordBatch]

PROTOCOL = 4
"""With a later one, NumPy 1.26 could not read the arrays of NumPy 2."""
_registering = Lock()
"""Whether netab is pickled by value is one setting for the whole process."""


def by_value(function: Callable[[Batches], Batches]) -> Callable[[Any], Batches]:
    """Pickling code is slow, and the code stays the same from pass to pass, so it goes apart from the data."""
    buffer = io.BytesIO()
    pickler = _WithoutCode(buffer)
    with _registering:
        cloudpickle.register_pickle_by_value(netab_spark)
        try:
            pickler.dump(partial(in_worker, function))
            data, code = buffer.getvalue(), pickled_code(tuple(pickler.left_out))
        finally:
            cloudpickle.unregister_pickle_by_value(netab_spark)

    def on_executor(batches: Batches) -> Batches:
        class WithCode(pickle.Unpickler):
            def persistent_load(self, place: int) -> Any:
                return left_out[place]

        left_out = pickle.loads(code)
        return WithCode(io.BytesIO(data)).load()(batches)

    return on_executor


@lru_cache(maxsize=32)
def pickled_code(definitions: tuple[Any, ...]) -> bytes:
    return cloudpickle.dumps(definitions, PROTOCOL)


class _WithoutCode(cloudpickle.CloudPickler):
    """In place of each of netab's classes and named functions, it writes its place in `left_out`."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, PROTOCOL)
        self.left_out: dict[Any, int] = {}

    def persistent_id(self, item: Any) -> int | None:
        is_ours = isinstance(item, type | FunctionType) and str(item.__module__).startswith("netab_spark.")
        if is_ours and "<" not in item.__qualname__:
            return self.left_out.setdefault(item, len(self.left_out))
        return None


def in_worker(function: Callable[[Batches], Batches], batches: Batches) -> Batches:
    """Neither step changes a result. They make the executor's Python quicker to use."""
    keep_freed_memory()
    yield from function(batches)
    # Before each task, Spark has each of these read its archive again: one for every package of PySpark.
    for path, finder in list(sys.path_importer_cache.items()):
        if isinstance(finder, zipimporter) and finder.prefix:
            del sys.path_importer_cache[path]


def keep_freed_memory() -> None:
    """glibc gives freed arrays back to the system, and fetching them again takes as long as the sums do. Once it has
    freed one as large as this, it keeps twice that much."""
    np.empty(31 * 2**20, np.uint8)
