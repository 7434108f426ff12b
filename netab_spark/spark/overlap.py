"""Runs steps that need nothing of each other at the same time, so that Spark works on one while it plans another."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from pyspark import inheritable_thread_target
from pyspark.sql import SparkSession

from netab_spark.spark.session import is_connect

MOST_AT_ONCE = 4
Step = Callable[[], Any]


def overlapped(spark: SparkSession, *steps: Step) -> list[Any]:
    """Their results. Once all have ended, the first in this order that failed raises, as if they had taken turns."""
    if is_connect(spark):
        # Its threads share one client, and what a server allows of that differs.
        return [step() for step in steps]
    with ThreadPoolExecutor(MOST_AT_ONCE - 1, "netab") as pool:
        others = [pool.submit(_as_in_this_thread(spark, step)) for step in steps[1:]]
        return [steps[0](), *(each.result() for each in others)]


def _as_in_this_thread(spark: Any, step: Step) -> Step:
    """Each thread has its own job group, scheduler pool and active session. Spark parses SQL by the last."""

    def in_session() -> Any:
        spark._jvm.SparkSession.setActiveSession(spark._jsparkSession)
        return step()

    return inheritable_thread_target(spark)(in_session)
