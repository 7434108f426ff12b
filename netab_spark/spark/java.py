"""Finds the Java that an embedded Spark will use, and says plainly if it will not do."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
from pathlib import Path

from netab_spark.errors import SetupError

HOW_TO_GET_JAVA = "Install one (such as the package openjdk-17-jre-headless), or point JAVA_HOME at one."


def check_java() -> None:
    import pyspark

    # Spark 3.5's Arrow fails on Java 21, and Hadoop 3.4 on Java 24 and later.
    old = pyspark.__version__.startswith("3.")
    supported = range(8, 21) if old else range(17, 24)
    needs = f"netab runs Spark, which needs Java 17{' with PySpark 3.5' if old else ' or 21'}"
    home = os.environ.get("JAVA_HOME")
    java = shutil.which("java", path=str(Path(home, "bin")) if home else None)
    if java is None:
        where = f"JAVA_HOME is {home}, which has no bin/java" if home else "there is no `java` on the PATH"
        raise SetupError(f"{needs}, and {where}. {HOW_TO_GET_JAVA}")
    release = Path(java).resolve().parents[1] / "release"
    # Reading the file saves starting a JVM.
    answer = (
        release.read_text()
        if release.is_file()
        else subprocess.run([java, "-version"], capture_output=True, text=True).stderr
    )
    version = re.search(r'(?:JAVA_VERSION=|version )"(?:1\.)?(\d+)', answer)
    if version is None or int(version[1]) not in supported:
        found = f"is Java {version[1]}" if version else f"says: {answer.strip()[:80]!r}"
        raise SetupError(f"{needs}, and {java} {found}. {HOW_TO_GET_JAVA}")
