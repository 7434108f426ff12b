"""A metric's sums, and how an estimator is run on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from netab_spark.inference.compare import UNITS, Comparison, Counts, Plan, compare
from netab_spark.inference.metric_edge import MetricEdge
from netab_spark.inference.sums import SumSource
from netab_spark.inference.terms import Array, Largest, Products
from netab_spark.inference.unit import Y
from netab_spark.inference.verdicts import Rare

ENDS = Largest([Y, -Y])
TOTALS = Products([Y, abs(Y).exceeds(0)], [1])
SAME_FOR_ALL = "no interval: the metric is the same for every unit"


@dataclass(frozen=True)
class MetricSums:
    parts: Sequence[SumSource]
    """Of the metric, or of a ratio's numerator and denominator."""
    edge: MetricEdge | None = None
    distance: SumSource | None = None
    """Of the first part's distance from the edge."""

    def _from_edge(self) -> list[SumSource]:
        return [self.distance or self.parts[0], *self.parts[1:]]

    def compare(
        self, plan: Plan, counts: Counts, arms: Sequence[str], whole: MetricSums | None = None
    ) -> list[Comparison]:
        """For each arm but the control. With `whole`, a ratio also counts the units outside this segment."""
        edge = self.edge if plan.estimator.from_edge else None
        sources = self._from_edge() if edge else self.parts
        rest = list(map(_rest, sources, whole._from_edge() if edge else whole.parts)) if whole else []
        found = compare(plan, sources, counts, arms, rest)
        found = [_restored(each, edge) for each in found] if edge else found
        if plan.estimator.units == "population":
            return found
        return [self._vetted(each, arm, arms, spread=bool(whole)) for arm, each in enumerate(found, start=1)]

    def _vetted(self, found: Comparison, arm: int, arms: Sequence[str], *, spread: bool) -> Comparison:
        """A model's output must not stand where the outcomes plainly say otherwise."""
        if found.effect is None:
            return found
        empty = [side for side in (arm, 0) if len(self.parts) > 1 and not _ends(self.parts[1])[side].any()]
        if empty and not spread:
            reason = "; ".join(f"arm {arms[side]!r} has a zero denominator" for side in empty)
            return Comparison(found.arm_count, found.control_count, reason=reason)
        # A ratio is constant if it lies on its edge.
        ends = _ends(self._from_edge()[0])[[arm, 0]]
        is_constant = not ends.any() if len(self.parts) > 1 else np.ptp(ends) == 0
        if not is_constant:
            return found
        return replace(found, contrast=None, spillover=None, reason=SAME_FOR_ALL, is_constant=True)

    def rare(self, counts: Counts, arm: int) -> Rare | None:
        """The metric as a count of events, if it lies on one side of its edge."""
        source, sides = self._from_edge()[0], [arm, 0]
        ends = _ends(source)[sides]
        if not (np.isfinite(ends).all() and ends.min() >= 0):
            return None
        clusters = np.array([counts["arm"][side].clusters for side in sides])
        if counts.strata and counts.strata.saturations is not None:
            # The profile is by unit, but an event may strike a whole cluster.
            clusters = np.minimum(clusters, counts.strata.drawers_with(source(UNITS)[:, sides, 0, 0]))
        if len(self.parts) > 1:
            # Only a cluster with something in the denominator could have shown an event.
            by_group = self.parts[1](TOTALS)[:, sides, 1, 0] > 0
            clusters = np.where(
                by_group.sum(axis=0) < [counts["arm"][side].groups for side in sides], by_group.sum(axis=0), clusters
            )
        if counts.strata:
            shares = counts.strata.effective_shares(source(UNITS)[:, : len(counts["arm"]), 0, 0])
            clusters = np.rint(clusters * shares[sides]).astype(int)
        events = np.minimum(source(TOTALS)[:, sides, 1, 0].sum(axis=0), clusters)
        size = max(float(ends.max()), abs(self.edge.at) if self.edge else 1.0)
        return Rare(tuple(events.tolist()), tuple(clusters.tolist()), size)


def _rest(segment: SumSource, everyone: SumSource) -> float:
    """The total of the units outside a segment, for each unit in it."""
    return float((everyone(TOTALS) - segment(TOTALS))[..., 0, 0].sum() / segment(UNITS).sum())


def _ends(source: SumSource) -> Array:
    """Each level's highest value and its lowest."""
    return np.asarray(source(ENDS).max(axis=(0, 3)) * [1, -1])


def _restored(found: Comparison, edge: MetricEdge) -> Comparison:
    means = (found.arm_mean, found.control_mean, found.alone_mean)
    arm, control, alone = (None if mean is None else edge.restore(mean) for mean in means)
    contrast, spillover = (each and each.mapped(edge.at, edge.sign) for each in (found.contrast, found.spillover))
    return replace(found, arm_mean=arm, control_mean=control, alone_mean=alone, contrast=contrast, spillover=spillover)
