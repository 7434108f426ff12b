"""Running out of memory ends a command at once, with a message that says what to raise."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator
from contextlib import suppress
from socketserver import BaseServer
from subprocess import TimeoutExpired
from typing import Any

from py4j.protocol import Py4JNetworkError
from pyspark import SparkContext

from netab_spark.errors import SetupError

EXIT_WHEN_FULL = ["-XX:+ExitOnOutOfMemoryError", "-XX:+DisplayVMOutputToStderr"]
"""Or a thread of Spark's that runs out would die alone, and its job would wait for ever."""
HEAP = "Spark ran out of memory: raise spark.driver.memory (SPARK_DRIVER_MEMORY for `netab`), or spark.executor.memory"
KILLED = "Spark was killed, probably for lack of memory: give its machine or container more, or lower its heap"
BY_STATUS = {3: HEAP, 52: HEAP, -9: KILLED}
"""The JVM ends with 3 under that option, and with 52 from Spark's own handler."""
SIGNS = {
    r"bigger than spark\.driver\.maxResultSize": "a result is too large: raise spark.driver.maxResultSize",
    r"OutOfMemoryError|OutOfMemoryException|exit(ed with)? code 52": HEAP,
    r"MemoryError|OOMKilled|exceeding (physical )?memory limits": (
        "an executor's Python ran out of memory: raise spark.executor.memoryOverhead"
    ),
    r"Python worker exited unexpectedly \(crashed\)|[Ee]xit code (is )?137": (
        "an executor or its Python was killed, probably for lack of memory: raise spark.executor.memoryOverhead, "
        "or on one machine run fewer cores"
    ),
}


def exit_when_full(jvm: Any) -> None:
    """What `EXIT_WHEN_FULL` does, for a JVM that is running already. Other errors of a thread are only logged."""
    jvm.Thread.setDefaultUncaughtExceptionHandler(jvm.org.apache.spark.util.SparkUncaughtExceptionHandler(False))


def hide_lost_connections() -> None:
    """For a process of netab's own. Py4J and PySpark's server of accumulators each print a stack trace when they find
    the JVM gone, although the command's own call then fails too."""
    logging.getLogger().addFilter(lambda record: "py4j" not in record.pathname)
    logging.getLogger("py4j").setLevel(logging.CRITICAL)
    # Py4J's first record gives the root logger a handler, which would say each of netab's messages again.
    logging.getLogger("netab_spark").propagate = False
    BaseServer.handle_error = lambda *_: None  # type: ignore[method-assign]


def explained(error: Exception) -> Exception:
    """A SetupError if a lack of memory lies behind this error; else the error itself."""
    chain = list(_causes(error))
    if any(isinstance(each, MemoryError) for each in chain):
        return SetupError("the driver's Python ran out of memory: give its machine or container more")
    if advice := why_jvm_ended(error):
        return SetupError(advice)
    text = " ".join(str(each) for each in chain if type(each).__module__.startswith(("py4j", "pyspark")))
    return next((SetupError(advice) for sign, advice in SIGNS.items() if re.search(sign, text)), error)


def why_jvm_ended(error: Exception) -> str | None:
    """If this Python started it, and it lacked memory. It closes its sockets a moment before it has ended."""
    process = getattr(SparkContext._gateway, "proc", None)
    if process and any(isinstance(each, Py4JNetworkError | ConnectionError | EOFError) for each in _causes(error)):
        with suppress(TimeoutExpired):
            return BY_STATUS.get(process.wait(timeout=5))
    return None


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = None if error.__suppress_context__ and not error.__cause__ else error.__cause__ or error.__context__
