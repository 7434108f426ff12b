"""The entry point of `netab` and of the `spark-submit` scripts."""

from __future__ import annotations

import gc
import importlib
import io
import logging
import os
import sys
from collections.abc import Sequence
from typing import Any, NoReturn, TextIO

from netab_spark.cli.parser import make_parser
from netab_spark.errors import NetabError

MODULES = {
    "scoring": ("check", "scorecard", "reanalyze", "results", "report"),
    "preparing": ("schema", "init", "cluster", "assign", "train", "demo"),
    "studying": ("simulate", "power", "aa"),
    "designing": ("design",),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    arguments = make_parser().parse_args(argv)
    log = logging.getLogger("netab_spark")
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("netab: %(message)s"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        module = next(name for name, commands in MODULES.items() if arguments.command in commands)
        return getattr(importlib.import_module(f"netab_spark.cli.{module}"), arguments.command)(arguments) or 0
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        from netab_spark.spark.memory import explained

        if not isinstance(known := explained(error), NetabError):
            raise
        log.error("%s", known)
        return 2
    finally:
        log.removeHandler(handler)


def run(command: str | None = None) -> NoReturn:
    """Run as a process: `netab ...`, or one command under `spark-submit`."""
    from pyspark import SparkContext

    from netab_spark.spark.memory import exit_when_full, hide_lost_connections
    from netab_spark.spark.session import under_spark_submit

    hide_lost_connections()
    if under_spark_submit():
        SparkContext._ensure_initialized()
        exit_when_full(SparkContext._jvm)
        sys.stderr = _jvm_stderr(SparkContext._jvm)
    status = main([command, *sys.argv[1:]] if command else None)
    # Python's last search for garbage takes over half a second. Without it, extensions such as torch's report leaks,
    # which `spark-submit` would pour into the JSON.
    if not (under_spark_submit() or "torch" in sys.modules):
        gc.freeze()
    sys.exit(status)


def _jvm_stderr(jvm: Any) -> TextIO:
    """`spark-submit` pours Python's standard error into standard output, where it would spoil JSON."""
    stream = jvm.System.err

    class Forward(io.StringIO):
        def write(self, text: str) -> int:
            stream.print(text)
            return len(text)

    return Forward()
