"""Where units enter over days, a friend exposes a unit only for those of the unit's days on which both are there."""

from __future__ import annotations

from collections import ChainMap
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from netab_spark.inference.terms import Array, Term, column
from netab_spark.kernel.exposure import Units
from netab_spark.kernel.values import Definitions, Values

PRESENCE = column("presence")
"""The share of everyone that was there, on average over a unit's days. It stands in for that of its second hop."""


@dataclass(frozen=True)
class CountedDays:
    """Each unit's first and last, from 0."""

    first: Term
    last: Term
    entered: tuple[float, ...]
    """On each day, the share of the units that have entered."""

    def lived(self, units: Units, entry: Array, defined: Definitions) -> Units:
        """The rest of each tie is as one with a friend outside the population. `entry` is each slot's day."""
        values = Values(len(units.home), defined, units.columns.__getitem__)
        first, last = values.stack((self.first, self.last))[0].astype(np.int64).clip(0, len(self.entered) - 1)
        days, of = np.maximum(last - first + 1, 1), units.owners
        together = np.maximum(last[of] - np.maximum(first[of], entry[units.slots]) + 1, 0) / days[of]
        is_cut = np.bincount(of, (together < 1) * units.weights, len(days)) > 0
        so_far = np.cumsum([0, *self.entered])
        added = {
            "dangles": np.logical_or(units.columns["dangles"], is_cut),
            PRESENCE.sql: np.maximum(so_far[last + 1] - so_far[first], 0) / days,
        }
        others: Any = units.columns
        return replace(units, columns=ChainMap(added, others), weights=units.weights * together)
