"""Weighs the shapes that a spillover may have, and works out what a regression on a straight line misses under each.

A shape is a normal prior on the sizes of the exposures. The estimator is linear in the outcomes, so under each shape
the evidence and the estimator's error are jointly normal, and both the weights and the corrections have closed forms.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from netab_spark.inference.evidence_noise import MEANS, ROUNDING, SECOND_HOP, SPILLOVER, rounding, through, whole_redraw
from netab_spark.inference.exposures import EXPOSURES
from netab_spark.inference.readings import Readings
from netab_spark.inference.terms import Array

LINE, CONTAGION, THRESHOLD, CURVE = KINDS = ("line", "contagion", "threshold", "curve")
_NAMES = (*EXPOSURES, "further hops", "unseen")
_FIRST, _SECOND, _FURTHER, _UNSEEN = map(_NAMES.index, ("line", "second hop", "further hops", "unseen"))


class Shape(NamedTuple):
    kind: str
    chance: float
    """Before the data are seen."""
    parts: Mapping[str, float]
    """Each exposure's part of the spillover at launch."""
    slack: float = 0.0
    """The standard deviation with which each exposure's part strays from that."""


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
)
SIZE = 1.5
"""The spillover's prior standard deviation, over the size of what a line shows of it."""
LEAST_SEEN = 0.25
"""A shape of which a line would show less than this is not taken to be any larger for that."""
FADING = 0.35
"""How far the second hop strays from its part, and the hops beyond it from theirs, as a share of the second's."""
PLAIN = 4.0
"""Evidence is plain beyond this many standard errors."""
RULED_OUT = 0.02
"""The weight below which the data have ruled out a kind of shape."""
ABANDONED = 0.002
"""Below this weight, the plain line gives way to another shape of its own kind. Noise alone seldom takes it there."""


def _parts(shape: Shape) -> Array:
    return np.array([shape.parts.get(name, 0.0) for name in _NAMES]) / sum(shape.parts.values())


def _covariance(shape: Shape) -> Array:
    """Of the exposures' sizes: the flat ones, and then those in proportion to the baseline."""
    parts = _parts(shape)
    deviations = np.where(np.arange(len(parts)) < len(EXPOSURES), shape.slack, 0.0)
    deviations[[_SECOND, _UNSEEN]] = np.hypot(shape.slack, FADING * parts[_SECOND])
    strays = np.diag(deviations)
    # Nothing shows the further hops, so they stray with the second.
    strays[_FURTHER, _SECOND] = deviations[_SECOND] * parts[_FURTHER] / (parts[_SECOND] or 1)
    return np.kron(np.eye(2) / 2, SIZE**2 * np.outer(parts, parts) + strays @ strays.T)


_KINDS, _CHANCES = np.array([each.kind for each in SHAPES]), np.array([each.chance for each in SHAPES])
_PARTS, _COVARIANCES = np.array(list(map(_parts, SHAPES))), np.array(list(map(_covariance, SHAPES)))


@dataclass(frozen=True)
class Weighed:
    """The three means under each shape."""

    weights: Array
    shifts: Array
    """From the estimator's own, shaped (shape, mean)."""
    covariances: Array
    """Shaped (shape, estimate of the noise, mean, mean)."""
    of_fit: Array
    """The same for the estimator's own means, with no axis for the shape."""
    hops: int
    """How far the estimator's own fit looks."""

    @property
    def fit_stands(self) -> bool:
        """While its own shape is open, the estimator's means are the ones to publish, since they are the quietest."""
        as_line = LINE in self.open_kinds and self.weights[0] > ABANDONED
        return bool(as_line or (self.hops > 1 and CONTAGION in self.open_kinds))

    @property
    def open_kinds(self) -> tuple[str, ...]:
        return tuple(kind for kind in KINDS if self.weights[kind == _KINDS].sum() > RULED_OUT)


def weigh(results: Array, left_out: Array, redrawn: Array, readings: Readings) -> Weighed:
    """`left_out` is the results' covariance by the jackknife. `redrawn` is that of those which have a pull."""
    responses, shared_size = _of_ratio(readings) if readings.parts else ([_response(readings)], 0.0)
    response, at_launch = np.hstack(responses)[:-1], np.hstack(responses)[-1]
    to_evidence = np.eye(len(results))[MEANS - 1 :]
    to_evidence[SPILLOVER, :MEANS] = 1, 0, -1
    evidence, shown = to_evidence @ results, to_evidence @ response
    second_hop = shown[SECOND_HOP, _SECOND], _unlike(readings.one_hop[:, _SECOND] / (readings.at_launch[_SECOND] or 1))
    noises = np.stack([left_out, whole_redraw(redrawn, left_out, to_evidence, *second_hop, readings)])
    noise = _larger(*(to_evidence @ noises @ to_evidence.T))
    noise += rounding(left_out, redrawn) * np.eye(len(noise))

    own = slice(2 * len(_NAMES))
    modifiers = max(at_launch[own].reshape(2, -1)[:, _FIRST].sum(), 1)
    seen = shown[SPILLOVER, own].reshape(2, -1).sum(axis=0) / modifiers
    size = _shown_size(evidence, noise.diagonal(), shown[:, own])
    # With no noise at all, the priors alone would be singular.
    noise += ROUNDING**1.5 * size * np.eye(len(noise))
    per_seen = _COVARIANCES / np.maximum(abs(_PARTS @ seen), LEAST_SEEN)[:, None, None] ** 2
    priors = np.kron(np.diag([size, shared_size][: len(responses)]), per_seen)
    expected = shown @ priors @ shown.T + noise
    inverse = np.linalg.inv(expected)
    weights = special.softmax(np.log(_CHANCES) - (inverse @ evidence @ evidence + np.linalg.slogdet(expected)[1]) / 2)

    missed = np.outer([1, 0, 0], at_launch) - response[:MEANS]
    gains = missed @ priors @ shown.T @ inverse
    corrected = np.eye(len(results))[:MEANS] + gains @ to_evidence
    still_missed = missed - gains @ shown
    covariances = through(corrected[:, None], noises) + through(still_missed, priors)[:, None]
    return Weighed(weights, gains @ evidence, covariances, noises[:, :MEANS, :MEANS], readings.hops)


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
        np.where(other[-1] * (own[-1] == 0) > 0, np.roll(own, len(_NAMES), axis=1), own)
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
        alike = np.maximum(one_hop[:, _SECOND], 0)
        alike /= max(alike.sum(), 1)
        rest = _unlike(alike) * own[_SECOND]
        responses += [response, response[:, [_FIRST, _SECOND]] @ alike + rest * unseen, rest**0.5 * unseen]
        at_launch += [*own, own[_SECOND], rest**0.5]
    return np.vstack([np.column_stack(responses), at_launch])


def _unlike(over_one_hop: Array) -> float:
    """The part of the second hop that shows neither as a direct effect nor as a spillover."""
    return max(1 - float(np.maximum(over_one_hop, 0).sum()), 0)


def _larger(left_out: Array, redrawn: Array) -> Array:
    """Of the evidence's two covariances: the redraw's, with each variance at least the jackknife's."""
    return np.asarray(redrawn + np.diag(np.maximum(left_out.diagonal() - redrawn.diagonal(), 0)))
