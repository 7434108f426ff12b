import threading

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

from netab_spark.inference.registry import load_estimators
from netab_spark.inference.threads import one_blas_thread
from tests.support.frames import analyze, tiny
from tests.support.lab import Y, closely


def test_blas_has_one_thread_until_the_last_of_overlapping_callers_is_done():
    blas = ThreadpoolController().select(internal_api="openblas")
    if not blas.info():
        pytest.skip(f"NumPy {np.__version__} has another BLAS here")

    def threads():
        return {each["num_threads"] for each in blas.info()}

    with blas.limit(limits=2):
        assert (one_blas_thread()(threads)(), threads()) == ({1}, {2})
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert threads() == {1}
        assert threads() == {2}


def test_metrics_are_scored_at_once_only_if_every_estimator_allows_it(monkeypatch):
    powers = {f"m{n}": {unit: y**n for unit, y in Y.items()} for n in (1, 2, 3)}
    mii, callers = type(load_estimators(["mii"])["mii"]), set()
    mean = mii.mean
    monkeypatch.setattr(mii, "mean", lambda self, sums: callers.add(threading.current_thread()) or mean(self, sums))
    monkeypatch.setattr("os.cpu_count", lambda: 4)

    def scored():
        callers.clear()
        found = analyze(tiny(**powers), estimators="mii amii_reg", metrics={name: {"column": name} for name in powers})
        return found.rows, bool(callers - {threading.current_thread()})

    at_once, used_others = scored()
    assert used_others
    monkeypatch.setattr(mii, "thread_safe", False)
    assert scored() == (closely(at_once), False)
