"""A job's vector on the driver's disk. Many segments give more sums than its memory holds."""

from __future__ import annotations

import os
import shutil
import sys
import tempfile
import weakref
from functools import lru_cache, partial

import numpy as np

from netab_spark.errors import SetupError
from netab_spark.inference.terms import Array
from netab_spark.kernel.job import Vector

MOST_BYTES_IN_MEMORY = 64 * 2**20
MAPPED_SLICES = 16


def zeros(size: int) -> Vector:
    return np.zeros(size) if 8 * size <= MOST_BYTES_IN_MEMORY else SpilledVector(size)


class SpilledVector:
    """Only the slices that were last asked for stay mapped into memory."""

    def __init__(self, size: int) -> None:
        folder = tempfile.gettempdir()
        if shutil.disk_usage(folder).free < 8 * size:
            raise SetupError(
                f"the sums of these metrics and segments take {8 * size / 2**30:.1f} GiB, and the driver's {folder} "
                "has less room. Set TMPDIR to a larger disk, or score fewer segments"
            )
        self._size, self._file = size, tempfile.TemporaryFile(prefix="netab-")  # noqa: SIM115
        # A file with holes could find the disk full later, which would end the process with no message.
        self._file.truncate(8 * size)
        if sys.platform == "linux":
            os.posix_fallocate(self._file.fileno(), 0, 8 * size)
        self._mapped = lru_cache(MAPPED_SLICES)(partial(np.memmap, self._file, float, "r+"))
        weakref.finalize(self, self._file.close)

    def __getitem__(self, place: slice) -> Array:
        start, stop, _ = place.indices(self._size)
        return np.asarray(self._mapped(8 * start, stop - start)) if stop > start else np.empty(0)

    def __setitem__(self, place: slice, values: Array | float) -> None:
        self[place][:] = values
