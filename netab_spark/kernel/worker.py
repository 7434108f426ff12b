"""Makes a Python process on an executor quicker to use. Neither step changes a result."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from zipimport import zipimporter

import numpy as np
import pyarrow as pa

Batches = Iterator[pa.RecordBatch]


def in_worker(function: Callable[[Batches], Batches], batches: Batches) -> Batches:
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
