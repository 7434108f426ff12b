"""Running out of memory ends a command at once, with a message that says what to raise."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from subprocess import TimeoutExpired
from typing import Any

from py4j.protocol import Py4JNetworkError
from pyspark import SparkContext

from netab_spark.errors import SetupError

EXIT_WHEN_FULL = ["-XX:+ExitOnOutOfMemoryError", "-XX:+DisplayVMOutputToStderr"]
"""Or a thread of Spark's that runs out would die alone, and its job would wait for ever."""
JVM_STATUSES = (3, 52, -9)
"""With that option; from Spark's own handler; and when the system kills it."""
HEAP = "raise spark.driver.memory (SPARK_DRIVER_MEMORY for `netab`), or on a cluster spark.executor.memory"
SIGNS = {
    r"bigger than spark\.driver\.maxResultSize": "a result is too large: raise spark.driver.maxResultSize",
    r"OutOfMemoryError|OutOfMemoryException|exit(ed with)? code 52": f"Spark ran out of memory: {HEAP}",
    r"MemoryError|OOMKilled|exceeding (physical )?memory limits": (
        "an executor's Python ran out of memory: raise spark.executor.memoryOverhead"
    ),
}


def exit_when_full(jvm: Any) -> None:
    """What `EXIT_WHEN_FULL` does, for a JVM that is running already. Other errors of a thread are only logged."""
    jvm.Thread.setDefaultUncaughtExceptionHandler(jvm.org.apache.spark.util.SparkUncaughtExceptionHandler(False))


def explained(error: Exception) -> Exception:
    """A SetupError if a lack of memory lies behind this error; else the error itself."""
    chain = list(_causes(error))
    if any(isinstance(each, MemoryError) for each in chain):
        return SetupError("the driver's Python ran out of memory: give its machine or container more")
    if jvm_has_run_out(error):
        return SetupError(f"Spark ran out of memory: {HEAP}")
    text = " ".join(str(each) for each in chain if type(each).__module__.startswith(("py4j", "pyspark")))
    return next((SetupError(advice) for sign, advice in SIGNS.items() if re.search(sign, text)), error)


def jvm_has_run_out(error: Exception) -> bool:
    """Of the JVM that this Python started. It closes its sockets a moment before it has ended."""
    process = getattr(SparkContext._gateway, "proc", None)
    if process and any(isinstance(each, Py4JNetworkError | ConnectionError) for each in _causes(error)):
        with suppress(TimeoutExpired):
            return process.wait(timeout=5) in JVM_STATUSES
    return False


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = None if error.__suppress_context__ and not error.__cause__ else error.__cause__ or error.__context__
