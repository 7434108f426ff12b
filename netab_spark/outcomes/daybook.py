"""A few numbers about each day's rows, for the contract, the audit and the fingerprints of what is fitted."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.dates import days_between
from netab_spark.outcomes.cells import Cell
from netab_spark.outcomes.rows import OutcomeRows
from netab_spark.outcomes.volume import Day

Pages = dict[str, list[int]]
"""By date, as JSON holds it: the result of each measure."""
NO_DATE = "no date"


@dataclass(frozen=True)
class DayBook:
    members: Sequence[OutcomeRows]
    cells: list[Cell]
    origin: dt.date
    values: Callable[[dt.date, dt.date], DataFrame]
    """As `OutcomeTable.values`, from one day through another."""

    def _places(self, rows: OutcomeRows) -> dict[int, int]:
        """For each series, that of its cell."""
        return {index: self.cells.index(rows.outcomes.cell_of(part)) for index, (_, part) in rows.series.items()}

    def _hash(self, rows: OutcomeRows) -> str:
        values = (f"v{at}, v{at} IS NULL" for at in dict.fromkeys(self._places(rows).values()))
        return f"xxhash64({', '.join(['string(unit_id)', *values, *([rows.triggers.name] if rows.triggers else [])])})"

    def _active(self, at: int) -> str:
        return f"count(v{at})" if self.cells[at].is_text else f"count_if(v{at} != 0)"

    @cached_property
    def _measures(self) -> list[str]:
        hashes = dict.fromkeys(map(self._hash, self.members))
        of_rows = (sql for each in hashes for sql in (f"bit_xor({each})", f"sum(pmod({each}, {2**31}))"))
        of_cells = (sql for at in range(len(self.cells)) for sql in (self._active(at), f"count(cell{at})"))
        return ["count(*)", *of_rows, *of_cells]

    def read(self, first: dt.date, last: dt.date) -> Pages:
        found = self.values(first, last).groupBy("day").agg(*map(F.expr, self._measures)).collect()
        return {NO_DATE if day is None else str(self.origin + dt.timedelta(day)): page for day, *page in found}

    def rows(self, pages: Pages, last: dt.date) -> int:
        return sum(pages.get(str(date), [0])[0] for date in days_between(self.origin, last))

    def days_of(self, rows: OutcomeRows, pages: Pages, last: dt.date) -> tuple[dict[dt.date, Day], int]:
        """Those that have rows, and the number of rows with no date."""
        places, hashed = self._places(rows), self._hash(rows)
        read_from = {self.cells[at].column or self.cells[at].expression: at for at in places.values()}

        def day(page: list[int]) -> Day:
            found = dict(zip(self._measures, page, strict=True))
            return Day(
                rows=found["count(*)"],
                in_pairs=found[f"bit_xor({hashed})"] == 0,
                active=[found[self._active(places[index])] for index in rows.checked_series],
                blank_cells=sum(found["count(*)"] - found[f"count(cell{at})"] for at in read_from.values()),
                content=found[f"sum(pmod({hashed}, {2**31}))"],
            )

        dates = (date for date in days_between(rows.first, last) if str(date) in pages)
        return {date: day(pages[str(date)]) for date in dates}, pages.get(NO_DATE, [0])[0]
