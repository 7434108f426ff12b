"""Works out terms on arrays, each of them once."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from netab_spark.inference.terms import Array, Term

Meaning = Term | Array | float | Callable[[], Array]
"""What a column stands for. A term may use the other columns, and a function is called if it is needed."""
Definitions = Mapping[str, Meaning]


class Values:
    """Some columns on top of others. A term that uses none of these is left to `below`, which may serve many."""

    def __init__(self, size: int, defined: Definitions, below: Values | Callable[[str], Array]) -> None:
        self._size, self._defined, self._below = size, defined, below
        self._known: dict[Term, Any] = {}
        self._stacks: dict[tuple[tuple[Term, ...], bool], Array] = {}

    def _owner(self, *terms: Term) -> Values:
        if isinstance(self._below, Values) and all(self._defined.keys().isdisjoint(each.columns) for each in terms):
            return self._below._owner(*terms)
        return self

    def __getitem__(self, name: str) -> Any:
        if name not in self._defined:
            return self._below[name] if isinstance(self._below, Values) else self._below(name)
        meaning = self._defined[name]
        return self.of(meaning) if isinstance(meaning, Term) else meaning() if callable(meaning) else meaning

    def of(self, term: Term) -> Any:
        """An array, or one number for all units."""
        owner = self._owner(term)
        if term not in owner._known:
            known = term.function(*map(owner.of, term.operands)) if term.function else term.evaluate(owner)
            owner._known[term] = known
        return owner._known[term]

    def stack(self, terms: tuple[Term, ...], *, by_unit: bool = False) -> Array:
        """Shaped (term, unit); or, `by_unit`, the other way round."""
        owner = self._owner(*terms)
        if (terms, by_unit) not in owner._stacks:
            if by_unit:
                stacked = np.ascontiguousarray(owner.stack(terms).T)
            else:
                stacked = np.empty((len(terms), self._size))
                for row, term in zip(stacked, terms, strict=True):
                    row[:] = owner.of(term)
            owner._stacks[terms, by_unit] = stacked
        return owner._stacks[terms, by_unit]
