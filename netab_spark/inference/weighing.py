"""Weighs the shapes of a spillover, and works out what a regression on a straight line misses under each.

The estimator is linear in the outcomes, so under each shape the evidence and the estimator's error are jointly normal,
and both the weights and the corrections have closed forms.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from netab_spark.inference import shapes
from netab_spark.inference.evidence_noise import MEANS, ROUNDING, SECOND_HOP, SPILLOVER, rounding, through, whole_redraw
from netab_spark.inference.readings import Readings
from netab_spark.inference.shapes import BOTH, CONTAGION, FIRST, KINDS, LINE, NAMES, SECOND
from netab_spark.inference.terms import Array

LEAST_SEEN = 0.25
"""A shape of which a line would show less than this is not taken to be any larger for that."""
PLAIN = 4.0
"""Evidence is plain beyond this many standard errors."""
NEGLIGIBLE = 1e-12
WIDE_OPEN = 0.05
"""From this weight on, the interval holds all of that of a shape by own arm. The smaller arm says little about such a
shape, so the weights alone would leave it out too often."""
RULED_OUT = 0.02
"""The weight below which the data have ruled out a kind of shape."""
ABANDONED = 0.002
"""Below this weight, the plain line gives way to another shape of its own kind. Noise alone seldom takes it there."""


@dataclass(frozen=True)
class Weighed:
    """The three means under each shape."""

    weights: Array
    """They are 0 for the shapes by own arm, which only widen the interval. Those are exact, so where nothing else
    fits they would push out the loose shapes, and be sure of a wrong answer."""
    shifts: Array
    """From the estimator's own, shaped (shape, mean)."""
    covariances: Array
    """Shaped (shape, estimate of the noise, mean, mean)."""
    of_fit: Array
    """The same for the estimator's own means, with no axis for the shape."""
    hops: int
    """How far the estimator's own fit looks."""
    by_own_arm: Array | float = 0.0
    """The weights that those shapes would have, and 0 for the others."""

    @property
    def fit_stands(self) -> bool:
        """While its own shape is open, the estimator's means are the ones to publish, since they are the quietest."""
        as_line = LINE in self.open_kinds and self.weights[0] > ABANDONED
        return bool(as_line or (self.hops > 1 and CONTAGION in self.open_kinds))

    @property
    def floors(self) -> Array:
        """For each shape, and then for the estimator's own fit: the least that it counts for, by itself."""
        return np.append(np.minimum(self.by_own_arm / WIDE_OPEN, 1), self.fit_stands)

    @property
    def open_kinds(self) -> tuple[str, ...]:
        weights = self.weights + self.by_own_arm
        return tuple(kind for kind in KINDS if weights[kind == shapes.KIND_OF].sum() > RULED_OUT)


def weigh(results: Array, left_out: Array, redrawn: Array, readings: Readings) -> Weighed:
    """`left_out` is the results' covariance by the jackknife. `redrawn` is that of those which have a pull."""
    responses, shared_size = _of_ratio(readings) if readings.parts else ([_response(readings)], 0.0)
    response, at_launch = np.hstack(responses)[:-1], np.hstack(responses)[-1]
    to_evidence = np.eye(len(results))[MEANS - 1 :]
    to_evidence[SPILLOVER, :MEANS] = 1, 0, -1
    evidence, shown = to_evidence @ results, to_evidence @ response
    second_hop = shown[SECOND_HOP, SECOND], _unlike(readings.one_hop[:, SECOND] / (readings.at_launch[SECOND] or 1))
    noises = np.stack([left_out, whole_redraw(redrawn, left_out, to_evidence, *second_hop, readings)])
    missed = np.outer([1, 0, 0], at_launch) - response[:MEANS]
    both = _sizes_of(BOTH, at_launch)
    # Under each shape: the sizes that follow from the results, and the evidence that is left beside them.
    to_sizes = np.multiply.outer(shapes.CANCELS, _to_cancelling(response, at_launch))
    to_rest = to_evidence - shown @ to_sizes
    rest, noise = to_rest @ results, _larger(*(through(to_rest, each) for each in noises))
    noise += rounding(left_out, redrawn) * np.eye(len(evidence))

    own = slice(2 * len(NAMES))
    modifiers = max(at_launch[own].reshape(2, -1)[:, FIRST].sum(), 1)
    seen = shown[SPILLOVER, own].reshape(2, -1).sum(axis=0) / modifiers
    size = _shown_size(evidence, noise[0].diagonal(), shown[:, own])
    # With no noise at all, the priors alone would be singular.
    noise += ROUNDING**1.5 * size * np.eye(len(evidence))
    seen = np.maximum(abs(shapes.PARTS @ seen), LEAST_SEEN)
    per_seen = shapes.COVARIANCES / seen[:, None, None] ** 2
    priors = np.kron(np.diag([size, shared_size][: len(responses)]), per_seen)
    expected = shown @ priors @ shown.T + noise
    inverse = np.linalg.inv(expected)
    misfits = np.einsum("se,sef,sf->s", rest, inverse, rest) + np.linalg.slogdet(expected)[1]
    log_odds = np.log(_chances(float((missed[0] - missed[1]) @ both) * seen)) - misfits / 2
    weights = special.softmax(np.where(shapes.BY_OWN_ARM, -np.inf, log_odds))
    by_own_arm = special.softmax(log_odds) * shapes.BY_OWN_ARM

    gains = missed @ priors @ shown.T @ inverse
    to_shifts = missed @ to_sizes + gains @ to_rest
    corrected, still_missed = np.eye(len(results))[:MEANS] + to_shifts, missed - gains @ shown
    covariances = through(corrected[:, None], noises) + through(still_missed, priors)[:, None]
    return Weighed(weights, to_shifts @ results, covariances, noises[:, :MEANS, :MEANS], readings.hops, by_own_arm)


def _sizes_of(exposure: int, at_launch: Array) -> Array:
    """Of all exposures, in a spillover of 1 through this one: half flat and half proportional, if both apply."""
    sizes, places = np.zeros(len(at_launch)), [exposure, exposure + len(NAMES)]
    sizes[places] = at_launch[places] / max(at_launch[places].sum(), 1)
    return sizes


def _to_cancelling(response: Array, at_launch: Array) -> Array:
    """From the results to the exposures' sizes, if the direct effect is a spillover on the smaller arm in disguise."""
    both, line = (_sizes_of(each, at_launch) for each in (BOTH, FIRST))
    to_direct = np.zeros(len(response))
    to_direct[:MEANS] = 0, -1, 1
    usual_share = float(to_direct @ response @ both)
    if usual_share < 0.5:
        # A treated unit gains, and loses that again as its friends are treated.
        return np.outer(both, to_direct) / (usual_share - 1)
    # An untreated unit loses from its treated friends.
    return np.outer(both - line, to_direct) / usual_share


def _chances(missed: Array) -> Array:
    """A shape by own arm counts as far as the line both shows and misses it. With half treated, it misses none."""
    return np.asarray(shapes.CHANCES * np.where(shapes.BY_OWN_ARM, np.clip(abs(missed), NEGLIGIBLE, 1), 1))


def _shown_size(evidence: Array, variances: Array, shown: Array) -> float:
    """The square of the spillover that a line shows, with its noise; or the least that other plain evidence needs."""
    needed = (evidence**2 - PLAIN**2 * variances) / np.maximum((shown**2).max(axis=1), ROUNDING)
    return max(float(evidence[SPILLOVER] ** 2 + variances[SPILLOVER]), float(needed[SPILLOVER + 1 :].max()))


def _of_ratio(readings: Readings) -> tuple[list[Array], float]:
    """Two responses: to the ratio's own spillover, and to one that moves both parts alike; and the square of that one.

    The second leaves the ratio at launch as it was. But each part has its own weights, so a line misses a different
    share of it in each.
    """
    top, bottom = (_response(part.readings) for part in readings.parts)
    # A part that has no baseline takes a proportional spillover as a flat one.
    top, bottom = (
        np.where(other[-1] * (own[-1] == 0) > 0, np.roll(own, len(NAMES), axis=1), own)
        for own, other in ((top, bottom), (bottom, top))
    )
    of_top, of_bottom = (part.spillover for part in readings.parts)
    share = of_top**2 / (of_top**2 + of_bottom**2) if of_bottom**2 else 1.0
    shared = of_top * (1 - share) - of_bottom * share
    return [share * top + (1 - share) * bottom, top - bottom], shared**2


def _response(readings: Readings) -> Array:
    """Of the results to each exposure. The last row is its spillover at launch: 1, unless it does not apply or is
    partly seen."""
    applies = readings.at_launch > 0
    per_launch = applies / np.where(applies, readings.at_launch, 1)
    halves = (np.split(each, 2, axis=-1) for each in (readings.response * per_launch, readings.one_hop * per_launch))
    responses, at_launch = [], []
    unseen = np.where(np.arange(len(readings.response)) < MEANS, readings.chance, 0.0)
    for response, one_hop, own in zip(*halves, np.split(applies, 2), strict=True):
        # The third hop is like the first and the second, as far as the second is like the unit's own arm and the first.
        # The rest of it reaches every unit alike, so the experiment cannot see it.
        alike = np.maximum(one_hop[:, SECOND], 0)
        alike /= max(alike.sum(), 1)
        rest = _unlike(alike) * own[SECOND]
        responses += [response, response[:, [FIRST, SECOND]] @ alike + rest * unseen, rest**0.5 * unseen]
        at_launch += [*own, own[SECOND], rest**0.5]
    return np.vstack([np.column_stack(responses), at_launch])


def _unlike(over_one_hop: Array) -> float:
    """The part of the second hop that shows neither as a direct effect nor as a spillover."""
    return max(1 - float(np.maximum(over_one_hop, 0).sum()), 0)


def _larger(left_out: Array, redrawn: Array) -> Array:
    """Of the evidence's two covariances: the redraw's, with each variance at least the jackknife's."""
    return np.asarray(redrawn + np.maximum(left_out - redrawn, 0) * np.eye(redrawn.shape[-1]))
