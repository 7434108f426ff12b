"""Timing of whole processes, and of steps in this one."""

from __future__ import annotations

import datetime as dt
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.verify import verify
from netab_spark.config.load import find_configs, load_config
from netab_spark.dates import days_between
from netab_spark.spark.session import get_session


@dataclass(frozen=True)
class Cost:
    seconds: float
    peak_mb: float
    """The peak resident memory of the Python process plus that of its JVM; 0 without Linux's /proc."""
    python_mb: float

    def row(self, floor: float) -> dict[str, float]:
        memory = {"peak_mb": round(self.peak_mb), "python_mb": round(self.python_mb)}
        return {"seconds": round(self.seconds, 1), "ratio": round(self.seconds / floor, 2), **memory}


def process(*arguments: object, **environment: str) -> Cost:
    peaks: dict[int, float] = {}
    with tempfile.TemporaryFile("w+") as log:
        start = time.monotonic()
        command = [sys.executable, *map(str, arguments)]
        # The Spark that generates the tables has left its own JVM's options in this process's environment.
        own = os.environ | {"SPARK_SUBMIT_OPTS": ""} | environment
        child = subprocess.Popen(command, stdout=log, stderr=log, env=own)
        while child.poll() is None:
            with suppress(OSError, TypeError):
                for pid in [
                    child.pid,
                    *map(int, Path(f"/proc/{child.pid}/task/{child.pid}/children").read_text().split()),
                ]:
                    peaks[pid] = int(
                        re.findall(r"VmHWM:\s+(\d+)|$", Path(f"/proc/{pid}/status").read_text())[0] or 0
                    ) / 1024 or peaks.get(pid, 0)
            time.sleep(0.05)
        seconds = time.monotonic() - start
        if child.returncode:
            log.seek(0)
            raise RuntimeError(log.read()[-3000:])
    return Cost(seconds, sum(peaks.values()), peaks.get(child.pid, 0))


def scorecard(config: Path, date: str, first: str | None = None, **environment: str) -> Cost:
    """Of one date, or of all from the `first`. Raises unless what it published is right."""
    options = "--from", first or date, "--to", date, "--format", "json"
    cost = process("-m", "netab_spark", "scorecard", config, *options, **environment)
    configs = sorted(map(load_config, find_configs([str(config)])), key=lambda each: each.start_date)
    for each, day in product(configs, days_between(dt.date.fromisoformat(first or date), dt.date.fromisoformat(date))):
        verify(each, day)
    return cost


def baseline(name: str, *arguments: object, **environment: str) -> Cost:
    return process(Path(__file__).with_name("baselines.py"), name, *arguments, **environment)


def step(action: Callable[[], object]) -> float:
    start = time.monotonic()
    action()
    return time.monotonic() - start


def shuffled_bytes(action: Callable[[], object]) -> int:
    context: Any = get_session().sparkContext._jsc.sc()

    def written() -> int:
        context.listenerBus().waitUntilEmpty()
        time.sleep(1)
        return int(context.statusStore().executorList(True).head().totalShuffleWrite())

    before = written()
    action()
    return written() - before


def ratios(cases: Mapping[str, Callable[[], float]], repeats: int) -> Iterator[dict[str, Any]]:
    """The cases take turns, so that a noisy minute hits them alike. The first is the baseline."""
    runs = [[case() for case in cases.values()] for _ in range(repeats)]
    by_case = dict(zip(cases, zip(*runs, strict=True), strict=True))
    floor = median(next(iter(by_case.values())))
    for name, seconds in by_case.items():
        yield {
            "case": name,
            "seconds": round(median(seconds), 1),
            "ratio": round(median(seconds) / floor, 2),
            "runs": [round(s, 1) for s in seconds],
        }
