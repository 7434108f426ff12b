"""An intercept in the baseline for each large community, in a test by unit.

Friends are alike, so a community's residuals do not cancel, and its members share friends, whose draws then move the
estimate. Clusters would have kept such units together. Here the graph's communities stand in for them.

An intercept also absorbs what the drawn arms did to its community as a whole. So the regression gets the communities'
mean exposures as controls (Mundlak, 1978), and measures a spillover within them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from netab_spark.fingerprint import digest
from netab_spark.inference.sample import Sample
from netab_spark.inference.terms import Array, Needs, Term, column

COMMUNITY, INTERCEPT = "community", "k_community_intercept"
MOST_COMMUNITIES, FEWEST_MEMBERS = 128, 30
MOST_LEVELS = 4
"""Each level adds four controls to the regression."""
MOST_ABSORBED = 0.1
"""Of the variance of its members' exposed shares. If they have much the same friends, as a star's followers do, an
intercept would hide the very draws that the estimate rests on."""
LEAST_EXPLAINED = 0.05
"""Of the residuals' variance, beyond what chance gives."""
STEPS = 20

Table = list[list[float]]
"""The communities' labels in their order, and a value for each. Any other community has 0."""


class _Control(NamedTuple):
    """A community's mean of one exposure: plain, or weighted for an effect in proportion to the baseline."""

    exposure: str
    by_baseline: bool

    @property
    def name(self) -> str:
        return f"k_community_{'weighted_' * self.by_baseline}{self.exposure}"


def _controls(levels: int) -> list[_Control]:
    exposures = [f"share{hop}_{level}" for hop in (1, 2) for level in range(1, levels)]
    return [_Control(exposure, by_baseline) for by_baseline in (False, True) for exposure in exposures]


def controls(levels: int, baseline: Term, scale: Term) -> tuple[Term, ...]:
    return tuple(
        column(each.name, Needs.SERIES | Needs.FIT) * (baseline if each.by_baseline else 1) / scale
        for each in _controls(levels)
    )


def no_tables(levels: int) -> dict[str, Table]:
    return {name: [] for name in (INTERCEPT, *(each.name for each in _controls(levels)))}


def as_term(table: Table) -> Term:
    if not table:
        return Term.of(0)
    return Term(f"by_community({digest(table)!r})", frozenset([COMMUNITY]), partial(_look_up, *map(np.array, table)))


def _look_up(labels: Array, values: Array, columns: Any) -> Array:
    return np.asarray(np.append(values, 0)[_places(labels, columns[COMMUNITY])])


def _places(labels: Array, of_units: Array) -> Array:
    """Among the sorted labels; or after the last."""
    places = np.searchsorted(labels, of_units)
    return np.where(np.append(labels, np.nan)[places] == of_units, places, len(labels))


@dataclass(frozen=True)
class Communities:
    """Those of a sample that could have an intercept. All its other units count as one more, which comes last."""

    labels: Array
    place: Array
    """Each unit's."""

    @staticmethod
    def of(sample: Sample) -> Communities:
        of_units = sample.columns[COMMUNITY]
        labels, sizes = np.unique(of_units, return_counts=True)
        largest = np.sort(np.argsort(-sizes, kind="stable")[:MOST_COMMUNITIES])
        large = labels[largest[sizes[largest] >= FEWEST_MEMBERS]]
        loose = large[Communities(large, _places(large, of_units))._absorbed(sample) <= MOST_ABSORBED]
        return Communities(loose, _places(loose, of_units))

    def totals(self, values: Array) -> Array:
        return np.bincount(self.place, values, len(self.labels) + 1)

    @property
    def _sizes(self) -> Array:
        return np.bincount(self.place)[: len(self.labels)]

    def _absorbed(self, sample: Sample) -> Array:
        """For each, the share of the variance of its members' exposures that lies in their mean."""
        draws, cells = sample.draws.tocoo(), sample.draws.shape[1]
        shape = len(self.labels) + 1, cells
        reached = np.bincount(self.place[draws.row] * cells + draws.col, draws.data, shape[0] * cells).reshape(shape)
        # Units that draw alone are bundled into cells, so even members with no friend in common reach the same ones.
        by_chance = reached.sum(axis=1, keepdims=True) * reached.sum(axis=0) / max(reached.sum(), 1)
        in_common = ((reached - by_chance) ** 2).sum(axis=1)[:-1] / self._sizes
        return np.asarray(in_common / self.totals(sample.squared_draws.sum(axis=1))[:-1])

    def differ(self, residuals: Array) -> bool:
        """Only what pairs of members have in common counts, so no outlier can make it so."""
        centred = residuals - residuals.mean()
        of_pairs = (self.totals(centred) ** 2 - self.totals(centred**2))[:-1]
        return bool((of_pairs / self._sizes).sum() > LEAST_EXPLAINED * centred @ centred)

    def intercepts(self, index: Array, y: Array) -> Array:
        """What each adds to the log odds of a `y` from 0 to 1, beside the last. The prior is a standard normal."""
        found, penalty = np.zeros(len(self.labels) + 1), y.var() / y.mean()
        for _ in range(STEPS):
            fitted = special.expit(index + found[self.place])
            slope, curvature = self.totals(y - fitted) - penalty * found, self.totals(fitted * (1 - fitted)) + penalty
            found += (slope / curvature).clip(-1, 1)
        return np.asarray(found - found[-1])

    def tables(self, sample: Sample, intercepts: Array, baseline: Array) -> dict[str, Table]:
        levels = len(sample.shares)
        known = {f"share1_{level}": share for level, share in enumerate(sample.shares)} | dict(sample.columns)
        found = {INTERCEPT: intercepts}
        for each in _controls(levels):
            weights = baseline if each.by_baseline else np.ones(len(baseline))
            shares = known.get(each.exposure, np.zeros(len(baseline)))
            centred = shares - np.average(shares, weights=weights)
            found[each.name] = self.totals(weights * centred) / self.totals(weights)
        return {name: [self.labels.tolist(), values[:-1].tolist()] for name, values in found.items()}
