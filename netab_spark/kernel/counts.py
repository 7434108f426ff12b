"""How many units, clusters and groups each arm has: sums like any other."""

from __future__ import annotations

import numpy as np

from netab_spark.inference.compare import Count, Counts
from netab_spark.inference.strata import Strata
from netab_spark.inference.sums import SumSource
from netab_spark.inference.terms import ONE, Largest, Products, column
from netab_spark.kernel.segment_batch import UNIT_SETS

# A cluster's members add up to 1.
CENSUS = Products(
    [term for name, flag in UNIT_SETS.items() for term in (flag, flag / column(f"{name}_in_cluster"))], [ONE]
)
LARGEST_CLUSTER = Largest([column("arm_in_cluster")])
DEEPEST = Largest([column("clean") * column("c")])


def counts_of(source: SumSource, arms: int, strata: Strata | None = None) -> Counts:
    by_group = source(CENSUS)
    by_group = by_group.reshape(*by_group.shape[:2], len(UNIT_SETS), 2)
    totals, groups = np.rint(by_group.sum(axis=0)).astype(int), (by_group[..., 0] > 0).sum(axis=0)
    counts = {
        name: [Count(*np.append(totals[arm, place], groups[arm, place]).tolist()) for arm in range(arms)]
        for place, name in enumerate(UNIT_SETS)
    }
    units, clusters = totals[:, 0].sum(axis=0).tolist()
    return Counts(counts | {"population": [Count(units, clusters, min(clusters, len(by_group)))] * arms}, strata)


def interior_units(source: SumSource) -> int:
    """Whether or not they have an arm."""
    totals = source(CENSUS).sum(axis=(0, 1)).reshape(len(UNIT_SETS), 2)
    return round(totals[list(UNIT_SETS).index("interior"), 0])


def deepest_of(source: SumSource, arms: int) -> tuple[float, ...]:
    """The largest `c` of each arm's clean units."""
    return tuple(source(DEEPEST).max(axis=(0, 2, 3), initial=0)[:arms].tolist())
