"""Some units under one assignment, as the baseline is fitted to them. This runs on the driver."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from netab_spark.inference.sample import Sample
from netab_spark.inference.terms import Array
from netab_spark.kernel.exposure import Arms, Units


def sample_of(units: Units, rows: Array, arms: Arms, groups: int, columns: Mapping[str, Array], part: float) -> Sample:
    """`columns` are those of all the `units`, of which these `rows` are taken."""
    some, size, level = units.take(rows), len(rows), arms.level.astype(np.int64)
    by_level = np.bincount(level[some.slots] * size + some.owners, some.shares, arms.levels * size)

    cell, shape = arms.groups_of_slots(groups) * arms.levels + level, (size, groups * arms.levels)
    draws = sparse.csr_array((some.shares, cell[some.slots], some.starts), shape, copy=True)
    draws.sum_duplicates()
    known = {name: each[rows] * 1.0 for name, each in columns.items()}
    return Sample(known, level[some.home], cell[some.home], by_level.reshape(arms.levels, size), draws, part)
