"""The kinds of metric. Each says how rows become a unit's states, how states merge, and how they become a number."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from netab_spark.config.metrics import Series
from netab_spark.inference.terms import Term, column


class State(NamedTuple):
    of_row: str
    """SQL for the state of one row."""
    merge: str = "sum({})"
    """The aggregate that makes one state of many, be they of rows or of earlier days."""


class MetricKind:
    """A sum, and the base of the others."""

    reads_text = False

    def states(self, value: str, days: range) -> list[State]:
        """`value` is null for a row that does not count, and `day` is among `days`. The first state is a sum of
        doubles, which is NaN if any value is not a finite number."""
        return [State(f"coalesce({value}, 0D)")]

    def result(self, states: Sequence[str]) -> str:
        return self.of_sum(column(states[0])).sql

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


class Count(MetricKind):
    reads_text = True

    def states(self, value: str, days: range) -> list[State]:
        return [State(f"double({value} IS NOT NULL)")]


class Distinct(MetricKind):
    reads_text = True

    def states(self, value: str, days: range) -> list[State]:
        return [
            State("0D"),
            State(f"if({value} IS NULL, NULL, array({value}))", "array_distinct(flatten(collect_list({})))"),
        ]

    def result(self, states: Sequence[str]) -> str:
        return f"double(size({states[1]}))"


class Max(MetricKind):
    def states(self, value: str, days: range) -> list[State]:
        return [_guard(value), State(value, "max({})")]

    def result(self, states: Sequence[str]) -> str:
        return f"{states[0]} + coalesce({states[1]}, 0D)"


class ActiveDays(MetricKind):
    """A bit for each day."""

    def states(self, value: str, days: range) -> list[State]:
        words = dict.fromkeys(day // 64 for day in days)
        bits = (f"if({value} > 0 AND day div 64 = {word}, shiftleft(1L, day % 64), 0L)" for word in words)
        return [_guard(value), *(State(each, "bit_or({})") for each in bits)]

    def result(self, states: Sequence[str]) -> str:
        return " + ".join([states[0], *(f"coalesce(bit_count({each}), 0)" for each in states[1:])])


class Values(MetricKind):
    """Behind a quantile of rows. Its result is a list, since the thresholds move from day to day."""

    def states(self, value: str, days: range) -> list[State]:
        return [State("0D"), State(f"if({value} IS NULL, NULL, array({value}))", "flatten(collect_list({}))")]

    def result(self, states: Sequence[str]) -> str:
        return states[1]


KINDS = {
    "sum": MetricKind(),
    "conversion": Conversion(),
    "count": Count(),
    "distinct": Distinct(),
    "max": Max(),
    "active_days": ActiveDays(),
}
_VALUES = Values()


def kind_of(series: Series) -> MetricKind:
    if series.quantile and series.of == "rows":
        return _VALUES
    return KINDS["sum" if series.type == "conversion" and series.at_least else series.type]
