"""The shapes that a spillover may have. Each is a normal prior on the sizes of the exposures."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from netab_spark.inference.exposures import EXPOSURES
from netab_spark.inference.terms import Array

LINE, CONTAGION, THRESHOLD, CURVE = KINDS = ("line", "contagion", "threshold", "curve")
NAMES = (*EXPOSURES, "further hops", "unseen")
FIRST, SECOND, BOTH = map(NAMES.index, ("line", "second hop", "both"))
_FURTHER, _UNSEEN = map(NAMES.index, ("further hops", "unseen"))


class Shape(NamedTuple):
    kind: str
    chance: float
    """Before the data are seen."""
    parts: Mapping[str, float]
    """Each exposure's part of the spillover."""
    slack: float = 0.0
    """The standard deviation with which each exposure's part strays from that."""
    is_by_own_arm: bool = False
    """Whether its slope depends on the unit's own arm. The line then takes the larger arm's slope for both."""
    cancels_direct: bool = False
    """Whether the direct effect, too, is only a spillover on the smaller arm, which a launch would end."""


_EXACT = (
    Shape(LINE, 0.15, {"line": 1}),
    Shape(LINE, 0.01, {"friends": 1}),
    Shape(CONTAGION, 0.09, {"line": 1, "second hop": 0.5}),
    Shape(CONTAGION, 0.09, {"line": 1, "second hop": 0.45, "further hops": 0.35}),
    Shape(CONTAGION, 0.25, {"line": 1, "second hop": 0.65, "further hops": 1.2}),
    Shape(THRESHOLD, 0.07, {"step": 1}),
    Shape(THRESHOLD, 0.03, {"step": 0.5, "line": 0.5}),
    Shape(THRESHOLD, 0.015, {"low step": 1}),
    Shape(THRESHOLD, 0.015, {"high step": 1}),
    Shape(CURVE, 0.05, {"saturating": 1}),
    Shape(CURVE, 0.13, {"count": 1}),
    Shape(CURVE, 0.08, {"first few": 1}),
    Shape(CURVE, 0.01, {"convex": 1}),
    Shape(CURVE, 0.01, {"both": 1}),
)
SHAPES = (
    *(shape._replace(chance=0.8 * shape.chance) for shape in _EXACT),
    # Very quiet data fit no shape exactly, and some fit none even roughly.
    *(shape._replace(chance=0.198 * shape.chance, slack=0.15) for shape in _EXACT),
    Shape(CURVE, 0.002, {"line": 1}, slack=2.0),
    Shape(CURVE, 0.05, {"line": 1, "both": -1}, is_by_own_arm=True),
    Shape(CURVE, 0.05, {"both": 1}, is_by_own_arm=True),
    Shape(CURVE, 0.05, {"line": 1}, is_by_own_arm=True, cancels_direct=True),
)
SIZE = 1.5
"""The spillover's prior standard deviation, over the size of what a line shows of it."""
FADING = 0.35
"""How far the second hop strays from its part, and the hops beyond it from theirs, as a share of the second's."""


def _parts(shape: Shape) -> Array:
    return np.array([shape.parts.get(name, 0.0) for name in NAMES]) / sum(max(part, 0) for part in shape.parts.values())


def _covariance(shape: Shape) -> Array:
    """Of the exposures' sizes: the flat ones, and then those in proportion to the baseline."""
    parts = _parts(shape)
    deviations = np.where(np.arange(len(parts)) < len(EXPOSURES), shape.slack, 0.0)
    deviations[[SECOND, _UNSEEN]] = np.hypot(shape.slack, FADING * parts[SECOND])
    strays = np.diag(deviations)
    # Nothing shows the further hops, so they stray with the second.
    strays[_FURTHER, SECOND] = deviations[SECOND] * parts[_FURTHER] / (parts[SECOND] or 1)
    return np.kron(np.eye(2) / 2, SIZE**2 * np.outer(parts, parts) + strays @ strays.T)


KIND_OF, CHANCES = np.array([each.kind for each in SHAPES]), np.array([each.chance for each in SHAPES])
PARTS, COVARIANCES = np.array(list(map(_parts, SHAPES))), np.array(list(map(_covariance, SHAPES)))
BY_OWN_ARM, CANCELS = np.array([(each.is_by_own_arm, each.cancels_direct) for each in SHAPES]).T
