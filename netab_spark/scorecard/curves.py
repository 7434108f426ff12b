"""The points of the report's plot of a metric against the share of treated friends."""

from __future__ import annotations

import numpy as np

from netab_spark.aggregate.aggregates import Aggregates
from netab_spark.aggregate.analysis import Analysis
from netab_spark.inference.dose import Bands
from netab_spark.inference.metric import TOTALS
from netab_spark.inference.sums import SumSource
from netab_spark.inference.terms import Needs, Products

FEWEST_UNITS, FEWEST_GROUPS = 30, 5
Points = list[list[float]]
"""Each is a share, the mean residual there, and its standard error."""


def _bands(analysis: Analysis) -> dict[int, Bands]:
    arms = range(1, len(analysis.unit.chances)) if analysis.needs(Needs.FIT) else ()
    return {arm: Bands(analysis.unit, arm) for arm in arms}


def sums(analysis: Analysis) -> list[Products]:
    return [block for bands in _bands(analysis).values() for block in bands.blocks]


def record(aggregates: Aggregates) -> dict[str, dict[str, list[Points]]]:
    """By metric and arm, on the deciding segment: the points of the control's units, and of the arm's."""
    deciding, bands = aggregates.deciding, _bands(aggregates.analysis)
    if deciding.metric is None or aggregates.deciding.primary != aggregates.analysis.primary:
        return {}
    with np.errstate(all="ignore"):
        return {
            name: {aggregates.arms[arm]: _points(each, list(metric(name).parts), arm) for arm, each in bands.items()}
            for name, definition in aggregates.config.metrics.items()
            if not definition.quantile and (metric := deciding.for_metric(name).metric)
        }


def _points(bands: Bands, parts: list[SumSource], arm: int) -> list[Points]:
    weights, shares, totals = bands.measure(parts[0])
    is_seen = (weights >= FEWEST_UNITS) & ((totals != 0).sum(axis=0) >= FEWEST_GROUPS)
    if len(parts) > 1:
        top, bottom = (part(TOTALS)[..., 0, 0].sum() / part(Products([1], [1])).sum() for part in parts)
        totals = (totals - top / bottom * bands.measure(parts[1])[2]) / bottom
    found = np.stack([shares, totals.sum(axis=0), np.linalg.norm(totals, axis=0)], axis=-1) / weights[..., None]
    is_seen &= np.isfinite(found).all(axis=-1)
    return [[[float(f"{x:.4g}") for x in point] for point in found[level][is_seen[level]]] for level in (0, arm)]
