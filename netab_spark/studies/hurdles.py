"""How far above its margin a direct effect must be to count.

With uneven arms, a direct effect might be a spillover that a launch would end. That doubt grows with the effect, so the
interval of a draw with no effect does not show it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from netab_spark.inference.compare import Comparison
from netab_spark.inference.mixture import USUAL_ALPHA, Mixture
from netab_spark.inference.terms import Array

MULTIPLES = np.geomspace(1, 16, 9)
"""Of the margin: the effects that are tried."""
SLIGHT = 0.1
"""Shapes by own arm that count for less than this hold no effect back."""


@np.errstate(all="ignore")
def hurdles(found: Comparison, alphas: Sequence[float]) -> Array:
    """For each alpha, as a multiple of the margin."""
    quiet = found.with_direct(0).contrast if found.with_direct else None
    if not (found.with_direct and isinstance(quiet, Mixture)) or np.max(quiet.floors[:-1]) < SLIGHT:
        return np.ones(len(alphas))
    effects = quiet.margin_of_noise(USUAL_ALPHA) * MULTIPLES
    moved = (found.with_direct(effect - quiet.effect).contrast for effect in effects)
    deviates = _deviates([each.p_value if each else 1 for each in moved])
    # A larger effect may fit such a spillover better than a smaller one. The last that fails counts.
    needed = np.interp(_deviates(alphas), np.minimum.accumulate(deviates[::-1])[::-1], effects)
    margins = np.array([quiet.effect - quiet.interval(alpha)[0] for alpha in alphas])
    return np.asarray(np.maximum(needed / np.maximum(margins, np.finfo(float).tiny), 1))


def _deviates(p_values: Sequence[float]) -> Array:
    return np.asarray(-special.ndtri(np.maximum(p_values, 1e-300) / 2))
