"""Running out of memory gives advice, and never a stack trace or a hang."""

import sys

import pytest
from pyspark.errors import PySparkException

from netab_spark.errors import InputError, SetupError
from netab_spark.spark.memory import explained
from tests.support.processes import environment, run

FILLS_THE_HEAP = """
import sys
from netab_spark.cli import main, scoring
from netab_spark.spark.session import get_session

def check(arguments):
    spark = get_session(one_job=True)
    spark.range(1).mapInArrow(lambda batches: batches, "id long").collect()
    spark.range(0, 10**9, 1, 1).selectExpr("size(collect_list(string(id)))").collect()

scoring.check = check
sys.argv[1:] = ["check", "config.yaml"]
main.run()
"""


@pytest.mark.parametrize(
    ("message", "advice"),
    [
        ("Total size of results (1.1 GiB) is bigger than spark.driver.maxResultSize", "spark.driver.maxResultSize"),
        ("Lost task 0.0: java.lang.OutOfMemoryError: Java heap space", "spark.executor.memory$"),
        ("Container killed by YARN for exceeding physical memory limits", "memoryOverhead"),
        ("Python worker exited unexpectedly (crashed)", "memoryOverhead"),
        ("numpy._core._exceptions._ArrayMemoryError: Unable to allocate 9 GiB", "memoryOverhead"),
    ],
)
def test_each_lack_of_memory_names_its_setting(message, advice):
    with pytest.raises(SetupError, match=advice):
        raise explained(PySparkException(message))


def test_a_users_text_is_not_taken_for_a_lack_of_memory():
    error = InputError("outcomes: there is no column 'OutOfMemoryError'")
    assert explained(error) is error
    assert isinstance(explained(MemoryError()), SetupError)


@pytest.mark.slow
def test_a_full_heap_ends_the_command_with_one_line(tmp_path):
    done = run(sys.executable, "-c", FILLS_THE_HEAP, cwd=tmp_path, env=environment(SPARK_DRIVER_MEMORY="512m"))
    assert done.refusal.count("raise spark.driver.memory") == 1 and done.out == ""
