"""Runs the cells of a study on all cores."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

Row = dict[str, Any]
Task = tuple[Row, Callable[[], list[Row]]]
"""What its rows have in common, and a function that can be pickled."""


def in_parallel(tasks: Sequence[Task]) -> Iterator[Row]:
    # Handing memory back to the system after each draw would cost more than the draw.
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MALLOC_TOP_PAD_="200000000")
    os.environ.update(MALLOC_TRIM_THRESHOLD_="2000000000", MALLOC_MMAP_THRESHOLD_="33000000")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for about, running in [(about, pool.submit(task)) for about, task in tasks]:
            yield from (about | row for row in running.result())
