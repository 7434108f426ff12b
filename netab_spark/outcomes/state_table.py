"""Each unit's totals through a date, in one table of states by id, which is kept from day to day."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.cache.incremental import Resumed, resume
from netab_spark.cache.store import Store
from netab_spark.config.windows import PERIODS, WHOLE
from netab_spark.fingerprint import Fingerprint, combined, digest
from netab_spark.outcomes.audit import checksum_holds
from netab_spark.outcomes.fact_rows import OutcomeRows
from netab_spark.outcomes.kinds import EARLIEST, KINDS
from netab_spark.outcomes.known_days import KnownDays
from netab_spark.outcomes.own_clock import own_start, wait_of
from netab_spark.outcomes.prefix_sums import adds_up, is_prefix_sum
from netab_spark.outcomes.presence import TALLY, packing
from netab_spark.outcomes.states import States, extended, summed
from netab_spark.units.lookup import LookupTable, new_name


class StateTable:
    """A state that several experiments need is there once."""

    def __init__(
        self,
        days: KnownDays,
        date: dt.date,
        also: Sequence[dt.date] = (),
        *,
        with_periods: bool = True,
        has_prefix_sums: bool = False,
    ) -> None:
        """`also` are earlier dates to sum through, which only `afresh` can. Only the `date` has periods.

        With `has_prefix_sums`, it leaves out what those have.
        """
        self._days, self._shared, self._date, self._has_prefix_sums = days, days.shared, date, has_prefix_sums
        self._states = States()
        self._results: dict[str, str] = {}
        self.columns: dict[tuple[OutcomeRows, dt.date], dict[str, str]] = {}
        """The table's name for each total and tally."""
        for rows in days.shared.members:
            # If the table does not keep its days apart, reading the baselines' days alone would be a second whole pass.
            fitting = [] if rows.outcomes.keeps_days_apart else [rows.fitting_date(date)]
            for each in [*also, *fitting, date]:
                self.columns[rows, each] = self._through(rows, each, with_periods and each == date)

    def _through(self, rows: OutcomeRows, date: dt.date, with_periods: bool) -> dict[str, str]:
        states, results = self._states, {}
        for name, total in self._shared.totals(rows, date).items():
            if (self._has_prefix_sums and is_prefix_sum(rows, total)) or (total.prefix in PERIODS and not with_periods):
                continue
            results[name] = states.result(total.kind, total.value, total.days, total.anchor)
            if total.series is not None and total.prefix == WHOLE and rows.own_window(total.series):
                (start,) = states.unchecked(EARLIEST, own_start(rows, total.series, total.anchor), total.days)
                has_closed = f"{start} <= {self._shared.day(date) - wait_of(rows, total.series)}"
                results[name] = f"if({has_closed}, {results[name]}, NULL)"
        for name, days in () if self._has_prefix_sums else packing(self._shared.tallied(rows, date)).items():
            results[name] = KINDS["sum"].result(states.unchecked(KINDS["sum"], TALLY, days))
        names = {name: f"r{digest(sql)[:12]}" for name, sql in results.items()}
        self._results |= {names[name]: sql for name, sql in results.items()}
        return names

    @property
    def is_empty(self) -> bool:
        return not self._results

    def _rows_from(self, first: dt.date) -> int:
        return sum(self._days.rows(range(self._shared.day(first), self._shared.day(self._date) + 1)))

    def _add(self, first: dt.date, earlier: DataFrame | None = None) -> DataFrame:
        """Each state goes on from where the `earlier` table has it, which may be before the `first` new day."""
        extensions = self._states.extensions(earlier.columns if earlier else ())
        missing = [day for each in extensions.values() for day in each.missing]
        rows = self._shared.values(self._shared.spans(missing or [self._shared.day(self._date)]))
        if earlier is None:
            return summed(extensions, rows)
        return extended(extensions, earlier, rows, self._rows_from(first))

    def afresh(self, store: Store) -> DataFrame:
        """Stored states are neither used nor changed."""
        return store.cache(self._add(self._shared.first))

    def resumed(self, store: Store, slot: str, *, trust: bool) -> Resumed:
        return resume(store, slot, self._shared.first, self._date, self._fingerprint, self._add, trust=trust)

    def _fingerprint(self, last: dt.date) -> Fingerprint:
        content = self._days.content(self._shared.day(last) + 1)
        return combined(self._shared.fingerprint(last), content, self._has_prefix_sums and self._left_out)

    @property
    def _left_out(self) -> str:
        """The limits decide which series are prefix sums, and they are in no definition."""
        members = self._shared.members
        return digest(
            sorted({(rows.definition, *(adds_up(part) for _, part in rows.series.values())) for rows in members})
        )

    def is_sound(self, states: DataFrame) -> bool:
        """Whether they give the checksums of their days."""
        checksums = self._states.checksums
        of_units = states.agg(*(F.expr(checksum.over_units) for checksum, _ in checksums)).collect()[0]
        return all(
            checksum_holds(found, self._days.checksums(checksum.over_rows, days), checksum.aggregate)
            for (checksum, days), found in zip(checksums, of_units, strict=True)
        )

    def lookup(self, states: DataFrame) -> LookupTable:
        units = states.selectExpr("unit_id", *(f"{sql} AS {name}" for name, sql in self._results.items()))
        return LookupTable(new_name("totals"), units, most_unmatched=self._rows_from(self._shared.first))
