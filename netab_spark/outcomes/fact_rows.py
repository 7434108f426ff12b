"""The rows of one fact table that one experiment sums: its series, in its window."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

from netab_spark.config.metrics import Series
from netab_spark.config.model import Config
from netab_spark.config.windows import WHOLE, Window
from netab_spark.fingerprint import Fingerprint, Unsure, digest
from netab_spark.io.sources.find import Tables
from netab_spark.outcomes.fact_table import OutcomeTable, ValueColumn
from netab_spark.units.starts import Starts

REVISION = 8
"""Raise this when the sums' columns or the reading of cells change, so that stored ones are summed again."""


def first_day(config: Config, first_scored: dt.date) -> dt.date:
    return config.start_date - dt.timedelta(config.network.pre_days) if config.network.pre_days else first_scored


def series_of(config: Config, table: str) -> dict[int, tuple[str, Series]]:
    """By their places among all series."""
    return {index: pair for index, pair in enumerate(config.series.items()) if pair[1].table == table}


class Clocks(NamedTuple):
    """What an experiment's units start at, if not all on the phase's first scored day."""

    triggers: Starts | None = None
    entries: Starts | None = None


ALL_AT_ONCE = Clocks()


@dataclass(frozen=True, eq=False)
class OutcomeRows:
    name: str
    outcomes: OutcomeTable
    config: Config
    first_scored: dt.date
    clocks: Clocks = ALL_AT_ONCE

    @staticmethod
    def read(tables: Tables, name: str, config: Config, first_scored: dt.date, clocks: Clocks) -> OutcomeRows:
        series, since = list(series_of(config, name).values()), first_day(config, first_scored)
        outcomes = OutcomeTable(tables[name], series, config.timezone, since, config.start_date)
        return OutcomeRows(name, outcomes, config, first_scored, clocks)

    @property
    def pre_days(self) -> int:
        return self.config.network.pre_days

    @property
    def first(self) -> dt.date:
        return first_day(self.config, self.first_scored)

    @cached_property
    def series(self) -> dict[int, tuple[str, Series]]:
        return series_of(self.config, self.name)

    @cached_property
    def cells(self) -> dict[int, ValueColumn]:
        return {index: self.outcomes.cell_of(part) for index, (_, part) in self.series.items()}

    @cached_property
    def checked_series(self) -> dict[int, str]:
        return {index: name for index, name in self.config.checked_series.items() if index in self.series}

    def starts_of(self, series: int) -> list[Starts]:
        """A row counts only after all of these. The last is the one that a window counts from."""
        return list(filter(None, [self.clocks.entries, self.clocks.triggers if self.series[series][1].since else None]))

    @cached_property
    def starts(self) -> dict[str, Starts]:
        """Of all its series, by name."""
        return {each.name: each for index in self.series for each in self.starts_of(index)}

    def is_timed(self, series: int) -> bool:
        """Whether its rows and a start are compared by their times, and not only by their days."""
        return any(each.has_times for each in self.starts_of(series)) and self.outcomes.instants is not None

    def own_window(self, series: int) -> Window | None:
        return self.series[series][1].own_window(has_entries=self.clocks.entries is not None)

    def periods(self, series: int, date: dt.date) -> dict[str, range]:
        days = (date - self.first_scored).days + 1
        return self.series[series][1].periods(days, has_entries=self.clocks.entries is not None)

    def allows(self, key: Literal["allow_empty_days", "allow_uneven_arms"]) -> bool:
        """By the table's own key in the config, which holds for a DataFrame in its place too."""
        return bool(getattr(self.config.tables.given.get(self.name), key, None))

    def counts(self, series: int, date: dt.date, scored: dt.date) -> bool:
        """Whether rows of this date may be in a series, as of the `scored` date."""
        day, own = (date - self.first_scored).days, self.own_window(series)
        return day in self.periods(series, scored)[WHOLE] and (own is None or day >= own.first - 1)

    @cached_property
    def definition(self) -> str:
        """Of the states, which come before any limit."""
        series = [part.model_dump(exclude={"cap", "floor"}) for _, part in self.series.values()]
        window = self.config.timezone, self.first, self.pre_days, self.first_scored
        return digest(REVISION, series, window, list(self.starts), self.clocks.entries is None)

    @cached_property
    def doubts(self) -> list[Unsure | None]:
        """Whether each piece of its SQL may give another answer on the same rows."""
        pieces = (sql for _, part in self.series.values() for sql in (part.expression, part.where))
        return list(map(self.outcomes.doubt_about, pieces))

    def fitting_date(self, date: dt.date) -> dt.date:
        """The last whose outcomes the baselines of this date are fitted to. Those who enter later have none before."""
        if self.clocks.entries:
            return date
        return self.first_scored + dt.timedelta(self.config.fitting_day((date - self.first_scored).days + 1) - 1)

    def fingerprint(self, last: dt.date) -> Fingerprint:
        """Of the rows through a date."""
        return self.outcomes.fingerprint(self.first, last)
