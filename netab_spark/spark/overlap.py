"""Runs steps that need nothing of each other at the same time, so that Spark works on one while it plans another."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from py4j.clientserver import ClientServer

from netab_spark.spark.session import is_connect

MOST_AT_ONCE = 4
Step = Callable[[], Any]


def overlapped(spark: Any, *steps: Step) -> list[Any]:
    """Their results. Once all have ended, the first in this order that failed raises, as if they had taken turns."""
    if not _has_pinned_threads(spark):
        return [step() for step in steps]
    context = spark.sparkContext._jsc.sc()

    def as_in_this_thread(step: Step, properties: Any) -> Any:
        """The properties hold the job group and the scheduler's pool. Spark parses SQL by the active session."""
        context.setLocalProperties(properties)
        spark._jvm.SparkSession.setActiveSession(spark._jsparkSession)
        return step()

    with ThreadPoolExecutor(MOST_AT_ONCE - 1, "netab") as pool:
        others = [pool.submit(as_in_this_thread, step, context.getLocalProperties().clone()) for step in steps[1:]]
        return [steps[0](), *(each.result() for each in others)]


def _has_pinned_threads(spark: Any) -> bool:
    """Whether each thread of Python's has one of the JVM's to itself."""
    return not is_connect(spark) and isinstance(spark.sparkContext._gateway, ClientServer)
