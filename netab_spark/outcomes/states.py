"""The columns of the table of running totals, and how they go on from those that were stored.

A state is named by what it adds up, from which day, and the day before which it stops. So any stored state that
differs only in stopping earlier is a head start, and only the days that it lacks are read.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from netab_spark.fingerprint import digest
from netab_spark.outcomes.kinds import Checksum, MetricKind, State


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
