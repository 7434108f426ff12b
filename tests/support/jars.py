"""The jars that the tests use. Run as a module, it lists those that Maven has yet to fetch."""

import os

import pyspark

from netab_spark.clustering.jar import artifacts, build_of
from netab_spark.extras import has_extra
from netab_spark.spark.packages import coordinates, in_local_maven

SPARK = ".".join(pyspark.__version__.split(".")[:2])
SCALA = "2.12" if SPARK == "3.5" else "2.13"
GRAPHFRAMES = artifacts(build_of(SPARK, SCALA)) if has_extra("graphframes") else []
OLD_RELEASE = "0.11.0"
"""The GraphFrames release that the PySpark 3.5 test installs."""
OLD_GRAPHFRAMES = [f"io.graphframes:{name}-spark3_2.12:{OLD_RELEASE}" for name in ("graphframes", "graphframes-graphx")]
(ICEBERG,) = coordinates("iceberg")
OLD_DELTA = ["io.delta:delta-spark_2.12:3.1.0", "io.delta:delta-storage:3.1.0"]
"""The oldest that netab claims."""
DELTA, S3 = OLD_DELTA if SPARK == "3.5" else coordinates("delta"), coordinates("s3")
SQLITE = "org.xerial:sqlite-jdbc:3.46.1.3"
"""For an Iceberg catalog whose namespaces have no location."""
IN_SESSION = [ICEBERG, *DELTA, *S3, SQLITE]


def present(*wanted):
    return all(in_local_maven(each).is_file() for each in wanted)


def class_path(*wanted):
    return os.pathsep.join(str(in_local_maven(each)) for each in wanted if present(each))


if __name__ == "__main__":
    print(*(each for each in (*GRAPHFRAMES, *OLD_GRAPHFRAMES, *OLD_DELTA, *IN_SESSION) if not present(each)))
