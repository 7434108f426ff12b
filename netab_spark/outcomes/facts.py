"""One fact table's part of an experiment's totals, and its contract."""

from __future__ import annotations

import datetime as dt
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from netab_spark.dates import days_between
from netab_spark.inference.terms import Term
from netab_spark.outcomes.fact_rows import REVISION, OutcomeRows
from netab_spark.outcomes.known_days import KnownDays
from netab_spark.outcomes.own_clock import row_counts
from netab_spark.outcomes.presence import packing
from netab_spark.outcomes.volume import DayCounts
from netab_spark.units.lookup import LookupTable
from netab_spark.validation.contracts import Health, enforce


@dataclass(frozen=True)
class RunningTotals:
    """One experiment's, through one date."""

    rows: OutcomeRows
    date: dt.date
    known: KnownDays
    terms: Mapping[str, Term]
    """For each of `SharedRows.totals`, and each tally."""
    lookups: Sequence[LookupTable]
    """Those that the terms read."""
    by_id: Mapping[str, tuple[LookupTable, str]]
    """The table and the column of each total that Spark can read as it is."""

    @property
    def counted_days(self) -> range:
        """The days in the tallies, from the first that was read."""
        return self.known.shared.tallied(self.rows, self.date)

    @property
    def counted_dates(self) -> list[dt.date]:
        return [self.known.shared.first + dt.timedelta(day) for day in self.counted_days]

    @property
    def counts(self) -> list[str]:
        """The names of the counts and the tallies."""
        return [*row_counts(self.rows), *packing(self.counted_days)]

    @cached_property
    def days(self) -> dict[dt.date, DayCounts]:
        """Those that have rows."""
        return self.known.statistics.days_of(self.rows, self.known.by_date, self.date)


Summed = dict[tuple[OutcomeRows, dt.date], RunningTotals]


@dataclass(frozen=True)
class Facts:
    rows: OutcomeRows
    date: dt.date
    summed: Summed
    """This date's, and those that were summed with them."""

    @property
    def sums(self) -> RunningTotals:
        return self.summed[self.rows, self.date]

    def through(self, date: dt.date) -> Facts | None:
        return Facts(self.rows, date, self.summed) if (self.rows, date) in self.summed else None

    def counts(self, series: int, date: dt.date) -> bool:
        """Whether rows of this date may be in a series."""
        return self.rows.counts(series, date, self.date)

    @property
    def without_pre(self) -> list[str]:
        """The checked series that have no value in the rows before the start, if there are such rows."""
        before = [day for date, day in self.sums.days.items() if date < self.rows.config.start_date]
        names = enumerate(self.rows.checked_series.values())
        return [name for at, name in names if before and not any(day.active[at] for day in before)]

    @property
    def active_rows(self) -> dict[int, float]:
        """By checked series, over the days that it counts."""
        return {
            index: sum(day.active[at] for date, day in self.sums.days.items() if self.counts(index, date))
            for at, index in enumerate(self.rows.checked_series)
        }

    def hashes(self, last: dt.date) -> list[tuple[int, dt.date, int]]:
        """Of each day's rows, and not of metadata. What was made from the sums of another revision is not trusted."""
        return [(REVISION, date, day.content) for date, day in self.sums.days.items() if date <= last]

    def check(self, matched_rows: int, not_finite: Collection[int]) -> list[Health]:
        """Judge the table by its contract. `not_finite` lists the series, of any table, whose sum is NaN."""
        rows, config, days = self.rows, self.rows.config, self.sums.days
        scored_rows = sum(day.rows for date, day in days.items() if date >= rows.first_scored)
        may_be_empty, broken = rows.allows("allow_empty_days"), [i for i in not_finite if i in rows.series]
        empty = [day for day in days_between(rows.first, self.date) if day not in days and not may_be_empty]
        during = [day for day in empty if day >= rows.first_scored and day not in config.accepted_days(rows.name)]
        found = {
            "not_numbers": len(broken),
            "null_dates": self.sums.known.null_dates,
            "allowed_empty_days" if config.allow_empty_days else "empty_days": len(during),
            "unknown_rows": scored_rows - matched_rows,
            "blank_cells": sum(day.blank_cells for day in days.values()),
        }
        if scored_rows or not may_be_empty:
            found["matched_rows"] = matched_rows
        if rows.pre_days:
            found["empty_pre_days"] = sum(day < config.start_date for day in empty)
        explain = dict.fromkeys(("empty_days", "allowed_empty_days"), lambda: ", ".join(map(str, during[:10])))
        explain["not_numbers"] = lambda: rows.outcomes.explain_not_numbers(
            *rows.series[broken[0]], rows.first, self.date
        )
        return enforce(rows.name, found, explain)
