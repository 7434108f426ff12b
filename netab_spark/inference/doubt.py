"""Carries the doubt about the shape of an arm's spillover into its contrasts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from netab_spark.inference import noise
from netab_spark.inference.estimator import Estimate
from netab_spark.inference.intervals import Contrast, Noise
from netab_spark.inference.mixture import Mixture
from netab_spark.inference.terms import Array
from netab_spark.inference.weighing import NEGLIGIBLE, Weighed, weigh

EFFECT, SPILLOVER = np.array([[0, 1], [0, 2]])
"""The two that are compared, among the arm's mean, the control's, and the mean if a unit alone had the arm."""


def weigh_shapes(estimate: Estimate, arm: int, groups: noise.Groups) -> Weighed | None:
    """None if the estimator gives no readings, or they rest on a single cluster."""
    alone = estimate.alone
    if not estimate.readings or alone is None or estimate.pull is None or alone.pull is None:
        return None
    readings = estimate.readings[arm - 1]

    def three(own: Array, if_alone: Array) -> Array:
        return np.stack([own[..., arm], own[..., 0], if_alone[..., arm]], axis=-1)

    results = np.hstack([three(estimate.means, alone.means), readings.values])
    pull = np.concatenate([three(estimate.pull, alone.pull), readings.pull], axis=-1)
    left_out, redrawn = map(_covariance, (groups.left_out(Estimate(results)), groups.of_pull(pull)))
    if estimate.alternatives is not None and alone.alternatives is not None:
        of_models = _covariance(three(estimate.alternatives, alone.alternatives))
        left_out[:3, :3] += of_models
        redrawn[:3, :3] += of_models
    responses = [part.readings.response for part in readings.parts] or [readings.response]
    if not all(np.isfinite(each).all() for each in (results, left_out, redrawn, *responses)):
        return None
    return weigh(results[0], left_out, redrawn, readings)


def _covariance(deviations: Array) -> Array:
    rows = deviations.reshape(-1, deviations.shape[-1])
    return np.asarray(rows.T @ rows)


def held_means(estimate: Estimate, arm: int, shifts: Array) -> Array:
    """The three means under each shape, where they can be."""
    assert estimate.alone
    sides = np.array([arm, 0])
    launched = estimate.held(estimate.means[0, sides] + shifts[:, :2], sides)
    return np.column_stack([launched, (estimate.alone.means[0, arm] + shifts[:, 2]).clip(*estimate.bounds)])


def mixed(
    line: Contrast, weighed: Weighed, noises: Sequence[Noise], pair: Array, published: Array, centres: Array
) -> Mixture:
    """`noises` are the jackknife's and the redraw's. `centres` are the three means under each shape."""
    kept, usable = weighed.weights + weighed.by_own_arm > NEGLIGIBLE, np.array([each.has_spread for each in noises])
    arm_mean, other_mean = published[pair].tolist()
    covariances = np.concatenate([weighed.covariances[kept], weighed.of_fit[None]])
    return Mixture(
        arm_mean,
        other_mean,
        line.noises,
        weights=np.append(weighed.weights[kept], 0),
        shifts=np.vstack([(centres - published)[np.ix_(kept, pair)], [0, 0]]),
        covariances=covariances[:, usable][..., pair[:, None], pair],
        dfs=np.array([each.df for each in noises if each.has_spread]),
        open_shapes=weighed.open_kinds,
        floors=weighed.floors[np.append(kept, True)],
    )


def anchored(own: Contrast, weighed: Weighed, noises: Sequence[Noise]) -> Mixture:
    """Fixed means, with their anchor's doubt. `noises` are their own two, and then the anchor's."""
    means, distance = np.array([own.arm_mean, own.control_mean, 0]), np.array(noises[2].offset)
    found = mixed(own, weighed, noises[2:], EFFECT, means, means + weighed.shifts)
    spread = [each for each in noises[:2] if each.has_spread]
    of_own = np.reshape([_covariance(np.column_stack(each.sides)) for each in spread], (1, -1, 2, 2))
    covariances = found.covariances + np.outer(distance, distance), of_own.repeat(len(found.weights), axis=0)
    return replace(found, covariances=np.hstack(covariances), dfs=np.append(found.dfs, [each.df for each in spread]))
