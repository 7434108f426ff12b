"""The kinds of metric. Each says how rows become a unit's states, how states merge, and how they become a number."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple

from netab_spark.config.metrics import Series
from netab_spark.inference.terms import Term, column


class Merge(NamedTuple):
    """SQL that makes one state of several."""

    of_many: str
    """An aggregate."""
    of_two: str
    """Either may be null."""


SUM = Merge("sum({})", "coalesce({}, 0D) + coalesce({}, 0D)")
LARGEST, SMALLEST = Merge("max({})", "greatest({}, {})"), Merge("min({})", "least({}, {})")
ANY_BIT = Merge("bit_or({})", "coalesce({}, 0L) | coalesce({}, 0L)")
LIST = Merge("flatten(collect_list({}))", "concat(coalesce({}, array()), coalesce({}, array()))")
SET = Merge(*(f"array_distinct({sql})" for sql in LIST))


class State(NamedTuple):
    of_row: str
    """SQL for the state of one row."""
    merge: Merge = SUM


ROUNDING = 1e-13
WEIGHT = "(1 + pmod(xxhash64(string(unit_id)), 1024) / 1024)"
"""It differs between units, so that a checksum sees a total that has gone to the wrong one."""


class Checksum(NamedTuple):
    """An aggregate that is the same over the rows as over the units' states."""

    aggregate: Literal["sum", "max"]
    of_row: str
    of_unit: str

    @property
    def over_rows(self) -> str:
        return f"{self.aggregate}({self.of_row})"

    @property
    def over_units(self) -> str:
        return f"{self.aggregate}({self.of_unit})"


class MetricKind:
    """A sum, and the base of the others."""

    reads_text = False
    subtracts = True
    """Whether it has a `difference`."""

    def states(self, value: str, days: range) -> list[State]:
        """`value` is null for a row that does not count, and `day` is among `days`. The first state is a sum of
        doubles, which is NaN if any value is not a finite number."""
        return [State(f"coalesce({value}, 0D)")]

    def result(self, states: Sequence[str]) -> str:
        return self.of_sum(column(states[0])).sql

    def checksum(self, value: str, states: Sequence[str]) -> Checksum:
        return Checksum("sum", f"{self.states(value, range(0))[0].of_row} * {WEIGHT}", f"{states[0]} * {WEIGHT}")

    def checksum_of_rows(self, value: str) -> str:
        return self.checksum(value, ["first_state", "second_state"]).over_rows

    def difference(self, through: Sequence[str], before: Sequence[str]) -> str:
        """The result over the days that the first states have, and the second lack."""
        return self.of_difference(*(column(f"coalesce({states[0]}, 0D)") for states in (through, before))).sql

    def of_difference(self, whole: Term, early: Term) -> Term:
        """The same, if a sum is the only state. Rounding leaves no crumbs."""
        return self.of_sum((whole - early) * abs(whole - early).exceeds(abs(whole) * ROUNDING))

    def of_sum(self, total: Term) -> Term:
        """The result, if a sum is the only state."""
        return total

    @property
    def adds_up(self) -> bool:
        return len(self.states("value", range(1))) == 1


def _guard(value: str) -> State:
    return State(f"coalesce({value} * 0D, 0D)")


class Conversion(MetricKind):
    def states(self, value: str, days: range) -> list[State]:
        return [State(f"coalesce(double({value} > 0) + {value} * 0D, 0D)")]

    def of_sum(self, total: Term) -> Term:
        return total.exceeds(0) + total * 0


class RowCount(MetricKind):
    reads_text = True

    def states(self, value: str, days: range) -> list[State]:
        return [State(f"double({value} IS NOT NULL)")]


class Distinct(MetricKind):
    reads_text, subtracts = True, False

    def states(self, value: str, days: range) -> list[State]:
        return [State("0D"), State(f"if({value} IS NULL, NULL, array({value}))", SET)]

    def result(self, states: Sequence[str]) -> str:
        return f"double(size({states[1]}))"

    def checksum(self, value: str, states: Sequence[str]) -> Checksum:
        hashed = "if({0} IS NULL, NULL, double(xxhash64(string(unit_id), {0})))".format
        return Checksum("max", hashed(value), f"array_max(transform({states[1]}, each -> {hashed('each')}))")


class Max(MetricKind):
    subtracts = False

    def states(self, value: str, days: range) -> list[State]:
        return [_guard(value), State(value, LARGEST)]

    def result(self, states: Sequence[str]) -> str:
        return f"{states[0]} + coalesce({states[1]}, 0D)"

    def checksum(self, value: str, states: Sequence[str]) -> Checksum:
        return Checksum("max", f"{value} * {WEIGHT}", f"{states[1]} * {WEIGHT}")


class ActiveDays(MetricKind):
    """A bit for each day."""

    def states(self, value: str, days: range) -> list[State]:
        words = dict.fromkeys(day // 64 for day in days)
        bits = (f"if({value} > 0 AND day div 64 = {word}, shiftleft(1L, day % 64), 0L)" for word in words)
        return [_guard(value), *(State(each, ANY_BIT) for each in bits)]

    def result(self, states: Sequence[str]) -> str:
        return " + ".join([states[0], *(f"coalesce(bit_count({each}), 0)" for each in states[1:])])

    def difference(self, through: Sequence[str], before: Sequence[str]) -> str:
        return f"{self.result(through)} - coalesce({self.result(before)}, 0D)"

    def checksum(self, value: str, states: Sequence[str]) -> Checksum:
        """Of each unit's hash, among those that were ever active."""
        hashed = "if({} > 0, double(xxhash64(string(unit_id))), NULL)".format
        return Checksum("max", hashed(value), hashed(f"({self.result(['0', *states[1:]])})"))


class AllValues(MetricKind):
    """Behind a quantile of rows. Its result is a list, since the thresholds move from day to day."""

    subtracts = False

    def states(self, value: str, days: range) -> list[State]:
        return [State("0D"), State(f"if({value} IS NULL, NULL, array({value}))", LIST)]

    def result(self, states: Sequence[str]) -> str:
        return states[1]

    def checksum(self, value: str, states: Sequence[str]) -> Checksum:
        total = f"aggregate({states[1]}, 0D, (so_far, each) -> so_far + each)"
        return Checksum("sum", f"{value} * {WEIGHT}", f"{total} * {WEIGHT}")


class Earliest(MetricKind):
    """For the day on which a unit started."""

    def states(self, value: str, days: range) -> list[State]:
        return [State(value, SMALLEST)]


KINDS = {
    "sum": MetricKind(),
    "conversion": Conversion(),
    "count": RowCount(),
    "distinct": Distinct(),
    "max": Max(),
    "active_days": ActiveDays(),
}
_VALUES, EARLIEST = AllValues(), Earliest()


def kind_of(series: Series) -> MetricKind:
    if series.quantile and series.of == "rows":
        return _VALUES
    return KINDS["sum" if series.type == "conversion" and series.at_least else series.type]
