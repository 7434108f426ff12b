"""Inference solves thousands of small systems. On a busy machine, BLAS's threads would wait for each other at each."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import ThreadpoolController


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Torch, which does gain from its threads, brings another BLAS than NumPy's OpenBLAS."""
    with ThreadpoolController().select(internal_api="openblas").limit(limits=1):
        yield
