import subprocess
import sys

import numpy as np
from pyspark import cloudpickle

from netab_spark.shuffle.shipping import by_value, pickled_code
from netab_spark.shuffle.table_batches import TableBatch

WITHOUT_NETAB = """
import pickle, sys
sys.modules["netab_spark"] = None
print([list(function(iter([10]))) for function in pickle.load(sys.stdin.buffer)])
"""


def test_each_function_keeps_its_own_data_and_shares_the_code():
    def adding(block):
        table_batch = TableBatch(block, 0, 0, np.zeros(1))
        return by_value(
            lambda numbers: ((each + table_batch.block, isinstance(table_batch, TableBatch)) for each in numbers)
        )

    pickled_code.cache_clear()
    sent = cloudpickle.dumps([adding(1), adding(2)])
    assert pickled_code.cache_info().misses == 1
    done = subprocess.run([sys.executable, "-c", WITHOUT_NETAB], input=sent, capture_output=True)
    assert done.stdout.decode().strip() == "[[(11, True)], [(12, True)]]", done.stderr.decode()
