"""The percent axis that all the lifts share."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median

from netab_spark.report.sentences import Change

WIDEST = 4
"""An interval that reaches this many times further than the typical one is cut off, or the rest would be dots."""


@dataclass(frozen=True)
class Axis:
    limit: float

    @staticmethod
    def fitting(changes: Sequence[Change]) -> Axis:
        drawn = [change for change in changes if change.is_relative and change.ends]
        reaches = [max(map(abs, change.ends or ())) for change in drawn] or [0.1]
        needed = max([min(max(reaches), WIDEST * median(reaches)), *(abs(each.value or 0) for each in drawn), 1e-5])
        unit = 10 ** math.floor(math.log10(needed))
        return Axis(next(step * unit for step in (1, 1.5, 2, 3, 4, 6, 8, 10) if step * unit >= needed))

    def place(self, lift: float) -> float:
        """From 0 on the left to 100 on the right."""
        return round(50 + 50 * max(min(lift / self.limit, 1), -1), 2)
