"""The rows of outcomes that one experiment sums: its series, in its window."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass
from functools import cached_property

from pyspark.sql import DataFrame

from netab_spark.config.metrics import Series
from netab_spark.config.model import Config
from netab_spark.inference.baseline import fitting_day
from netab_spark.outcomes.cells import OutcomeTable
from netab_spark.tables.fingerprint import Fingerprint, Unsure, digest
from netab_spark.tables.sources.base import Source

COUNTS = ("rows", "blank_cells", "null_dates")
REVISION = 4
"""Raise this when the sums' columns or the reading of cells change, so that stored ones are summed again."""


def first_day(config: Config, pre_days: int, first_scored: dt.date) -> dt.date:
    return config.start_date - dt.timedelta(pre_days) if pre_days else first_scored


@dataclass(frozen=True, eq=False)
class OutcomeRows:
    outcomes: OutcomeTable
    config: Config
    pre_days: int
    first_scored: dt.date

    @staticmethod
    def read(source: Source, config: Config, pre_days: int, first_scored: dt.date) -> OutcomeRows:
        since = first_day(config, pre_days, first_scored)
        outcomes = OutcomeTable(source, list(config.series.items()), config.timezone, since, config.start_date)
        return OutcomeRows(outcomes, config, pre_days, first_scored)

    @property
    def first(self) -> dt.date:
        return first_day(self.config, self.pre_days, self.first_scored)

    @property
    def prefixes(self) -> tuple[str, ...]:
        """Those of each series' sums."""
        return ("y", "pre") if self.pre_days else ("y",)

    @cached_property
    def series(self) -> list[tuple[str, Series]]:
        return list(self.config.series.items())

    @cached_property
    def definition(self) -> str:
        """Of the sums, which come before any cap."""
        series = [part.model_dump(exclude={"cap"}) for _, part in self.series]
        return digest(REVISION, series, self.config.timezone, self.first, self.pre_days, self.first_scored)

    @cached_property
    def doubts(self) -> list[Unsure | None]:
        """Whether each piece of its SQL may give another answer on the same rows."""
        return [self.outcomes.doubt_about(sql) for _, part in self.series for sql in (part.expression, part.where)]

    def fitting_date(self, date: dt.date) -> dt.date:
        """The last whose outcomes the baselines of this date are fitted to."""
        return self.first_scored + dt.timedelta(fitting_day((date - self.first_scored).days + 1) - 1)

    def fingerprint(self, last: dt.date) -> Fingerprint:
        """Of the rows through a date."""
        return self.outcomes.fingerprint(self.first, last)

    def values(self, last: dt.date) -> DataFrame:
        return self.outcomes.values(self.series, self.first, self.first, last)
