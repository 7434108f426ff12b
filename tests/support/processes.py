import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pyspark

from netab_spark.spark.session import SMALL_JVM
from tests.support.lab import Run

SPARK_BIN = Path(pyspark.__file__).parent / "bin"
NETAB = [sys.executable, "-m", "netab_spark"]
UV = [sys.executable, "-m", "uv", "--quiet"]


def environment(python=sys.executable, **more):
    own = {
        "PYSPARK_PYTHON": python,
        "PYSPARK_DRIVER_PYTHON": python,
        "JAVA_TOOL_OPTIONS": " ".join([*SMALL_JVM, os.environ.get("JAVA_TOOL_OPTIONS", "")]),
        "PATH": f"{Path(python).parent}:{os.environ['PATH']}",
    }
    # Without bytecode, a fresh environment would compile pandas, SciPy and PySpark again in each process.
    left_out = ("PYTHONPATH", "SPARK_HOME", "PYTHONDONTWRITEBYTECODE")
    inherited = {key: value for key, value in os.environ.items() if key not in left_out}
    return inherited | {key: str(value) for key, value in (own | more).items()}


def run(*command, cwd, env=None):
    done = subprocess.run(
        list(map(str, command)), cwd=cwd, env=env or environment(), capture_output=True, text=True, timeout=1800
    )
    return Run(done.returncode, done.stdout, done.stderr[-4000:])


@contextlib.contextmanager
def started(*command, log, env=None):
    """A process in the background. It and its children are killed afterwards."""
    with log.open("w") as file:
        process = subprocess.Popen(
            list(map(str, command)),
            cwd=log.parent,
            env=env or environment(),
            stdout=file,
            stderr=file,
            start_new_session=True,
        )
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def wait_for(condition, seconds=240, pause=0.05):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(pause)
    return found


def executors_under(pid):
    """Spark's launch script can leave dead children too, so executors are picked by their class."""

    def is_executor(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return "CoarseGrainedExecutorBackend" in " ".join(process.cmdline())

    return list(filter(is_executor, psutil.Process(pid).children(recursive=True)))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def as_options(settings):
    """For `spark-submit`."""
    return [part for key, value in settings.items() for part in ("--conf", f"{key}={value}")]


def new_environment(folder, *requirements):
    """A fresh virtual environment; returns its Python."""
    subprocess.run([*UV, "venv", "--python", sys.executable, folder], check=True)
    install(folder / "bin/python", *requirements)
    return folder / "bin/python"


def install(python, *arguments):
    subprocess.run([*UV, "pip", "install", "--python", python, *arguments], check=True)
