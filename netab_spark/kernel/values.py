"""Works out terms on arrays: for one series, or for several at once."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from netab_spark.inference.terms import Array, Term

Meaning = Term | tuple[Term, ...] | Array | float | Callable[[], Array]
"""What a column stands for. A term may use the other columns, a tuple has a term for each series, and a function is
called if it is needed."""
Definitions = Mapping[str, Meaning]
T = TypeVar("T")


class lazy(Generic[T]):
    """`functools.cached_property` holds a lock before Python 3.12, so a class that uses it cannot be sent by value."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute

    def __get__(self, instance: Any, owner: type) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        found = vars(instance)[self._compute.__name__] = self._compute(instance)
        return found


def side_by_side(series: Sequence[Mapping[str, Term | float]]) -> Definitions:
    """The columns of several series as one set. Those in which they differ get a row for each."""

    def meaning(each: Sequence[Term | float]) -> Meaning:
        if len(set(each)) == 1:
            return each[0]
        return tuple(map(Term.of, each)) if isinstance(each[0], Term) else np.array(each)[:, None]

    return {name: meaning([own[name] for own in series]) for name in series[0]}


class Values:
    """Some columns on top of others. A term that uses none of these is left to `below`, which may serve many."""

    def __init__(
        self, size: int, defined: Definitions, below: Values | Callable[[str], Array], series: int = 1
    ) -> None:
        self._size, self._defined, self._below, self._series = size, defined, below, series
        self._known: dict[str, Any] = {}
        self._stacks: dict[tuple[Term, ...], Array] = {}

    def _owner(self, *terms: Term) -> Values:
        if isinstance(self._below, Values) and all(self._defined.keys().isdisjoint(each.columns) for each in terms):
            return self._below._owner(*terms)
        return self

    def __getitem__(self, name: str) -> Any:
        if name not in self._defined:
            return self._below[name] if isinstance(self._below, Values) else self._below(name)
        meaning = self._defined[name]
        if isinstance(meaning, tuple):
            return self.stack(meaning)[0]
        return self.of(meaning) if isinstance(meaning, Term) else meaning() if callable(meaning) else meaning

    def of(self, term: Term) -> Any:
        """One number for all units, an array, or an array for each series."""
        if term.sql not in self._known:
            if isinstance(self._below, Values) and self._defined.keys().isdisjoint(term.columns):
                found = self._below.of(term)
            else:
                found = term.function(*map(self.of, term.operands)) if term.function else term.evaluate(self)
            self._known[term.sql] = found
        return self._known[term.sql]

    def spread(self, term: Term) -> Array:
        """Shaped (series, unit), with one row if the series share it."""
        return np.broadcast_to(self.of(term), (self._owner(term)._series, self._size))

    def stack(self, terms: tuple[Term, ...]) -> Array:
        """Shaped (series, term, unit), with one series if they share all of the terms."""
        if len(terms) == 1:
            return self.spread(terms[0])[:, None]
        owner = self._owner(*terms)
        if terms not in owner._stacks:
            stacked = np.empty((owner._series, len(terms), self._size))
            for place, term in enumerate(terms):
                stacked[:, place] = owner.of(term)
            owner._stacks[terms] = stacked
        return owner._stacks[terms]

    def by_unit(self, terms: tuple[Term, ...]) -> Array:
        """Shaped (unit, series, term). Turning a `stack` round would take over twice as long."""
        found = np.empty((self._size, self._owner(*terms)._series, len(terms)))
        for place, term in enumerate(terms):
            found[..., place] = self.spread(term).T
        return found
