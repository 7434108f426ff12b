"""Each unit's sums through a date, for any number of experiments in one pass, kept from day to day."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.config.metrics import Series
from netab_spark.outcomes.rows import OutcomeRows
from netab_spark.tables.fingerprint import digest
from netab_spark.tables.frames import same_id_type
from netab_spark.tables.store.running import resume
from netab_spark.tables.store.store import Store


@dataclass(frozen=True)
class Sums:
    frame: DataFrame
    """For each unit, with no `day`: the sums `y<i>` (and `pre<i>`), and the COUNTS.

    The same pass gives a row for each `day`, with no unit. Its sums count the rows in which a series is not 0, and
    its `checksum` is 0 if every row has a copy.
    """
    resumed_from: dt.date | None = None


class Summing:
    """One table of sums for experiments that read the same outcomes. A sum that several need is there once."""

    def __init__(self, members: Sequence[OutcomeRows]) -> None:
        self._members, self._outcomes = members, members[0].outcomes
        self._first = min(rows.first for rows in members)
        self._series = {_uncapped(part): name for rows in reversed(members) for name, part in rows.series}
        self._terms = {rows: self._terms_of(rows) for rows in members}
        distinct = dict.fromkeys(term for terms in self._terms.values() for term in terms.values())
        self._names = {term: f"s{number}" for number, term in enumerate(distinct)}

    def _terms_of(self, rows: OutcomeRows) -> dict[str, tuple[str, str]]:
        """For each of an experiment's columns: how it is aggregated, and what each row adds to it."""
        places = [list(self._series).index(_uncapped(part)) for _, part in rows.series]
        begins = (rows.first - self._first).days
        is_scored = f"day >= {(rows.first_scored - self._first).days}"
        is_before = f"day >= {begins} AND day < {begins + rows.pre_days}"
        sums = {f"y{i}": f"if(of_day, double(v{at} != 0), if({is_scored}, v{at}, 0D))" for i, at in enumerate(places)}
        if rows.pre_days:
            sums |= {f"pre{i}": f"if(NOT of_day AND {is_before}, v{at}, 0D)" for i, at in enumerate(places)}
        blanks = {self._outcomes.cell_of(part): f"blank{at}" for at, (_, part) in zip(places, rows.series, strict=True)}
        sums["blank_cells"] = f"bigint(if(day >= {begins}, {_balanced_sum(list(blanks.values()))}, 0))"
        sums["rows"] = f"bigint(of_day OR coalesce({is_scored}, false))"
        sums["null_dates"] = "bigint(day IS NULL)"
        checksum = f"if(of_day, xxhash64(unit_id, {', '.join(f'v{at}' for at in places)}), 0L)"
        return {name: ("sum", sql) for name, sql in sums.items()} | {"checksum": ("bit_xor", checksum)}

    def _add(self, first: dt.date, last: dt.date, earlier: DataFrame | None = None) -> DataFrame:
        values = self._outcomes.values([(name, part) for part, name in self._series.items()], self._first, first, last)
        rows = values.selectExpr("*", "explode(array(false, true)) AS of_day").selectExpr(
            "if(of_day, NULL, unit_id) AS unit_id",
            "if(of_day, coalesce(day, -1), NULL) AS day",
            *(f"{sql} AS {name}" for (_, sql), name in self._names.items()),
        )
        if earlier is not None:
            rows, earlier = same_id_type(rows, earlier, "unit_id")
            rows = rows.unionByName(earlier)
        totals = [F.expr(f"{aggregate}({name}) AS {name}") for (aggregate, _), name in self._names.items()]
        return rows.groupBy("unit_id", "day").agg(*totals)

    def _split(self, table: DataFrame, resumed_from: dt.date | None) -> dict[OutcomeRows, Sums]:
        def own(rows: OutcomeRows) -> DataFrame:
            columns = (f"{self._names[term]} AS {name}" for name, term in self._terms[rows].items())
            return table.selectExpr("unit_id", f"day - {(rows.first - self._first).days} AS day", *columns)

        return {rows: Sums(own(rows), resumed_from) for rows in self._members}

    def afresh(self, date: dt.date) -> dict[OutcomeRows, Sums]:
        return self._split(self._add(self._first, date), None)

    def running(self, date: dt.date, store: Store, slot: str) -> dict[OutcomeRows, Sums]:
        """Stored or cached."""
        definitions = list(dict.fromkeys(rows.definition for rows in self._members))
        can_resume = all(definitions) and self._outcomes.keeps_days_apart

        def fingerprint(last: dt.date) -> str | None:
            version = self._outcomes.fingerprint(self._first, last) if can_resume else None
            return version and digest(definitions, version)

        def extend(first: dt.date, earlier: DataFrame | None) -> DataFrame:
            return self._add(first, date, earlier)

        return self._split(*resume(store, slot, self._first, date, fingerprint, extend))


def _uncapped(part: Series) -> Series:
    return part.model_copy(update={"cap": None})


def _balanced_sum(terms: Sequence[str]) -> str:
    """A chain of hundreds of additions would overflow the stack of Spark's analyzer."""
    half = len(terms) // 2
    return f"({_balanced_sum(terms[:half])} + {_balanced_sum(terms[half:])})" if half else terms[0]
