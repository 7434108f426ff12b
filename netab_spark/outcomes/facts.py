"""One fact table's part of an experiment's totals, and its contract."""

from __future__ import annotations

import datetime as dt
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

from netab_spark.dates import days_between
from netab_spark.graph.side import Side
from netab_spark.outcomes.rows import OutcomeRows
from netab_spark.outcomes.running import Sums
from netab_spark.outcomes.volume import Day, unusual_days
from netab_spark.tables.contracts.rules import Health, enforce


@dataclass(frozen=True)
class Facts:
    rows: OutcomeRows
    date: dt.date
    sums: Sums

    @property
    def side(self) -> Side:
        return Side(f"totals{id(self.sums.table)}", self.sums.table.units, brings_strangers=True)

    @cached_property
    def checked_series(self) -> dict[int, str]:
        return {index: name for index, name in self.rows.config.checked_series.items() if index in self.rows.series}

    @property
    def days(self) -> dict[dt.date, Day]:
        """`active` is that of the `checked_series`."""
        names = self.sums.columns
        return {
            date: Day(
                row[names["rows"]], row[names["checksum"]] == 0, [row[names[f"active{i}"]] for i in self.checked_series]
            )
            for date, row in self.sums.table.days.items()
            if date >= self.rows.first
        }

    def hashes(self, last: dt.date) -> list[tuple[dt.date, int]]:
        """Of each day's rows, and not of metadata."""
        name, days = self.sums.columns["content"], self.sums.table.days
        return [(day, days[day][name]) for day in sorted(days) if self.rows.first <= day <= last]

    def check(self, evidence: Mapping[str, int], matched_rows: int, not_finite: Collection[int]) -> list[Health]:
        """Judge the table by its contract. `not_finite` lists the series, of any table, whose sum is NaN."""
        rows, config, days = self.rows, self.rows.config, self.days
        may_be_empty, broken = rows.outcomes.source.spec.allow_empty_days, [i for i in not_finite if i in rows.series]
        empty = [day for day in days_between(rows.first, self.date) if day not in days and not may_be_empty]
        unusual = list(unusual_days(days, rows.first_scored, list(self.checked_series.values())))
        during = [day for day in empty if day >= rows.first_scored]
        found = {
            "not_numbers": len(broken),
            "null_dates": evidence["null_dates"],
            "allowed_empty_days" if config.allow_empty_days else "empty_days": len(during),
            "refused_unusual_days" if config.refuse_unusual_days else "unusual_days": len(unusual),
            "unknown_rows": evidence["rows"] - matched_rows,
            "blank_cells": evidence["blank_cells"],
        }
        if evidence["rows"] or not may_be_empty:
            found["matched_rows"] = matched_rows
        if rows.pre_days:
            found["empty_pre_days"] = sum(day < config.start_date for day in empty)
        explain = dict.fromkeys(("empty_days", "allowed_empty_days"), lambda: ", ".join(map(str, during[:10])))
        explain |= dict.fromkeys(("unusual_days", "refused_unusual_days"), lambda: "; ".join(unusual[-10:]))
        explain["not_numbers"] = lambda: rows.outcomes.explain_not_numbers(
            *rows.series[broken[0]], rows.first, self.date
        )
        return enforce(rows.name, found, explain)
