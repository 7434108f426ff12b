"""What the networks see: per-unit *channels*, passed along the edges once, before any training.

The channels are a constant 1, a flag for each non-control level, and the unit's traits. `hops[i, k, j]` is
channel j after k rounds of propagation. Propagation is linear, so the flag of an arm that everyone has
propagates exactly as the constant does, and counterfactuals need no second pass over the edges.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from netab_spark.graph.memory import Array, MemoryGraph


@dataclass(frozen=True)
class Architecture:
    rounds: int
    chebyshev: bool
    """Propagate by the scaled Laplacian, -A[i, j] / sqrt(d_i d_j), rather than by the neighbours' mean."""
    version: str


ARCHITECTURES = {
    "default": Architecture(2, False, "netab-sign-1"),
    "paper": Architecture(1, True, "netab-cheb-1"),
    "paper-relu": Architecture(1, True, "netab-cheb-relu-1"),
}


def launched(hops: Array, levels: int, arm: int) -> Array:
    """The channels if everyone had this arm."""
    result = hops.copy()
    result[:, :, 1:levels] = 0
    if arm:
        result[:, :, arm] = hops[:, :, 0]
    return result


def propagate(graph: MemoryGraph, channels: Sequence[Array], architecture: Architecture) -> Array:
    """In memory; `predictors.propagation` does the same in Spark."""
    strength = graph.strength[:, None]
    send, receive = (strength**-0.5, -(strength**-0.5)) if architecture.chebyshev else (1.0, 1 / strength)
    hops = [np.column_stack(channels).astype(float)]
    for _ in range(architecture.rounds):
        hops.append(graph.adjacency @ (hops[-1] * send) * receive)
    return np.stack(hops, axis=1)


def standardized_traits(graph: MemoryGraph, more: Sequence[Array]) -> list[Array]:
    """Degree, log degree, c and these."""
    traits = (graph.degree, np.log1p(graph.degree), graph.c, *more)
    return [(x - x.mean()) / (x.std() if np.ptp(x) else 1) for x in traits]
