"""The Java packages for Delta, Iceberg and S3 that fit a Spark, and the errors that show one to be missing."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from pathlib import Path

import pyspark
from pyspark.errors import AnalysisException, ParseException, PySparkException
from pyspark.sql import SparkSession

from netab_spark.errors import SetupError

DELTA_SETTINGS = {
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
}
_AWS_SDKS = {
    "3.3.4": ["com.amazonaws:aws-java-sdk-bundle:1.12.262"],
    "3.4.1": ["software.amazon.awssdk:bundle:2.24.6"],
    "3.4.2": [
        "software.amazon.awssdk:bundle:2.29.52",
        "software.amazon.s3.analyticsaccelerator:analyticsaccelerator-s3:1.2.1",
    ],
}
"""What each release of Hadoop's S3 connector depends on."""
_HADOOPS = {"3.5": "3.3.4", "4.0": "3.4.1", "4.1": "3.4.2"}
_MISSING = {
    "delta": r"(?i:data source):? [`'\"]?delta\b|DELTA_CONFIGURE_SPARK|(ClassNotFound|plugin class)[^\n]*\.delta\.",
    "iceberg": r"(?i:data source):? [`'\"]?iceberg\b|(ClassNotFound|plugin class)[^\n]*org\.apache\.iceberg",
    "s3": r"S3AFileSystem not found|NoClassDefFoundError: (software/amazon|com/amazonaws)",
}


def spark_jars() -> Path:
    return Path(os.environ.get("SPARK_HOME") or Path(pyspark.__file__).parent) / "jars"


def coordinates(package: str, spark_version: str = pyspark.__version__) -> list[str]:
    """Maven coordinates for `delta`, `iceberg` or `s3`. The first depends on the rest."""
    spark = ".".join(spark_version.split(".")[:2])
    scala = "2.12" if spark == "3.5" else "2.13"
    hadoop = _HADOOPS.get(spark, "3.4.2")
    if spark_version == pyspark.__version__:
        scala = _version_of("scala-library", scala)[:4]
        hadoop = _version_of("hadoop-client-api", hadoop)
    if package == "iceberg":
        return [f"org.apache.iceberg:iceberg-spark-runtime-{spark}_{scala}:1.11.0"]
    if package == "s3":
        return [f"org.apache.hadoop:hadoop-aws:{hadoop}", *_AWS_SDKS.get(hadoop, [])]
    if spark == "3.5":
        return [f"io.delta:delta-spark_{scala}:3.3.2", "io.delta:delta-storage:3.3.2"]
    return [
        f"io.delta:delta-spark_{spark}_{scala}:4.4.1",
        "io.delta:delta-storage:4.4.1",
        "io.unitycatalog:unitycatalog-client:0.4.0",
    ]


def _version_of(name: str, otherwise: str) -> str:
    return next((jar.stem.removeprefix(f"{name}-") for jar in spark_jars().glob(f"{name}-[0-9]*.jar")), otherwise)


def in_local_maven(artifact: str) -> Path:
    group, name, release = artifact.split(":")
    return Path.home().joinpath(".m2", "repository", *group.split("."), name, release, f"{name}-{release}.jar")


def missing_package(message: str) -> SetupError | None:
    """The error to raise, if this message of Spark's says that a package is missing."""
    if found := re.search(r'No FileSystem for scheme:? "?(\w+)', message):
        hint = "write s3a:// for Hadoop's connector" if found[1] in ("s3", "s3n") else "add its Hadoop connector"
        return SetupError(f"this Spark cannot open {found[1]}:// paths; {hint}")
    return next((_lacks(package) for package, sign in _MISSING.items() if re.search(sign, message)), None)


def require_delta(spark: SparkSession) -> None:
    """Without Delta's extension, its statements fail as if the table were at fault."""
    with suppress(PySparkException):
        if DELTA_SETTINGS["spark.sql.extensions"] in str(spark.conf.get("spark.sql.extensions", None)):
            return
    # A managed platform has Delta built in.
    try:
        spark.sql("DESCRIBE HISTORY netab_no_such_table LIMIT 1")
    except ParseException:
        raise _lacks("delta") from None
    except AnalysisException:
        pass


def _lacks(package: str) -> SetupError:
    active = SparkSession.getActiveSession()
    options = ["--packages " + ",".join(coordinates(package, active.version if active else pyspark.__version__))]
    options += [f"--conf {key}={value}" for key, value in DELTA_SETTINGS.items() if package == "delta"]
    own = f" When netab starts Spark itself, `format: {package}` in the config is enough." if package != "s3" else ""
    return SetupError(
        f"this Spark session is not set up for {package.title()}. Start it with `{' '.join(options)}`.{own}"
    )
