"""The rows of one fact table that some experiments read together, and the totals that each wants of them.

Days are numbered from the first that any of them reads, which is 0.
"""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.config.windows import WHOLE
from netab_spark.dates import Span, spans_of
from netab_spark.fingerprint import Fingerprint, Unsure, combined, digest
from netab_spark.outcomes.fact_rows import OutcomeRows
from netab_spark.outcomes.fact_table import OutcomeTable
from netab_spark.outcomes.kinds import KINDS, MetricKind, kind_of
from netab_spark.outcomes.own_clock import counted, row_counts, with_start
from netab_spark.outcomes.presence import recent_days
from netab_spark.units.starts import Starts


class Total(NamedTuple):
    """What a unit's rows of some days come to."""

    kind: MetricKind
    value: str
    """SQL, which is null for a row that does not count."""
    days: range
    anchor: int
    """The first day that it can ever have, on any date."""
    series: int | None = None
    """None for a count of rows."""
    prefix: str = WHOLE

    @property
    def of_row(self) -> str:
        """SQL for what a row adds, if its kind adds up."""
        return self.kind.states(self.value, self.days)[0].of_row


@dataclass(frozen=True, eq=False)
class SharedRows:
    members: Sequence[OutcomeRows]
    last: dt.date

    @property
    def outcomes(self) -> OutcomeTable:
        return self.members[0].outcomes

    @cached_property
    def first(self) -> dt.date:
        return min(rows.first for rows in self.members)

    def day(self, date: dt.date) -> int:
        return (date - self.first).days

    def spans(self, days: Sequence[int]) -> list[Span]:
        return spans_of(self.first + dt.timedelta(day) for day in set(days))

    @cached_property
    def _starts(self) -> dict[str, Starts]:
        return {name: each for rows in self.members for name, each in rows.starts.items()}

    def values(self, spans: Sequence[Span]) -> DataFrame:
        """As `OutcomeTable.values`, with the columns of `with_start`."""
        cells = {rows.cells[index]: name for rows in self.members for index, (name, _) in rows.series.items()}
        instants = self.outcomes.instants if self._starts else None
        time = F.lit(None).cast("long") if instants is None else instants
        found = self.outcomes.values(cells, self.first, spans, time.alias("time"))
        for starts in self._starts.values():
            found = with_start(found, starts, self.first, self.last)
        return found

    def totals(self, rows: OutcomeRows, date: dt.date) -> dict[str, Total]:
        """By name: the counts `rows…`, and each prefix of each series, such as `y<i>`."""
        scored, first = self.day(rows.first_scored), self.day(rows.first)
        so_far = range(scored, self.day(date) + 1)
        totals = {name: Total(KINDS["sum"], value, so_far, scored) for name, value in row_counts(rows).items()}
        for index, (_, part) in rows.series.items():
            kind, value = kind_of(part), counted(rows, index, scored)
            anchor = scored + (part.days.first - 1 if part.days and not rows.own_window(index) else 0)
            for prefix, days in rows.periods(index, date).items():
                in_table = range(scored + days.start, scored + days.stop)
                totals[f"{prefix}{index}"] = Total(kind, value, in_table, anchor, index, prefix)
            if rows.pre_days:
                before = range(first, first + rows.pre_days)
                totals[f"pre{index}"] = Total(kind, rows.cells[index].value, before, first, index, "pre")
        return totals

    def tallied(self, rows: OutcomeRows, date: dt.date) -> range:
        """The days on which each unit's rows are counted one by one."""
        return recent_days(self.day(rows.first_scored), self.day(date))

    @cached_property
    def definition(self) -> str:
        return digest(sorted({rows.definition for rows in self.members}))

    def fingerprint(self, last: dt.date) -> Fingerprint:
        """Of the rows through a date, from metadata."""
        if not self.outcomes.keeps_days_apart:
            return Unsure("the table does not keep its days apart")
        doubts = [doubt for rows in self.members for doubt in rows.doubts if doubt is not None]
        starts = (self._starts[name].fingerprint(last) for name in sorted(self._starts))
        return doubts[0] if doubts else combined(self.definition, self.outcomes.fingerprint(self.first, last), *starts)
