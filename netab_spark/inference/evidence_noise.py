"""The covariance of an estimator's means and readings over the draws, also of the readings that have no pull.

Where friends are alike, the redraw finds noise that the jackknife misses. It comes from whole neighbourhoods that lie
above or below their baseline. A draw's second hop falls on much the same neighbourhood as its first, so that noise
is in the second hop too.
"""

from __future__ import annotations

import numpy as np

from netab_spark.inference.readings import Readings
from netab_spark.inference.terms import Array

MEANS = 3
"""The results begin with the arm's mean, the control's, and the mean if a unit alone had the arm."""
SPILLOVER, SECOND_HOP = 0, 3
"""Places in the evidence."""
_OF_SECOND_HOP = MEANS - 1 + SECOND_HOP
"""Its place among the results."""
SLACK = 1.5
"""On the second hop's part of that noise in an estimate. It is inferred from the first hop's, often from few draws."""
ROUNDING = 1e-8


def whole_redraw(
    redrawn: Array, left_out: Array, to_evidence: Array, response: float, unlike: float, readings: Readings
) -> Array:
    """`response` is that of the second hop's reading to a spillover of 1 over that hop. `unlike` is the part of the
    second hop that a unit's own arm and its first hop do not stand in for."""
    of_slope = left_out[_OF_SECOND_HOP, _OF_SECOND_HOP] / max(response**2, ROUNDING)
    if readings.hops == 1:
        return _over_one_hop(redrawn, left_out, to_evidence, of_slope, readings)
    # A pull sees only what a fit over one hop would give. Each result is that, plus a multiple of the second's slope.
    same, slope = np.eye(len(left_out)), left_out[_OF_SECOND_HOP]
    multiples = slope / max(slope[_OF_SECOND_HOP], rounding(left_out, redrawn)) * (1 - same[_OF_SECOND_HOP])
    added = np.outer(multiples, same[_OF_SECOND_HOP])
    over_one_hop = through(same - added, left_out)
    # As mere evidence, the second hop can afford a loose bound on its noise. In the estimate, only its unlike part
    # counts, and that errs to the same side as the first hop.
    of_first_hop = through(to_evidence[:1], over_one_hop).item()
    counted = SLACK * unlike * (unlike * of_slope + 2 * of_first_hop)
    found = _over_one_hop(redrawn, over_one_hop, to_evidence, counted, readings)
    return through(same + added, found)


def _over_one_hop(
    redrawn: Array, left_out: Array, to_evidence: Array, of_second_hop: float, readings: Readings
) -> Array:
    """The probes that have no pull get the jackknife's covariance, raised by what that misses of the others'.

    Two units' pairs or triples go together no more than their shares do, so the spillover's factor bounds theirs. Of
    the second hop, the jackknife may miss as much as of any of the others, and beside less information:
    `of_second_hop` is the variance of its slope.
    """
    pulled = [*range(MEANS), *(MEANS + each for each in readings.pulled)]
    others = np.delete(np.arange(len(left_out)), pulled)
    found = np.zeros_like(left_out)
    found[np.ix_(pulled, pulled)] = redrawn
    by_redraw, by_jackknife = (through(to_evidence[:SECOND_HOP], each).diagonal() for each in (found, left_out))
    by_jackknife = np.maximum(by_jackknife, rounding(left_out, redrawn))
    missed = np.maximum(by_redraw / by_jackknife - 1, 0)
    factors = np.full(len(others), 1 + missed[SPILLOVER])
    factors[0] = 1 + missed.max() * of_second_hop / by_jackknife[SPILLOVER]
    found[np.ix_(others, others)] = left_out[np.ix_(others, others)] * np.sqrt(np.outer(factors, factors))
    return found


def through(matrix: Array, covariance: Array) -> Array:
    return np.asarray(matrix @ covariance @ matrix.swapaxes(-1, -2))


def rounding(left_out: Array, redrawn: Array) -> float:
    """A variance that is as good as none, beside those of the two means."""
    return ROUNDING * float(max(left_out[:2, :2].max(), redrawn[:2, :2].max()))
