"""Finds the GraphFrames jars that fit the running Spark."""

from __future__ import annotations

import re
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from py4j.protocol import Py4JError
from pyspark.errors import PySparkException

from netab_spark.errors import SetupError, first_line
from netab_spark.extras import require_extra
from netab_spark.spark.packages import in_local_maven
from netab_spark.spark.session import is_connect, under_spark_submit

GROUP = "io.graphframes"


def build_of(spark_version: str, scala_version: str) -> str:
    """Such as `spark4_2.13`."""
    return f"spark{spark_version.split('.')[0]}_{'.'.join(scala_version.split('.')[:2])}"


def artifacts(build: str) -> list[str]:
    """Maven coordinates, at the version of the Python package. The first depends on the second."""
    return [f"{GROUP}:{name}-{build}:{version('graphframes-py')}" for name in ("graphframes", "graphframes-graphx")]


def load_graphframes(spark: Any, jars: Sequence[str] = ()) -> None:
    """Use the session's own jar, else `jars`, else Maven's local repository, else (if embedded) Maven Central."""
    require_extra("graphframes", "distributed clustering")
    if is_connect(spark):
        raise SetupError("distributed clustering does not run under Spark Connect; use spark-submit")
    build = build_of(spark.version, spark._jvm.scala.util.Properties.versionNumberString())
    wanted = artifacts(build)
    advice = f"This Spark needs {wanted[0]}: pass that to `spark-submit --packages`, or its file to `--jar`."
    for jar in jars:
        named = re.search(r"spark\d_\d\.\d+", Path(jar).name)
        if named and named[0] != build:
            raise SetupError(f"--jar: {jar} is built for {named[0]}. {advice}")
        if "://" not in jar and not Path(jar).is_file():
            raise SetupError(f"--jar: {jar} does not exist. {advice}")
    try:
        if not _loaded(spark):
            local = [str(path) for path in map(in_local_maven, wanted) if path.is_file()]
            remote = [] if under_spark_submit() else [f"ivy://{each}?transitive=false" for each in wanted]
            for jar in jars or (local if len(local) == len(wanted) else remote):
                spark._jsparkSession.sessionState().resourceLoader().addJar(
                    jar if "://" in jar else Path(jar).absolute().as_uri()
                )
        if not _loaded(spark):
            raise SetupError(f"there is no GraphFrames jar. {advice}")
        _try_it(spark)
    except (Py4JError, PySparkException) as error:
        raise SetupError(f"GraphFrames did not load ({first_line(error)}). {advice}") from None


def _loaded(spark: Any) -> bool:
    loader = spark._jsparkSession.sharedState().jarClassLoader()
    if loader.getResource("org/graphframes/GraphFramePythonAPI.class") is None:
        return False
    # GraphFrames looks its classes up through the thread, which may predate the jar.
    spark._jvm.Thread.currentThread().setContextClassLoader(loader)
    return True


def _try_it(spark: Any) -> None:
    """A jar for another Spark or Scala loads, and fails only when it is used."""
    from graphframes import GraphFrame

    nodes = spark.range(0)
    GraphFrame(nodes, nodes.selectExpr("id AS src", "id AS dst")).triplets.schema  # noqa: B018
