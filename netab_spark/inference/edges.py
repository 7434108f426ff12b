"""A rate of 99% is the same fact as one of 1%, but a regression fits the rare side far better.

So a regression is given a metric's distance from the *edge* that most units are near, and its means are moved back.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from netab_spark.inference.terms import Array, Term

Numbers = TypeVar("Numbers", Term, Array)
ROUNDING = 1e-12


@dataclass(frozen=True)
class Edge:
    at: float
    sign: float
    """1 if the metric lies above it, and -1 if below."""

    def distance(self, top: Numbers, bottom: Numbers | float = 1.0) -> Numbers:
        """Of a metric; or of a ratio's numerator, from `at` times its denominator."""
        gap = (top - bottom * self.at) * self.sign
        noise = abs(top) * ROUNDING
        return gap * (abs(gap).exceeds(noise) if isinstance(gap, Term) else abs(gap) > noise)

    def of_parts(self, parts: Sequence[Mapping[str, Any]], drawn: Any) -> dict[str, Any]:
        """The distance's columns. `drawn` is the share of a unit's neighbours that are in the population."""
        one = {name: drawn if name == "near_pre" else 1.0 for name in parts[0]}
        top, bottom = parts[0], parts[1] if len(parts) > 1 else one
        return {name: None if top[name] is None else self.distance(top[name], bottom[name]) for name in top}

    def restore(self, mean: float) -> float:
        return self.at + self.sign * mean


def find_edge(level: Array, top: Array, bottom: Array | None = None) -> Edge | None:
    """From a sample of the units, with their arms. None if the metric is best taken as it is."""
    if not len(top) or not np.isfinite(top).all():
        return None
    if bottom is None:
        at_top = top == top.max()
        return Edge(float(top.max()), -1.0) if at_top.mean() > 0.5 and top.any() else None
    counted = bottom > 0
    if not counted.any() or not np.isfinite(bottom).all() or top.min() < 0 or bottom.min() < 0:
        return None
    rates, level = top[counted] / bottom[counted], level[counted]
    low, high, mean = float(rates.min()), float(rates.max()), top.sum() / bottom.sum()
    # An arm that lies wholly on an edge gets exactly that mean only if it is this edge.
    holds_arm = [any((rates[level == arm] == end).all() for arm in np.unique(level)) for end in (low, high)]
    is_near_top = holds_arm[1] if holds_arm[0] != holds_arm[1] else high - mean < mean - low
    if is_near_top and not top[~counted].any():
        return Edge(high, -1.0)
    return Edge(low, 1.0) if low else None
