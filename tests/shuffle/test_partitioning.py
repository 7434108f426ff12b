import pytest
from pyspark.sql import functions as F

from netab_spark.spark.partitioning import in_tasks, keys_of_tasks
from netab_spark.units.row_order import MOST_GROUPS


def test_every_task_has_a_key():
    assert all(len(keys_of_tasks(tasks)) == tasks for tasks in range(1, MOST_GROUPS + 1))


@pytest.mark.parametrize("tasks", [7, MOST_GROUPS])
def test_sparks_hash_sends_each_key_to_its_task(spark, tasks):
    keys = ", ".join(map(str, keys_of_tasks(tasks)))
    assert spark.sql(f"SELECT transform(array({keys}), k -> pmod(hash(k), {tasks}))").first()[0] == list(range(tasks))


def test_a_row_goes_to_the_task_that_it_names(spark):
    rows = in_tasks(spark.range(-3, 9), "id", 3).select("id", F.spark_partition_id()).collect()
    assert sorted(map(tuple, rows)) == [(number, number % 3) for number in range(-3, 9)]
