"""The columns of the table of running totals, and how they go on from those that were stored.

A state is named by what it adds up, from which day, and the day before which it stops. So any stored state that
differs only in stopping earlier is a head start, and only the days that it lacks are read.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.fingerprint import digest
from netab_spark.io.frames import same_id_type
from netab_spark.io.join_hints import hashed
from netab_spark.outcomes.kinds import LIST, SET, Checksum, MetricKind, State

FEW_ROWS, ROWS_A_UNIT = 100_000, 2


class Measured(NamedTuple):
    """One of a kind's states of a value, over some days."""

    kind: MetricKind
    value: str
    days: range
    place: int

    def over(self, days: range) -> State:
        return self.kind.states(f"if(day >= {days.start} AND day < {days.stop}, {self.value}, NULL)", self.days)[
            self.place
        ]

    @property
    def stem(self) -> str:
        return f"s{digest(self.kind.states(self.value, self.days)[self.place], self.days.start)[:12]}"

    @property
    def name(self) -> str:
        return f"{self.stem}_{self.days.stop}"


class Extension(NamedTuple):
    """How one state is made today."""

    stored: str | None
    """The column that it goes on from."""
    missing: range
    state: State
    """Over the missing days."""

    @property
    def added(self) -> str | None:
        """The aggregate of those days' rows. None if the stored column is all there is to it."""
        return self.state.merge.of_many.format(self.state.of_row) if self.missing or not self.stored else None


@dataclass
class States:
    """A state that several results need is there once."""

    measured: dict[str, Measured] = field(default_factory=dict)
    checksums: dict[tuple[Checksum, range], None] = field(default_factory=dict)
    """Each with the days that it covers."""

    def unchecked(self, kind: MetricKind, value: str, days: range) -> list[str]:
        """The names of the kind's states."""
        wanted = [Measured(kind, value, days, place) for place in range(len(kind.states(value, days)))]
        self.measured |= {each.name: each for each in wanted}
        return [each.name for each in wanted]

    def of(self, kind: MetricKind, value: str, days: range) -> list[str]:
        """The same, for states that the audit holds to the rows."""
        names = self.unchecked(kind, value, days)
        self.checksums[kind.checksum(value, names), days] = None
        return names

    def result(self, kind: MetricKind, value: str, days: range, anchor: int) -> str:
        """SQL. Days that slide are the difference of two states that both begin at the `anchor`, if the kind allows
        that, so that they need not all be read again tomorrow."""
        if days.start <= anchor or len(days) <= 1 or not kind.subtracts:
            return kind.result(self.of(kind, value, days))
        through, before = (self.of(kind, value, range(anchor, stop)) for stop in (days.stop, days.start))
        return kind.difference(through, before)

    def extensions(self, stored: Collection[str]) -> dict[str, Extension]:
        """`stored` names the columns of an earlier table."""
        stops: dict[str, list[int]] = {}
        for stem, _, stop in (name.rpartition("_") for name in stored if name != "unit_id"):
            stops.setdefault(stem, []).append(int(stop))

        def extension(wanted: Measured) -> Extension:
            best = max((stop for stop in stops.get(wanted.stem, ()) if stop <= wanted.days.stop), default=None)
            missing = range(max(best or 0, wanted.days.start), wanted.days.stop)
            return Extension(None if best is None else f"{wanted.stem}_{best}", missing, wanted.over(missing))

        return {name: extension(each) for name, each in self.measured.items()}


def summed(extensions: Mapping[str, Extension], rows: DataFrame) -> DataFrame:
    """Each unit's states, where none was stored."""
    return rows.groupBy("unit_id").agg(*(F.expr(f"{each.added} AS {name}") for name, each in extensions.items()))


def extended(extensions: Mapping[str, Extension], earlier: DataFrame, rows: DataFrame, new_rows: int) -> DataFrame:
    """The `earlier` states, with the `rows` of the days that they lack. `new_rows` counts those since the last of them.

    A join moves far fewer cells than a union would. Where the rows are many, but few for each unit, the merging that
    Spark would do before the shuffle is wasted.
    """
    units = earlier.count() if new_rows > FEW_ROWS else 0
    are_scattered = 0 < new_rows <= ROWS_A_UNIT * units
    key = ["is_blank", "id"]
    added = {each.added: f"added{place}" for place, each in enumerate(extensions.values()) if each.added}
    rows, earlier = map(_with_key, same_id_type(rows, earlier, "unit_id"))
    by_unit = (rows.repartition(*key) if are_scattered else rows).groupBy(*key)
    new = by_unit.agg(F.count("*"), *(F.expr(f"{sql} AS {name}") for sql, name in added.items()))
    if are_scattered and all(each.state.merge not in (LIST, SET) for each in extensions.values()):
        new = hashed(new, units + new_rows)

    def merged(each: Extension) -> str:
        return each.state.merge.of_two.format(each.stored or "NULL", added[each.added] if each.added else "NULL")

    return earlier.join(new, key, "full").selectExpr(
        "if(is_blank, NULL, id) AS unit_id", *(f"{merged(each)} AS {name}" for name, each in extensions.items())
    )


def _with_key(frame: DataFrame) -> DataFrame:
    """Rows with no id count as one unit's, but a join would not match their nulls."""
    placeholder = F.lit(0).cast(frame.schema["unit_id"].dataType)
    return frame.withColumns({"is_blank": F.isnull("unit_id"), "id": F.coalesce("unit_id", placeholder)})
