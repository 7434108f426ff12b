"""Per-unit formulas, in which an estimator says what to sum. The kernel works them out on NumPy arrays."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from enum import Flag, IntEnum, auto
from functools import partial, reduce
from operator import itemgetter, or_
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class Needs(Flag):
    """What a term depends on, beside the graph, the arms and the covariates."""

    NOTHING = 0
    DAY = auto()
    """It changes from day to day, so its sums cannot be kept for tomorrow."""
    SERIES = auto()
    HEED = auto()
    FIT = auto()
    """The baseline's parameters, or the surroundings that they are fitted to."""
    PREDICTIONS = auto()
    SECOND_HOP = auto()


@dataclass(frozen=True)
class Term:
    """A number for each unit. Combine terms and numbers with `+ - * / **`; `x / 0` is 0."""

    sql: str
    """The same formula in Spark SQL, which also tells terms apart."""
    columns: frozenset[str] = field(compare=False, repr=False)
    evaluate: Callable[[Any], Any] = field(compare=False, repr=False)
    """From the columns, by name."""
    function: Callable[..., Any] | None = field(default=None, compare=False, repr=False)
    operands: tuple[Term, ...] = field(default=(), compare=False, repr=False)
    needs: Needs = field(default=Needs.NOTHING, compare=False, repr=False)

    @staticmethod
    def of(value: Term | float) -> Term:
        """The same number for every unit."""
        if isinstance(value, Term):
            return value
        number = float(value)
        if not math.isfinite(number):
            raise ValueError(f"a term's constant must be finite, not {number}")
        return Term(f"({number!r}D)", frozenset(), partial(_constant, np.float64(number)))

    def __add__(self, other: Term | float) -> Term:
        return _apply("({0} + {1})", np.add, self, other)

    def __sub__(self, other: Term | float) -> Term:
        return _apply("({0} - {1})", np.subtract, self, other)

    def __rsub__(self, other: float) -> Term:
        return Term.of(other) - self

    def __neg__(self) -> Term:
        return 0 - self

    def __abs__(self) -> Term:
        return _apply("abs({0})", np.abs, self)

    def __mul__(self, other: Term | float) -> Term:
        factor = Term.of(other)
        if ONE in (self, factor):
            return factor if self == ONE else self
        return _apply("({0} * {1})", _multiply, *sorted((self, factor), key=lambda term: term.sql))

    def __truediv__(self, other: Term | float) -> Term:
        return _apply("if({1} = 0D, 0D, {0} / {1})", _divide, self, other)

    def __rtruediv__(self, other: float) -> Term:
        return Term.of(other) / self

    def __pow__(self, other: Term | float) -> Term:
        return _apply("power({0}, {1})", np.power, self, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __bool__(self) -> bool:
        raise TypeError("a term has one value per unit; multiply by a 0/1 term instead of using `if`")

    def log1p(self) -> Term:
        """log(1 + x); NaN at and below -1."""
        return _apply("coalesce(log1p({0}), double('NaN'))", _log1p, self)

    def exp(self) -> Term:
        return _apply("exp({0})", np.exp, self)

    def at_most(self, ceiling: Term | float) -> Term:
        """The smaller of the two."""
        return _apply("least({0}, {1})", np.minimum, self, ceiling)

    def at_least(self, floor: Term | float) -> Term:
        """The larger of the two."""
        return _apply("greatest({0}, {1})", np.maximum, self, floor)

    def exceeds(self, threshold: Term | float) -> Term:
        """1 where the term is above the threshold, else 0."""
        return _apply("if({0} > {1}, 1D, 0D)", _exceeds, self, threshold)


# Terms hold no closures: thousands are sent to the executors, and each closure would be pickled by itself.


def _constant(number: float, _: Any) -> float:
    return number


def _evaluate(function: Callable[..., Any], operands: Sequence[Term], columns: Any) -> Any:
    return function(*(term.evaluate(columns) for term in operands))


def _log1p(x: Any) -> Any:
    return np.where(x > -1, np.log1p(x), np.nan)


def _exceeds(x: Any, threshold: Any) -> Any:
    return np.greater(x, threshold).astype(float)


def _is_one(x: Any) -> bool:
    """For all units. A metric's scale and heed often are, and then cost no work."""
    return isinstance(x, float) and x == 1


def _multiply(a: Any, b: Any) -> Any:
    return a if _is_one(b) else b if _is_one(a) else a * b


def _divide(top: Any, bottom: Any) -> Any:
    if _is_one(bottom):
        return top
    return top / bottom if np.all(bottom) else np.where(bottom == 0, 0.0, top / np.where(bottom == 0, 1, bottom))


def column(name: str, needs: Needs = Needs.NOTHING) -> Term:
    """A column of doubles."""
    return Term(name, frozenset([name]), itemgetter(name), needs=needs)


def needs_of(terms: Iterable[Term]) -> Needs:
    return reduce(or_, (term.needs for term in terms), Needs.NOTHING)


def _apply(template: str, function: Callable[..., Any], *operands: Term | float) -> Term:
    """The function must leave its operands as they are."""
    terms = tuple(map(Term.of, operands))
    sql, columns = template.format(*(term.sql for term in terms)), frozenset().union(*(term.columns for term in terms))
    return Term(sql, columns, partial(_evaluate, function, terms), function, terms, needs_of(terms))


def call(function: Callable[..., Any], *operands: Term | float) -> Term:
    """For a function that Spark does not have. Its arguments may have a row for each of several series."""
    places = ", ".join(f"{{{place}}}" for place in range(len(operands)))
    return _apply(f"{function.__name__}({places})", function, *operands)


def factors(term: Term) -> list[Term]:
    return [each for operand in term.operands for each in factors(operand)] if term.function is _multiply else [term]


def floor(term: Term) -> Term:
    return _apply("double(floor({0}))", np.floor, term)


def is_nan(term: Term) -> Term:
    return _apply("double(isnan({0}))", lambda x: np.isnan(x).astype(float), term)


class Scope(IntEnum):
    """Which series have the same value of a term."""

    ALL = 0
    SAME_HEED = 1
    ONE = 2


def scope_of(term: Term) -> Scope:
    if Needs.SERIES in term.needs:
        return Scope.ONE
    return Scope.SAME_HEED if Needs.HEED in term.needs else Scope.ALL


def total(terms: Sequence[Term]) -> Term:
    """As a tree, since a long chain would overflow the stack."""
    half = len(terms) // 2
    return total(terms[:half]) + total(terms[half:]) if half else terms[0]


def weighted_total(weights: Sequence[Term], terms: Sequence[Term]) -> Term:
    """Each weight is the same for all units, so the terms that all series share take one matrix product."""

    def function(*operands: Any) -> Any:
        pairs = list(zip(operands[: len(weights)], operands[len(weights) :], strict=True))
        rest = (weight * values for weight, values in pairs if np.ndim(values) != 1)
        if not (shared := [pair for pair in pairs if np.ndim(pair[1]) == 1]):
            return sum(rest)
        slopes, columns = zip(*shared, strict=True)
        return sum(rest, np.hstack(np.broadcast_arrays(*slopes)) @ columns)

    template = " + ".join(f"{{{place}}} * {{{place + len(weights)}}}" for place in range(len(weights)))
    return _apply(f"({template})", function, *weights, *terms)


ONE = Term.of(1)


@dataclass(frozen=True, init=False)
class Products:
    """The sums of `left[i] * right[j]` for every i and j, such as a regression's X'X."""

    left: tuple[Term, ...]
    right: tuple[Term, ...]

    def __init__(self, left: Sequence[Term | float], right: Sequence[Term | float]) -> None:
        if not len(left) or not len(right):
            raise ValueError("a list of terms to sum is empty")
        object.__setattr__(self, "left", tuple(map(Term.of, left)))
        object.__setattr__(self, "right", tuple(map(Term.of, right)))

    @property
    def needs(self) -> Needs:
        return needs_of(self.left + self.right)


@dataclass(frozen=True, init=False)
class Reach(Products):
    """Products that are charged to every cluster whose draw reaches the unit: its own, and its neighbours'.

    With `by_share`, a cluster is charged in proportion to its share of the unit's neighbours; else in full.
    """

    by_share: bool

    def __init__(self, left: Sequence[Term | float], right: Sequence[Term | float], *, by_share: bool) -> None:
        super().__init__(left, right)
        object.__setattr__(self, "by_share", by_share)


@dataclass(frozen=True, init=False)
class Ungrouped(Products):
    """Products that need no replicates, so all groups are summed as one. They take far less room."""


@dataclass(frozen=True, init=False)
class Largest(Products):
    """Not the sums of these terms, but their largest values: minus infinity where there are no units."""

    def __init__(self, terms: Sequence[Term]) -> None:
        super().__init__(terms, [ONE])


Request = Term | float | Sequence[Term | float] | Products


def as_products(request: Request) -> tuple[Products, tuple[int, ...]]:
    """Any request as a block of products, with the shape in which the estimator gets it back."""
    if isinstance(request, Products):
        return request, (len(request.left), len(request.right))
    if isinstance(request, Term | int | float):
        return Products([request], [ONE]), ()
    return Products(request, [ONE]), (len(request),)
