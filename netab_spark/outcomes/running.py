"""Each unit's states through a date, for any number of experiments in one pass, kept from day to day."""

from __future__ import annotations

import datetime as dt
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F

from netab_spark.config.metrics import Series, Window
from netab_spark.dates import days_between
from netab_spark.outcomes.audit import day_to_audit
from netab_spark.outcomes.kinds import State, kind_of
from netab_spark.outcomes.presence import packing, recent_days
from netab_spark.outcomes.rows import OutcomeRows
from netab_spark.tables.fingerprint import Fingerprint, Unsure, combined, digest
from netab_spark.tables.frames import join_ids, same_id_type
from netab_spark.tables.store.running import resume
from netab_spark.tables.store.store import Store

log = logging.getLogger(__name__)


class Audit(NamedTuple):
    day: dt.date
    agreed: bool


@dataclass(frozen=True, eq=False)
class SumsTable:
    """A row of states for each unit, and one for each day. Several experiments may share it."""

    frame: DataFrame
    first: dt.date
    results: Mapping[str, str]
    """The columns of `units`, in terms of the states."""
    resumed_from: dt.date | None = None
    why_not_resumed: str | None = None
    audit: Audit | None = None
    day_rows: list[Row] | None = None
    """Those of the frame, if they have been fetched."""

    @cached_property
    def units(self) -> DataFrame:
        return self.frame.where("day IS NULL").selectExpr(
            "unit_id", *(f"{sql} AS {name}" for name, sql in self.results.items())
        )

    @cached_property
    def days(self) -> dict[dt.date, Row]:
        """A series' first state counts the day's rows in which it is not 0. The `checksum` is 0 if every row has a
        copy, and the `content` changes with any row."""
        rows = self.day_rows or self.frame.where("day >= 0").collect()
        return {self.first + dt.timedelta(row.day): row for row in rows}


@dataclass(frozen=True)
class Sums:
    """One experiment's part of a table."""

    table: SumsTable
    columns: Mapping[str, str]
    """The table's names for the results `y<i>` and `pre<i>`, the COUNTS and the tallies; and for what its days hold:
    `active<i>`, `checksum` and `content`."""
    counted_days: range
    """The days in the tallies, from the table's first."""

    def through(self, date: dt.date) -> Sums | None:
        """Those of an earlier date, if it was summed on the way."""
        found = {
            name.removeprefix(f"{date} "): own for name, own in self.columns.items() if name.startswith(f"{date} ")
        }
        return replace(self, columns={**self.columns, **found}) if found else None


class Summing:
    """One table of states for experiments that read the same facts. A state that several need is there once."""

    def __init__(self, members: Sequence[OutcomeRows], date: dt.date, also: Sequence[dt.date] = ()) -> None:
        """`also` are earlier dates to sum through."""
        self._members, self._outcomes, self._date, self._also = members, members[0].outcomes, date, also
        self._first = min(rows.first for rows in members)
        named = (pair for rows in reversed(members) for pair in rows.series.values())
        self._cells = {self._outcomes.cell_of(part): name for name, part in named}
        self._triggers = {rows.triggers.name: rows.triggers for rows in members if rows.triggers}
        self._states: dict[str, State] = {}
        self._results: dict[str, str] = {}
        self._columns = {rows: self._of_series(rows) | self._of_rows(rows) for rows in members}

    def _day(self, date: dt.date) -> int:
        return (date - self._first).days

    def _state(self, state: State) -> str:
        """It keeps its name from day to day, while others come and go."""
        self._states[name := f"s{digest(state)[:12]}"] = state
        return name

    def _result(self, sql: str) -> str:
        self._results[name := sql if sql in self._states else f"r{digest(sql)[:12]}"] = sql
        return name

    def _of_series(self, rows: OutcomeRows) -> dict[str, str]:
        scored, before = (
            self._day(rows.first_scored),
            range(self._day(rows.first), self._day(rows.first) + rows.pre_days),
        )
        # If the table does not keep its days apart, reading the baselines' days alone would be a second whole pass.
        earlier = {*self._also, *([] if self._outcomes.keeps_days_apart else [rows.fitting_date(self._date)])}
        columns = {}
        for index, (_, part) in rows.series.items():
            window = part.days or Window()
            days = range(scored + window.first - 1, scored + window.last)
            since = rows.triggers.name if part.since and rows.triggers else "true"
            columns[f"y{index}"], columns[f"active{index}"] = self._measure(part, days, since)
            for date in sorted(earlier - {self._date}):
                so_far = range(days.start, min(days.stop, self._day(date) + 1))
                columns[f"{date} y{index}"], _ = self._measure(part, so_far, since)
            if before:
                columns[f"pre{index}"], _ = self._measure(part, before, "true")
        return columns

    def _measure(self, part: Series, days: range, condition: str) -> tuple[str, str]:
        """The names of the result, and of the state that counts each day's active rows."""
        cell, kind = self._outcomes.cell_of(part), kind_of(part)
        value = f"v{list(self._cells).index(cell)}"
        counted = f"if(day >= {days.start} AND day < {days.stop} AND {condition}, {value}, NULL)"
        first, *others = kind.states(counted, range(days.start, min(days.stop, self._day(self._date) + 1)))
        is_active = f"{value} IS NOT NULL" if cell.is_text else f"coalesce({value} != 0, false)"
        names = [self._state(State(f"if(of_day, double({is_active}), {first.of_row})"))]
        names += [self._state(State(f"if(of_day, NULL, {each.of_row})", each.merge)) for each in others]
        return self._result(kind.result(names)), names[0]

    def _of_rows(self, rows: OutcomeRows) -> dict[str, str]:
        cells = dict.fromkeys(self._outcomes.cell_of(part) for _, part in rows.series.values())
        places = {cell: list(self._cells).index(cell) for cell in cells}
        blanks = {cell.column or cell.expression: f"blank{at}" for cell, at in places.items()}
        hashed = ["string(unit_id)", *(f"v{at}, v{at} IS NULL" for at in places.values())]
        checksum = f"if(of_day, xxhash64({', '.join([*hashed, *([rows.triggers.name] if rows.triggers else [])])}), 0L)"
        sums = {
            "blank_cells": f"bigint(if(day >= {self._day(rows.first)}, {_balanced_sum(list(blanks.values()))}, 0))",
            "rows": f"bigint(of_day OR coalesce(day >= {self._day(rows.first_scored)}, false))",
            "null_dates": "bigint(day IS NULL)",
            "content": f"pmod({checksum}, {2**31})",
            **packing(self._counted_days(rows)),
        }
        names = {name: self._result(self._state(State(sql))) for name, sql in sums.items()}
        return names | {"checksum": self._state(State(checksum, "bit_xor({})"))}

    def _counted_days(self, rows: OutcomeRows) -> range:
        return recent_days(self._day(rows.first_scored), self._day(self._date))

    def _values(self, first: dt.date, last: dt.date) -> DataFrame:
        """With a flag for each experiment's triggers: whether the row's unit had triggered by then."""
        instants = self._outcomes.instants if self._triggers else None
        time = F.lit(None).cast("long") if instants is None else instants
        rows = self._outcomes.values(self._cells, self._first, first, last, time.alias("time"))
        for name, triggers in self._triggers.items():
            firsts = triggers.through(self._date).selectExpr(
                "unit_id", "instant", f"day + {self._day(triggers.start)} AS since"
            )
            is_after = F.expr("coalesce(day >= since AND coalesce(time >= instant, true), false)")
            rows = join_ids(rows, firsts, "unit_id", "left").withColumn(name, is_after).drop("instant", "since")
        return rows

    def _add(self, first: dt.date, earlier: DataFrame | None = None) -> DataFrame:
        rows = (
            self._values(first, self._date)
            .selectExpr("*", "explode(array(false, true)) AS of_day")
            .selectExpr(
                "if(of_day, NULL, unit_id) AS unit_id",
                "if(of_day, coalesce(day, -1), NULL) AS day",
                *(f"{state.of_row} AS {name}" for name, state in self._states.items()),
            )
        )
        if earlier is not None:
            rows, earlier = same_id_type(rows, earlier, "unit_id")
            rows = rows.unionByName(earlier, allowMissingColumns=True)
        merged = [F.expr(f"{state.merge.format(name)} AS {name}") for name, state in self._states.items()]
        return rows.groupBy("unit_id", "day").agg(*merged)

    def _split(self, table: SumsTable) -> dict[OutcomeRows, Sums]:
        return {rows: Sums(table, columns, self._counted_days(rows)) for rows, columns in self._columns.items()}

    def afresh(self, store: Store) -> dict[OutcomeRows, Sums]:
        """Stored states are neither used nor changed."""
        return self._split(SumsTable(store.cache(self._add(self._first)), self._first, self._results))

    def running(self, store: Store, slot: str) -> dict[OutcomeRows, Sums]:
        """Stored or cached. What comes from the store is audited."""

        def resumed(*, trust: bool) -> SumsTable:
            found = resume(store, slot, self._first, self._date, self._fingerprint, self._add, trust=trust)
            return SumsTable(found.frame, self._first, self._results, found.after, found.why_not)

        table = resumed(trust=True)
        if table.resumed_from is None:
            return self._split(table)
        day = day_to_audit(store, slot, days_between(self._first, table.resumed_from))
        if self._agrees(day, table):
            return self._split(replace(table, audit=Audit(day, agreed=True), day_rows=list(table.days.values())))
        log.warning(
            "%s: the rows of %s are not those that were stored, so all days are summed again",
            self._outcomes.source.name,
            day,
        )
        why = f"the audit found {day} changed"
        return self._split(replace(resumed(trust=False), why_not_resumed=why, audit=Audit(day, agreed=False)))

    def _fingerprint(self, last: dt.date) -> Fingerprint:
        if not self._outcomes.keeps_days_apart:
            return Unsure("the table does not keep its days apart")
        doubts = [doubt for rows in self._members for doubt in rows.doubts if doubt is not None]
        definitions = list(dict.fromkeys(rows.definition for rows in self._members))
        triggers = (each.fingerprint(last) for each in self._triggers.values())
        return doubts[0] if doubts else combined(definitions, self._outcomes.fingerprint(self._first, last), *triggers)

    def _agrees(self, day: dt.date, table: SumsTable) -> bool:
        compared = dict.fromkeys(columns[name] for columns in self._columns.values() for name in ("rows", "content"))
        rows = self._values(day, day).where("day IS NOT NULL").selectExpr("*", "true AS of_day")
        found = rows.selectExpr(*(f"coalesce(sum({self._states[name].of_row}), 0)" for name in compared)).collect()[0]
        return list(found) == [table.days[day][name] if day in table.days else 0 for name in compared]


def _balanced_sum(terms: Sequence[str]) -> str:
    """A chain of hundreds of additions would overflow the stack of Spark's analyzer."""
    half = len(terms) // 2
    return f"({_balanced_sum(terms[:half])} + {_balanced_sum(terms[half:])})" if half else terms[0]


def slot_of(table: str) -> str:
    return "totals" if table == "outcomes" else f"totals-{digest(table)[:12]}"
