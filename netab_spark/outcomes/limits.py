"""What the config does to a unit's total: `at_least`, `cap` and `floor`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

from netab_spark.config.metrics import LowPercentile, Percentile, Series
from netab_spark.inference.terms import Term
from netab_spark.inference.threshold_grid import Distribution

SIGNS = {"cap": 1, "floor": -1}


class LimitOf(NamedTuple):
    prefix: str
    """`y` or `pre`. The percentiles of the pre-period are its own, so that it stays the same from day to day."""
    series: int
    kind: str
    """`cap` or `floor`."""


class Limit(NamedTuple):
    at: float | None
    """None for a percentile of no totals."""
    is_idle: bool = False
    """Whether it is a percentile that no total is beyond."""


Limits = Mapping[LimitOf, Limit]


def given_limits(
    series: Sequence[Series], prefixes: Sequence[str]
) -> tuple[dict[LimitOf, Limit], dict[LimitOf, Percentile | LowPercentile]]:
    """Those that are numbers, and those that are still to be found."""
    every = (LimitOf(*each) for each in product(prefixes, range(len(series)), SIGNS))
    given = {key: limit for key in every if (limit := getattr(series[key.series], key.kind)) is not None}
    numbers = {key: Limit(limit) for key, limit in given.items() if isinstance(limit, float)}
    return numbers, {key: limit for key, limit in given.items() if key not in numbers}


def at_percentile(limit: Percentile | LowPercentile, sizes: Distribution | None) -> Limit:
    """By nearest rank, among the sizes of the totals that are on its side of 0."""
    if sizes is None:
        return Limit(None, is_idle=True)
    sign = 1 if isinstance(limit, Percentile) else -1
    size = sizes.quantile(limit.percentile / 100 if sign > 0 else 1 - limit.percentile / 100)
    return Limit(sign * size, size == sizes.values[-1])


def limit_at(limits: Limits, prefix: str, index: int, kind: str) -> float | None:
    return limits.get(LimitOf(prefix, index, kind), Limit(None)).at


def limited(total: Term, series: Series, limits: Limits, prefix: str, index: int) -> Term:
    """Adding total * 0 keeps the NaN of a bad value."""
    # A sum of fractions may fall short by its rounding, and a difference of two long sums by theirs.
    value = total if series.at_least is None else total.exceeds(series.at_least * (1 - 1e-10))
    for kind, bound in (("cap", Term.at_most), ("floor", Term.at_least)):
        if (at := limit_at(limits, prefix, index, kind)) is not None:
            value = bound(value, at)
    return total if value is total else value + total * 0
