"""Inference solves thousands of small systems. BLAS's threads would wait for each other at each, so it has one, and
the driver's cores take whole metrics or experiments."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from threading import Lock
from typing import TypeVar

from threadpoolctl import ThreadpoolController

MOST_THREADS = 4
Item = TypeVar("Item")
Answer = TypeVar("Answer")

_lock, _limit, _holders = Lock(), ExitStack(), 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit holds for the whole process, so of callers that overlap, the first sets it and the last lifts it."""
    global _holders
    with _lock:
        if not _holders:
            # Torch, which does gain from its threads, brings another BLAS than NumPy's OpenBLAS.
            _limit.enter_context(ThreadpoolController().select(internal_api="openblas").limit(limits=1))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()


def in_threads(work: Callable[[Item], Answer], items: Sequence[Item], most: int = MOST_THREADS) -> list[Answer]:
    """In the order of the items. Where there is room for only one thread, it is the caller's."""
    threads = min(most, MOST_THREADS, len(items), os.cpu_count() or 1)
    if threads <= 1:
        return list(map(work, items))
    with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, items))
