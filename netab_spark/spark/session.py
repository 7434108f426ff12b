"""The Spark session. A caller's session, `spark-submit` and `spark-defaults.conf` all win over our defaults."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from pathlib import Path
from typing import Any

from pyspark.errors import PySparkRuntimeError
from pyspark.sql import SparkSession

from netab_spark.config.model import Config
from netab_spark.errors import SetupError
from netab_spark.spark.java import check_java
from netab_spark.spark.launch import launch_settings
from netab_spark.spark.memory import EXIT_WHEN_FULL

# On tiny tables, compiling and planning cost more than the work itself.
SMALL_BYTES, GZIP_RATIO = 2**20, 4
# The second option picks the serial collector, and unlike UseSerialGC it yields to one that the user names.
SMALL_JVM = ["-XX:TieredStopAtLevel=1", "-XX:+NeverActAsServerClassMachine"]
# With no code generated, the only classes to verify are those of the installed jars.
SMALL_JVM += ["-XX:+UnlockDiagnosticVMOptions", "-XX:-BytecodeVerificationRemote"]
# Or full collections hold up the start, as the heap and the classes outgrow their first room.
ROOMY_JVM = ["-XX:InitialRAMPercentage=8", "-XX:MetaspaceSize=256m"]
# Left alone, the optimizing compiler spends a third of a run on Spark's planner. These keep it for the loops over rows.
LARGE_JVM = [
    *("-XX:Tier4InvocationThreshold=100000", "-XX:Tier4MinInvocationThreshold=12000"),
    *("-XX:Tier4CompileThreshold=200000", "-XX:Tier4BackEdgeThreshold=200000"),
]
LONGEST_SOCKET_FOLDER = 60
SMALL_CONF = {
    "spark.buffer.pageSize": "1m",
    "spark.sql.adaptive.enabled": "false",
    "spark.sql.autoBroadcastJoinThreshold": "-1",
    "spark.sql.codegen.factoryMode": "NO_CODEGEN",
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.shuffle.partitions": "1",
}


def under_spark_submit() -> bool:
    return "PYSPARK_GATEWAY_PORT" in os.environ


def is_connect(spark: SparkSession) -> bool:
    return any(kind.__module__.startswith("pyspark.sql.connect.") for kind in type(spark).__mro__)


def is_one_process(spark: SparkSession) -> bool:
    """Whether the tasks run in the driver, and that beside this Python."""
    return not is_connect(spark) and re.fullmatch(r"local(\[.*\])?", str(spark.sparkContext.master)) is not None


def get_session(
    *configs: Config, one_job: bool = False, meanwhile: Callable[[], object] = lambda: None
) -> SparkSession:
    """The active session, or a new one that suits these experiments.

    `one_job` says that the session will serve nothing else, so that it may be tuned to their size.
    `meanwhile` is called while a new one starts.
    """
    active = SparkSession.getActiveSession()
    if active is not None:
        return active
    if "SPARK_REMOTE" in os.environ:
        return SparkSession.builder.getOrCreate()
    from pyspark import SparkConf, SparkContext

    if SparkContext._active_spark_context is not None:
        # The active session is per thread. This finds the one that another thread made, and changes nothing in it.
        return SparkSession.builder.getOrCreate()
    embedded = not under_spark_submit()
    small = embedded and one_job and all(map(_is_small, configs))
    if embedded:
        check_java()
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        os.environ.setdefault("SPARK_DRIVER_MEMORY", "3g")
        options = [
            *jvm_options(small=small),
            *EXIT_WHEN_FULL * one_job,
            *_quiet_log(),
            os.environ.get("SPARK_SUBMIT_OPTS", ""),
        ]
        os.environ["SPARK_SUBMIT_OPTS"] = " ".join(options)
    # Starts the JVM alone, so that SparkConf shows what the user has set.
    packages = launch_settings(configs) if embedded else {}
    try:
        with ThreadPoolExecutor(1) as pool:
            # Starting the JVM imports nothing, so another thread may.
            waiting = pool.submit(meanwhile)
            SparkContext._ensure_initialized(conf=SparkConf().setAll(list(packages.items())))
            waiting.result()
    except PySparkRuntimeError:
        if "spark.jars.packages" not in packages:
            raise SetupError(
                "Spark did not start, and Java has said why above. Check the options in SPARK_SUBMIT_OPTS, "
                "PYSPARK_SUBMIT_ARGS, JAVA_TOOL_OPTIONS and spark-defaults.conf"
            ) from None
        raise SetupError(
            f"Spark did not start; could it fetch {packages['spark.jars.packages']}? Set spark.jars.ivySettings "
            "for a mirror, or put those in Maven's local repository"
        ) from None
    conf = SparkConf()
    defaults = {"spark.app.name": "netab", "spark.python.sql.dataFrameDebugging.enabled": "false"}
    if any(config.uses_catalog for config in configs):
        defaults["spark.sql.catalogImplementation"] = "hive"
    if str(conf.get("spark.master", "local")).startswith("local"):
        defaults |= {
            "spark.ui.enabled": "false",
            # Even without a UI, Spark would keep the plans of a thousand queries.
            "spark.sql.ui.retainedExecutions": "20",
            "spark.driver.host": "127.0.0.1",
            "spark.driver.bindAddress": "127.0.0.1",
            "spark.driver.maxResultSize": "2g",
            "spark.sql.shuffle.partitions": str(max(4 * (os.cpu_count() or 1), 16)),
        }
        defaults |= SMALL_CONF if small else {}
        defaults |= _unix_sockets(SparkContext._jvm)
    if embedded:
        conf.set("spark.ui.showConsoleProgress", str(sys.stderr.isatty()).lower())
    for key, value in defaults.items():
        conf.setIfMissing(key, value)
    return SparkSession.builder.config(conf=conf).getOrCreate()


def _unix_sockets(jvm: Any) -> dict[str, str]:
    """Over TCP, the JVM and a Python worker that both have much to send can stall for good. This needs Spark 4.1."""
    folder = str(jvm.System.getProperty("java.io.tmpdir"))
    is_possible = sys.platform == "linux" and len(folder) <= LONGEST_SOCKET_FOLDER
    return {"spark.python.unix.domain.socket.enabled": "true"} if is_possible else {}


def jvm_options(*, small: bool = False) -> list[str]:
    """Where Linux has no huge pages to give, asking for them would put a warning on standard output."""
    if small:
        return [*SMALL_JVM, *ROOMY_JVM]
    huge_pages = Path("/sys/kernel/mm/transparent_hugepage/enabled")
    on_request = os.access(huge_pages, os.R_OK) and "[madvise]" in huge_pages.read_text()
    return [*LARGE_JVM, *ROOMY_JVM, *["-XX:+UseTransparentHugePages"] * on_request]


def _is_small(config: Config) -> bool:
    size = 0
    for spec in config.tables.given.values():
        if not (spec.path or "").startswith(("file://", "/")):
            return False
        path = Path(spec.place)
        for file in chain([path], path.rglob("*")):
            size += file.stat().st_size * (GZIP_RATIO if file.suffix == ".gz" else 1) if file.is_file() else 0
            if size > SMALL_BYTES:
                return False
    return size > 0


def _quiet_log() -> list[str]:
    """Spark's errors reach the user as exceptions, so its log is off unless the user has a Spark config."""
    settings = Path(__file__).with_name("log4j2.properties")
    if "SPARK_CONF_DIR" in os.environ or "SPARK_HOME" in os.environ or not settings.is_file():
        return []
    return [f"-Dlog4j2.configurationFile={settings.as_uri()}"]
