"""The units to which a metric's baseline and heed are fitted."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from scipy import sparse

from netab_spark.inference.terms import Array


@dataclass(frozen=True)
class Sample:
    columns: Mapping[str, Array]
    """What is known of them before the start."""
    level: Array
    cell: Array
    """Units with the same one are in one group of clusters and one arm."""
    shares: Array
    """Shaped (level, unit)."""
    draws: sparse.csr_array
    """Shaped (unit, cell): the share of its neighbours that are in that cell."""
    part: float
    """Their share of the population."""

    @cached_property
    def squared_draws(self) -> sparse.csr_array:
        return self.draws * self.draws
