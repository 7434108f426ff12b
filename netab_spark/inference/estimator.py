"""The estimator plugin's interface."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from netab_spark.inference.readings import Readings
from netab_spark.inference.sums import Sums
from netab_spark.inference.terms import Array, Request
from netab_spark.inference.unit import Unit

UnitSet = Literal["arm", "clean", "interior", "population"]
_ALL = slice(None)


class Unavailable(Exception):
    """Raise this when there is no estimate; the message becomes the row's `reason`."""


@dataclass(frozen=True)
class Estimate:
    """Arm means, with uncertainty that the jackknife cannot see."""

    means: Array
    """Shaped (replicate, arm)."""
    deviations: Array | None = None
    """Shaped (any, arm); `deviations.T @ deviations` is added to the covariance of the means."""
    no_interval: str | None = None
    """Why this experiment allows no honest interval, if so."""
    influence: Array | None = None
    """Shaped (group, arm): what each group's draw added to each mean, if it reaches beyond the group's own units."""
    pull: Array | None = None
    """Shaped (group, level, arm): how far each mean would move if the group had drawn that level."""
    chances: Array | None = None
    """Each level's, if the pull holds exactly however large a group is. By default, its share of the units."""
    bounds: tuple[float, float] = (-math.inf, math.inf)
    """The published means are held within these. The replicates are not, so that they still show the noise."""
    known: Array | None = None
    """Each arm's mean where that is certain, and NaN elsewhere. It is published in place of the estimate."""
    anchor: Estimate | None = None
    """For means that may be biased: an estimate that is not. The interval allows for the distance between the two,
    and for the anchor's noise."""
    alternatives: Array | None = None
    """Like `deviations`, but row k stands for the same other model whatever the metric. A ratio's parts share it."""
    alone: Estimate | None = None
    """Each arm's mean if a unit alone had it, among friends in the control. It fills the spillover columns."""
    readings: tuple[Readings, ...] = ()
    """For each arm but the control. With them and `alone`, the interval allows for the shape of the spillover."""

    def held(self, means: Array, arms: Array | slice = _ALL) -> Array:
        """These means of the arms, within the bounds and what is known."""
        known = np.nan if self.known is None else self.known[arms]
        return np.where(np.isnan(known), means.clip(*self.bounds), known)


class Estimator(ABC):
    """Which sums a mean needs, and how they become that mean."""

    units: ClassVar[UnitSet] = "arm"
    """Whose outcomes it uses. This sets the row's four counts and its degrees of freedom."""
    no_interval: ClassVar[str | None] = None
    """Why the estimator has no honest interval, if it has none."""
    rank: ClassVar[int] = 0
    """Unless the config names a primary estimator, the enabled one of highest rank is primary."""
    adjusts_for_selection: ClassVar[bool] = False
    """Whether it corrects for its units being unlike the population."""
    from_edge: ClassVar[bool] = False
    """Whether `unit.y` may be the metric's distance from a ceiling or floor, such as failures for successes. The
    estimator's mean of `a + b * y` must then be meant to be `a + b` times that of `y`."""
    allows_unequal_chances: ClassVar[bool] = False
    """Whether it is right where some blocks have their own chances, as a mean weighted by `unit.design_weight` is."""
    thread_safe: ClassVar[bool] = False
    """Whether `mean` may run for several metrics at once."""

    @abstractmethod
    def sums(self, unit: Unit) -> Mapping[str, Request]:
        """The terms to add up within each cluster, by name."""

    @abstractmethod
    def mean(self, sums: Sums) -> Array | Estimate:
        """Each arm's mean, shaped (replicate, arm), or (arm,) with `no_interval`."""
