import subprocess
import sys

import pyarrow as pa
from pyspark import cloudpickle

from netab_spark.kernel.parcels import Parcel
from netab_spark.sums.shipping import by_value, pickled_code

WITHOUT_NETAB = """
import pickle, sys
sys.modules["netab_spark"] = None
print([list(function(iter([10]))) for function in pickle.load(sys.stdin.buffer)])
"""


def test_each_function_keeps_its_own_data_and_shares_the_code():
    def adding(block):
        parcel = Parcel(block, 0, pa.table({}))
        return by_value(lambda numbers: ((each + parcel.block, isinstance(parcel, Parcel)) for each in numbers))

    pickled_code.cache_clear()
    sent = cloudpickle.dumps([adding(1), adding(2)])
    assert pickled_code.cache_info().misses == 1
    done = subprocess.run([sys.executable, "-c", WITHOUT_NETAB], input=sent, capture_output=True)
    assert done.stdout.decode().strip() == "[[(11, True)], [(12, True)]]", done.stderr.decode()
