"""An effect of known size, added to real outcomes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from netab_spark.graph.memory import Array, MemoryGraph

PlantedShape = Literal[
    "line", "threshold", "contagion", "two-hops", "saturating", "zero-sum", "untreated-only", "head-start"
]
ROUNDS = 20


@dataclass(frozen=True)
class Planted:
    """Adds `direct` times the unit's own treatment and `spillover` times its exposure,
    both as a share of the unit's `own` value or of the metric's `mean`."""

    direct: float = 0.0
    spillover: float = 0.0
    share_of: Literal["own", "mean"] = "own"
    shape: PlantedShape = "line"
    """The exposure is its neighbours' treated share; or whether that is over half; or their own lift, as a share
    of that at launch; or two thirds the share and one third their mean share; or a curve that rises fast and levels
    off; or minus what treated units take from it, half as its neighbours and half from further away;
    or the treated share, for untreated units only; or minus that share, for treated units only."""

    @property
    def at_launch(self) -> float:
        """For a unit with friends."""
        exposures = {"zero-sum": -1, "head-start": -1, "untreated-only": 0}
        return self.direct + self.spillover * exposures.get(self.shape, 1)

    def lift(self, graph: MemoryGraph, treated: Array) -> Array:
        """`treated` is 0 or 1 for each cluster."""
        return self.direct * treated[graph.cluster] + self.spillover * self._exposure(graph, treated)

    def _exposure(self, graph: MemoryGraph, treated: Array) -> Array:
        share = graph.treated_share(treated)
        if self.shape == "threshold":
            return (share > 0.5 + 1e-9) * 1.0
        if self.shape == "two-hops":
            return (2 * share + graph.one_hop_further(share)) / 3
        if self.shape == "saturating":
            return 1 - (1 - share) ** 4
        if self.shape == "untreated-only":
            return (1 - treated[graph.cluster]) * share
        if self.shape == "head-start":
            return -treated[graph.cluster] * share
        if self.shape == "contagion":
            return _passed_on(graph, share, self.spillover / (self.direct + self.spillover or 1))
        return -_passed_on(graph, share, 0.5) if self.shape == "zero-sum" else share

    def added(self, y: Array, lift: Array) -> Array:
        return np.asarray(lift * (y if self.share_of == "own" else y.mean()))


def _passed_on(graph: MemoryGraph, share: Array, part: float) -> Array:
    """The exposure of which this part is the neighbours' mean exposure, and the rest the treated share."""
    exposure = share
    for _ in range(ROUNDS):
        exposure = (1 - part) * share + part * graph.one_hop_further(exposure)
    return exposure
