import threading

import pytest
from pyspark.sql import functions as F

from netab_spark.spark.isolation import own_session
from netab_spark.spark.overlap import overlapped


def test_the_steps_run_at_once_and_answer_in_order(spark):
    all_there = threading.Barrier(3, timeout=30)

    def step(answer):
        return lambda: (all_there.wait(), answer)[1]

    assert overlapped(spark, step("a"), step("b"), step("c")) == ["a", "b", "c"]


def test_the_earlier_step_names_the_fault_even_if_a_later_one_fails_sooner(spark):
    later_failed, ended = threading.Event(), []

    def earlier():
        later_failed.wait(30)
        raise ValueError("clusters")

    def later():
        later_failed.set()
        raise ValueError("outcomes")

    with pytest.raises(ValueError, match="clusters"):
        overlapped(spark, lambda: None, earlier, later, lambda: ended.append(spark.range(3).count()))
    assert ended == [3]


def test_each_step_has_the_callers_job_group_and_parses_sql_as_netab_does(spark):
    context = spark.sparkContext
    spark.conf.set("spark.sql.parser.escapedStringLiterals", "true")
    context.setLocalProperty("spark.jobGroup.id", "nightly")
    try:
        with own_session(spark, "UTC") as session:

            def step():
                length = session.range(1).select(F.expr(r"length('\t')")).first()[0]
                return context.getLocalProperty("spark.jobGroup.id"), length

            assert overlapped(session, step, step) == [("nightly", 1)] * 2
    finally:
        context.setLocalProperty("spark.jobGroup.id", None)
        spark.conf.unset("spark.sql.parser.escapedStringLiterals")
