import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

from netab_spark.inference.threads import one_blas_thread


def test_a_study_has_one_blas_thread_and_gives_the_others_back():
    blas = ThreadpoolController().select(internal_api="openblas")
    if not blas.info():
        pytest.skip(f"NumPy {np.__version__} has another BLAS here")

    def threads():
        return {each["num_threads"] for each in blas.info()}

    with blas.limit(limits=2):
        assert (one_blas_thread()(threads)(), threads()) == ({1}, {2})
