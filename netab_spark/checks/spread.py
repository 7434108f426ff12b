"""Who holds each metric: a few units, or units outside the population."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from netab_spark.aggregate.aggregates import Aggregates
from netab_spark.aggregate.analysis import Analysis
from netab_spark.config.fields import NEWCOMERS
from netab_spark.config.model import Config
from netab_spark.inference.compare import Counts
from netab_spark.inference.sums import SumSource
from netab_spark.inference.terms import Products
from netab_spark.inference.unit import Y
from netab_spark.outcomes.limits import SIGNS, Limit, LimitOf
from netab_spark.validation.contracts import Health

FEW_UNITS = 30
MUCH_OUTSIDE = 0.1
MOMENTS = Products([abs(Y), Y * Y], [1])


def sums(analysis: Analysis) -> list[Products]:
    return [MOMENTS]


def check(aggregates: Aggregates) -> Iterator[Health]:
    config, everyone = aggregates.config, aggregates.everyone
    for name, source in aggregates.varying():
        yield replace(concentration(aggregates.label(name), source, everyone.counts, aggregates.arms), metric=name)
    for index, name in config.checked_series.items():
        inside, outside = everyone.source(index)(MOMENTS)[..., 0, 0].sum(), aggregates.outside.get(index, 0.0)
        share = float(outside / (inside + outside)) if 0 < inside + outside < np.inf else 0.0
        limits = {kind: aggregates.limits.get(LimitOf("y", index, kind)) for kind in SIGNS}
        label = config.label_of(index)
        found = [_outside_share(label, share, config), *(_limit(kind, label, at) for kind, at in limits.items() if at)]
        yield from (replace(row, metric=name) for row in found)


def _limit(kind: str, name: str, limit: Limit) -> Health:
    if limit.is_idle:
        why = "too few units have a total on that side of 0, or the most extreme ones share a value"
        return Health(kind, "warn", limit.at, f"The {kind} of {name} has no effect: {why}. Give it a number.", name)
    done = "capped" if kind == "cap" else "floored"
    return Health(kind, "pass", limit.at, f"A unit's total of {name} is {done} at {limit.at:,.6g}.", name)


def concentration(name: str, source: SumSource, counts: Counts, arms: Sequence[str]) -> Health:
    """Only a warning: the metric's own intervals widen or are withheld, and the other metrics keep theirs."""
    sizes, squares = source(MOMENTS).sum(axis=(1, 3)).T
    units, largest = float(sizes.sum() ** 2 / squares.sum()), sizes.max() / sizes.sum()
    fewest, arm = min((count.units, arm) for count, arm in zip(counts["arm"], arms, strict=True))
    in_arm = units * fewest / counts["population"][0].units
    detail = f"{name} is spread as if over {units:,.0f} equal units; no group of them holds over {largest:.1%} of it."
    if in_arm >= FEW_UNITS:
        return Health("concentration", "pass", in_arm, detail, name)
    advice = (
        f" That leaves about {in_arm:.2g} for {arm}, so a few units decide the result. "
        "Cap the metric if a few have huge values; for a rare event, run for longer or use a larger arm."
    )
    return Health("concentration", "warn", in_arm, detail + advice, name)


def _outside_share(name: str, share: float, config: Config) -> Health:
    detail = f"{share:.1%} of {name} comes from units outside the population, such as those who joined later."
    if share <= MUCH_OUTSIDE or config.decision.segment == NEWCOMERS:
        return Health("outside_share", "pass", share, detail, name)
    setting = f"see the segment {NEWCOMERS}" if config.network.newcomers else "set network.newcomers"
    cure = f"Cluster again with them included, or {setting}."
    advice = f" The verdict says nothing about them. {'If they have arms, list those.' if config.units_draw else cure}"
    return Health("outside_share", "warn", share, detail + advice, name)
