"""A few numbers about each day's rows, for the checks, the audit and the fingerprints of what is fitted."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.dates import Span, days_between
from netab_spark.fingerprint import digest
from netab_spark.outcomes.fact_rows import OutcomeRows
from netab_spark.outcomes.fact_table import ROWS
from netab_spark.outcomes.volume import Cells, DayCounts

OfDay = dict[str, Any]
"""The result of each measure, under its `name_of`."""
ByDate = dict[str, OfDay]
"""By date, as JSON holds it."""
NO_DATE = "no date"


@lru_cache(maxsize=4096)
def name_of(measure: str) -> str:
    """From its SQL, so that it means the same whichever experiments share the table."""
    return digest(measure)[:12]


@dataclass(frozen=True)
class DailyStatistics:
    members: Sequence[OutcomeRows]
    origin: dt.date
    values: Callable[[Sequence[Span]], DataFrame]
    """As `OutcomeTable.values`."""
    checksums: Sequence[str] = ()
    """More measures, for the audit."""

    @cached_property
    def _of_content(self) -> list[str]:
        """The measures that tell one day's rows from any others."""
        return [ROWS, *(sql for rows in self.members for sql in (*_hashes(rows), *_of_starts(rows)))]

    @cached_property
    def _measures(self) -> list[str]:
        cells = dict.fromkeys(cell for rows in self.members for cell in rows.cells.values())
        of_cells = (sql for cell in cells for sql in (cell.active, *chain(*cell.fills)))
        return list(dict.fromkeys([*self._of_content, *of_cells, *self.checksums]))

    def read(self, spans: Sequence[Span]) -> ByDate:
        found = self.values(spans).groupBy("day").agg(*map(F.expr, self._measures)).collect()
        names = list(map(name_of, self._measures))
        return {self._label(day): dict(zip(names, results, strict=True)) for day, *results in found}

    def _label(self, day: int | None) -> str:
        return NO_DATE if day is None else str(self.origin + dt.timedelta(day))

    def results(self, by_date: ByDate, measure: str, days: range) -> list[Any]:
        """On those of these days, from the origin, that have one."""
        name = name_of(measure)
        return [found for day in days if (found := by_date.get(self._label(day), {}).get(name)) is not None]

    def content(self, by_date: ByDate, days: range) -> str:
        names = sorted(set(map(name_of, self._of_content)))
        labels = filter(by_date.__contains__, map(self._label, days))
        return digest([(label, [by_date[label][name] for name in names]) for label in labels])

    def days_of(self, rows: OutcomeRows, by_date: ByDate, last: dt.date) -> dict[dt.date, DayCounts]:
        """Those that have rows."""
        count, (parity, content) = name_of(ROWS), map(name_of, _hashes(rows))
        checked = [rows.cells[index] for index in rows.checked_series]
        read_from = {cell.column or cell.expression: name_of(cell.filled) for cell in rows.cells.values()}

        def day(of_day: OfDay) -> DayCounts:
            return DayCounts(
                rows=of_day[count],
                in_pairs=of_day[parity] == 0,
                active=[of_day[name_of(cell.active)] for cell in checked],
                fills=[
                    [Cells(of_day[name_of(some)], of_day[name_of(of)]) for some, of in cell.fills] for cell in checked
                ],
                blank_cells=sum(of_day[count] - of_day[name] for name in read_from.values()),
                content=of_day[content],
            )

        dates = (date for date in days_between(rows.first, last) if str(date) in by_date)
        return {date: day(by_date[str(date)]) for date in dates}


def _hashes(rows: OutcomeRows) -> tuple[str, str]:
    """The XOR and the sum of the hashes of what one experiment reads of each row."""
    values = dict.fromkeys(f"{cell.value}, {cell.value} IS NULL" for cell in rows.cells.values())
    hashed = f"xxhash64({', '.join(['string(unit_id)', *values, *rows.starts])})"
    return f"bit_xor({hashed})", f"sum(pmod({hashed}, {2**31}))"


def _of_starts(rows: OutcomeRows) -> list[str]:
    """The sums of the hashes of when each row's unit started, by each clock."""
    hashed = (f"xxhash64(string(unit_id), {name}_day, {name}_is_next IS TRUE)" for name in rows.starts)
    return [f"sum(pmod({each}, {2**31}))" for each in hashed]
