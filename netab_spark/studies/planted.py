"""An effect of known size, added to real outcomes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from netab_spark.graph.memory import Array, MemoryGraph


@dataclass(frozen=True)
class Planted:
    """Adds `direct` times the unit's own treatment and `spillover` times its neighbours' treated share,
    both as a share of the unit's `own` value or of the metric's `mean`."""

    direct: float = 0.0
    spillover: float = 0.0
    share_of: Literal["own", "mean"] = "own"

    def lift(self, graph: MemoryGraph, treated: Array) -> Array:
        """`treated` is 0 or 1 for each cluster."""
        return self.direct * treated[graph.cluster] + self.spillover * graph.treated_share(treated)

    def added(self, y: Array, lift: Array) -> Array:
        return np.asarray(lift * (y if self.share_of == "own" else y.mean()))
