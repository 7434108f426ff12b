"""Inference solves thousands of small systems. BLAS's threads would wait for each other at each, so it has one, and
the driver's cores take whole metrics or experiments."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from threadpoolctl import ThreadpoolController

MOST_THREADS = 4
Item = TypeVar("Item")
Result = TypeVar("Result")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Torch, which does gain from its threads, brings another BLAS than NumPy's OpenBLAS."""
    with ThreadpoolController().select(internal_api="openblas").limit(limits=1):
        yield


def in_threads(work: Callable[[Item], Result], items: Sequence[Item], most: int = MOST_THREADS) -> list[Result]:
    """In the order of the items. Where there is room for only one thread, it is the caller's."""
    threads = min(most, MOST_THREADS, len(items), os.cpu_count() or 1)
    if threads <= 1:
        return list(map(work, items))
    with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, items))
