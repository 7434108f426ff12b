"""A unit's own clock starts when it enters the experiment, or when it triggers."""

from __future__ import annotations

import datetime as dt
from typing import Protocol

from pyspark.sql import DataFrame

from netab_spark.fingerprint import Fingerprint
from netab_spark.io.reading.days import EPOCH

MICROS_A_DAY = 86_400 * 10**6


class Starts(Protocol):
    @property
    def name(self) -> str:
        """The same for experiments whose units start alike."""

    @property
    def start(self) -> dt.date:
        """The experiment's."""

    @property
    def has_times(self) -> bool: ...

    def through(self, date: dt.date) -> DataFrame:
        """`unit_id`, with the `day` (0 on the start) and any `instant` of each that has started by this date."""

    def fingerprint(self, last: dt.date) -> Fingerprint:
        """Of the starts through this date, whatever comes later."""


def time_in_days(start: dt.date) -> str:
    """SQL for a row of `through`."""
    return f"coalesce(instant / {MICROS_A_DAY}D - {(start - EPOCH).days}, day)"
