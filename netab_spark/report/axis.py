"""The percent axis that all the lifts share."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import median

from netab_spark.report.summary import Summary

WIDEST = 4
"""An interval that reaches this many times further than the typical one is cut off, or the rest would be dots."""
ROOM = 1.1
"""A margin is never at the very end, so that an interval can be seen to cross it."""


@dataclass(frozen=True)
class Axis:
    limit: float

    @staticmethod
    def fitting(summary: Summary) -> Axis:
        drawn = list(filter(None, (line.as_lift for line in summary.lines)))
        reaches = [max(map(abs, each.ends or ())) for each in drawn] or [0.1]
        marks = (size for each in drawn for size in (abs(each.value or 0), ROOM * (each.margin or 0)))
        needed = max([min(max(reaches), WIDEST * median(reaches)), *marks, 1e-5])
        unit = 10 ** math.floor(math.log10(needed))
        return Axis(next(step * unit for step in (1, 1.5, 2, 3, 4, 6, 8, 10) if step * unit >= needed))

    def place(self, lift: float) -> float:
        """From 0 on the left to 100 on the right."""
        return round(50 + 50 * max(min(lift / self.limit, 1), -1), 2)
