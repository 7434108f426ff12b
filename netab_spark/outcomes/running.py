"""Each unit's sums through a date, for any number of experiments in one pass, kept from day to day."""

from __future__ import annotations

import datetime as dt
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F

from netab_spark.config.metrics import Percentile, Series
from netab_spark.dates import days_between
from netab_spark.outcomes.audit import day_to_audit
from netab_spark.outcomes.presence import packing, recent_days
from netab_spark.outcomes.rows import OutcomeRows
from netab_spark.tables.fingerprint import Fingerprint, Unsure, combined, digest
from netab_spark.tables.frames import same_id_type
from netab_spark.tables.store.running import resume
from netab_spark.tables.store.store import Store

log = logging.getLogger(__name__)


class Audit(NamedTuple):
    day: dt.date
    agreed: bool


@dataclass(frozen=True, eq=False)
class SumsTable:
    """A row of sums for each unit, and one for each day. Several experiments may share it."""

    frame: DataFrame
    first: dt.date
    resumed_from: dt.date | None = None
    why_not_resumed: str | None = None
    audit: Audit | None = None
    day_rows: list[Row] | None = None
    """Those of the frame, if they have been fetched."""

    @cached_property
    def units(self) -> DataFrame:
        return self.frame.where("day IS NULL")

    @cached_property
    def days(self) -> dict[dt.date, Row]:
        """A day's sums count the rows in which a series is not 0, and its `checksum` is 0 if every row has a copy.

        Its `content` changes with any row.
        """
        rows = self.day_rows or self.frame.where("day >= 0").collect()
        return {self.first + dt.timedelta(row.day): row for row in rows}


@dataclass(frozen=True)
class Sums:
    """One experiment's part of a table."""

    table: SumsTable
    columns: Mapping[str, str]
    """The table's names for the sums `y<i>` (and `pre<i>`), the COUNTS, the `checksum` and the tallies."""
    counted_days: range
    """The days in the tallies, from the table's first."""

    @property
    def early(self) -> Sums | None:
        """Those through the baselines' day, if they were summed on the way."""
        found = {name.replace("early", "y"): own for name, own in self.columns.items() if name.startswith("early")}
        return replace(self, columns={**self.columns, **found}) if found else None


class Summing:
    """One table of sums for experiments that read the same outcomes. A sum that several need is there once."""

    def __init__(self, members: Sequence[OutcomeRows], date: dt.date) -> None:
        self._members, self._outcomes, self._date = members, members[0].outcomes, date
        self._first = min(rows.first for rows in members)
        self._series = {_uncapped(part): name for rows in reversed(members) for name, part in rows.series}
        self._terms = {rows: self._terms_of(rows) for rows in members}
        distinct = dict.fromkeys(term for terms in self._terms.values() for term in terms.values())
        # A sum keeps its name from day to day, while the tallies come and go.
        self._names = {term: f"s{digest(term)[:12]}" for term in distinct}

    def _counted_days(self, rows: OutcomeRows) -> range:
        return recent_days((rows.first_scored - self._first).days, (self._date - self._first).days)

    def _terms_of(self, rows: OutcomeRows) -> dict[str, tuple[str, str]]:
        """For each of an experiment's columns: how it is aggregated, and what each row adds to it."""
        places = [list(self._series).index(_uncapped(part)) for _, part in rows.series]
        begins = (rows.first - self._first).days
        is_scored = f"day >= {(rows.first_scored - self._first).days}"
        is_before = f"day >= {begins} AND day < {begins + rows.pre_days}"
        sums = {f"y{i}": f"if(of_day, double(v{at} != 0), if({is_scored}, v{at}, 0D))" for i, at in enumerate(places)}
        if rows.pre_days:
            sums |= {f"pre{i}": f"if(NOT of_day AND {is_before}, v{at}, 0D)" for i, at in enumerate(places)}
        if rows.fitting_date(self._date) < self._date and not self._outcomes.keeps_days_apart:
            # The baselines need these, and reading their days alone would be a second pass over the whole table.
            is_early = f"{is_scored} AND day <= {(rows.fitting_date(self._date) - self._first).days}"
            sums |= {f"early{i}": f"if(NOT of_day AND {is_early}, v{at}, 0D)" for i, at in enumerate(places)}
        blanks = {self._outcomes.cell_of(part): f"blank{at}" for at, (_, part) in zip(places, rows.series, strict=True)}
        sums["blank_cells"] = f"bigint(if(day >= {begins}, {_balanced_sum(list(blanks.values()))}, 0))"
        sums |= packing(self._counted_days(rows))
        sums["rows"] = f"bigint(of_day OR coalesce({is_scored}, false))"
        sums["null_dates"] = "bigint(day IS NULL)"
        checksum = f"if(of_day, xxhash64(string(unit_id), {', '.join(f'v{at}' for at in places)}), 0L)"
        sums["content"] = f"pmod({checksum}, {2**31})"
        return {name: ("sum", sql) for name, sql in sums.items()} | {"checksum": ("bit_xor", checksum)}

    def _values(self, first: dt.date, last: dt.date) -> DataFrame:
        return self._outcomes.values([(name, part) for part, name in self._series.items()], self._first, first, last)

    def _add(self, first: dt.date, last: dt.date, earlier: DataFrame | None = None) -> DataFrame:
        rows = (
            self._values(first, last)
            .selectExpr("*", "explode(array(false, true)) AS of_day")
            .selectExpr(
                "if(of_day, NULL, unit_id) AS unit_id",
                "if(of_day, coalesce(day, -1), NULL) AS day",
                *(f"{sql} AS {name}" for (_, sql), name in self._names.items()),
            )
        )
        if earlier is not None:
            rows, earlier = same_id_type(rows, earlier, "unit_id")
            rows = rows.unionByName(earlier, allowMissingColumns=True)
        totals = [F.expr(f"{aggregate}({name}) AS {name}") for (aggregate, _), name in self._names.items()]
        return rows.groupBy("unit_id", "day").agg(*totals)

    def _split(self, table: SumsTable) -> dict[OutcomeRows, Sums]:
        return {
            rows: Sums(table, {name: self._names[term] for name, term in terms.items()}, self._counted_days(rows))
            for rows, terms in self._terms.items()
        }

    def afresh(self, store: Store) -> dict[OutcomeRows, Sums]:
        """Stored sums are neither used nor changed."""
        frame = self._add(self._first, self._date)
        is_read_again = any(isinstance(part.cap, Percentile) for rows in self._members for _, part in rows.series)
        return self._split(SumsTable(store.cache(frame) if is_read_again else frame, self._first))

    def running(self, store: Store, slot: str) -> dict[OutcomeRows, Sums]:
        """Stored or cached. What comes from the store is audited."""

        def resumed(*, trust: bool) -> SumsTable:
            found = resume(store, slot, self._first, self._date, self._fingerprint, self._extend, trust=trust)
            return SumsTable(found.frame, self._first, found.after, found.why_not)

        table = resumed(trust=True)
        if table.resumed_from is None:
            return self._split(table)
        day = day_to_audit(store, slot, days_between(self._first, table.resumed_from))
        if self._agrees(day, table):
            return self._split(replace(table, audit=Audit(day, agreed=True), day_rows=list(table.days.values())))
        log.warning("the outcomes of %s are not those that were stored, so all days are summed again", day)
        why = f"the audit found {day} changed"
        return self._split(replace(resumed(trust=False), why_not_resumed=why, audit=Audit(day, agreed=False)))

    def _fingerprint(self, last: dt.date) -> Fingerprint:
        if not self._outcomes.keeps_days_apart:
            return Unsure("the table does not keep its days apart")
        doubts = [doubt for rows in self._members for doubt in rows.doubts if doubt is not None]
        definitions = list(dict.fromkeys(rows.definition for rows in self._members))
        return doubts[0] if doubts else combined(definitions, self._outcomes.fingerprint(self._first, last))

    def _extend(self, first: dt.date, earlier: DataFrame | None) -> DataFrame:
        return self._add(first, self._date, earlier)

    def _agrees(self, day: dt.date, table: SumsTable) -> bool:
        compared = dict.fromkeys(terms[name] for terms in self._terms.values() for name in ("rows", "content"))
        rows = self._values(day, day).where("day IS NOT NULL").selectExpr("*", "true AS of_day")
        found = rows.selectExpr(*(f"coalesce(sum({sql}), 0)" for _, sql in compared)).collect()[0]
        return list(found) == [table.days[day][self._names[term]] if day in table.days else 0 for term in compared]


def _uncapped(part: Series) -> Series:
    return part.model_copy(update={"cap": None})


def _balanced_sum(terms: Sequence[str]) -> str:
    """A chain of hundreds of additions would overflow the stack of Spark's analyzer."""
    half = len(terms) // 2
    return f"({_balanced_sum(terms[:half])} + {_balanced_sum(terms[half:])})" if half else terms[0]
