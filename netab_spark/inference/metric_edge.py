"""A rate of 99% is the same fact as one of 1%, but a regression fits the rare side far better.

So a regression is given a metric's distance from the *edge* that most units are near, and its means are moved back.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from netab_spark.inference.terms import Array, Term

TermOrArray = TypeVar("TermOrArray", Term, Array)
OfSeries = TypeVar("OfSeries")
ROUNDING = 1e-12


@dataclass(frozen=True)
class MetricEdge:
    at: float
    sign: float
    """1 if the metric lies above it, and -1 if below."""

    def distance(self, top: TermOrArray, bottom: TermOrArray | float = 1.0) -> TermOrArray:
        """Of a metric; or of a ratio's numerator, from `at` times its denominator."""
        gap = (top - bottom * self.at) * self.sign
        noise = abs(top) * ROUNDING
        return gap * (abs(gap).exceeds(noise) if isinstance(gap, Term) else abs(gap) > noise)

    def of_parts(self, parts: Sequence[Mapping[str, Any]], drawn: Any) -> dict[str, Any]:
        """The distance's columns. `drawn` is the share of a unit's neighbours that are in the population."""
        one = {name: drawn if name == "near_pre" else 1.0 for name in parts[0]}
        top, bottom = parts[0], parts[1] if len(parts) > 1 else one
        return {name: self.distance(top[name], bottom[name]) for name in top}

    def restore(self, mean: float) -> float:
        return self.at + self.sign * mean


def by_place(metrics: Collection[tuple[MetricEdge | None, Sequence[OfSeries]]]) -> list[OfSeries]:
    """Each metric has an item for each series, and then one for any distance. All the distances go to the end."""
    of_series = [item for edge, items in metrics for item in (items[:-1] if edge else items)]
    return of_series + [items[-1] for edge, items in metrics if edge]


def find_edge(level: Array, parts: Sequence[Array]) -> MetricEdge | None:
    """From a sample of the units, with their arms. None if the metric is best taken as it is, as a quantile is."""
    top, bottom = parts[0], parts[1] if len(parts) > 1 else None
    if len(parts) > 2 or not len(top) or not np.isfinite(top).all():
        return None
    if bottom is None:
        at_top = top == top.max()
        return MetricEdge(float(top.max()), -1.0) if at_top.mean() > 0.5 and top.any() else None
    counted = bottom > 0
    if not counted.any() or not np.isfinite(bottom).all() or top.min() < 0 or bottom.min() < 0:
        return None
    rates, level = top[counted] / bottom[counted], level[counted]
    low, high, mean = float(rates.min()), float(rates.max()), top.sum() / bottom.sum()
    # An arm that lies wholly on an edge gets exactly that mean only if it is this edge.
    holds_arm = [any((rates[level == arm] == end).all() for arm in np.unique(level)) for end in (low, high)]
    is_near_top = holds_arm[1] if holds_arm[0] != holds_arm[1] else high - mean < mean - low
    if is_near_top and not top[~counted].any():
        return MetricEdge(high, -1.0)
    return MetricEdge(low, 1.0) if low else None
