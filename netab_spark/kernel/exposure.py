"""A unit's exposure: its arm, its neighbours' arms, and whether it is clean."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, partial
from itertools import product

import numpy as np

from netab_spark.inference.terms import Array, column
from netab_spark.kernel.values import Meaning


@dataclass(frozen=True)
class Units:
    """Whole rows of the profile. A *slot* is a cluster, or several that have the same group and arm."""

    columns: Mapping[str, Array]
    """`degree`, `c`, `interior`, `inside`, `strength` (the weight of its ties), `dangles` (whether some neighbour is
    in no cluster), and whatever was joined to them."""
    cluster: Array
    """A small number that units of the same cluster share."""
    home: Array
    """The slot of its own cluster."""
    starts: Array
    """Where each unit's touches begin, and where the last end. Its own cluster is always among them."""
    slots: Array
    weights: Array
    """For each touch, the weight of the unit's ties with that cluster."""

    def touches_of(self, rows: Array) -> tuple[Array, Array]:
        """`starts` for these units in this order, and the places of their touches."""
        counts = np.diff(self.starts)[rows]
        starts = np.concatenate([[0], counts.cumsum()])
        return starts, np.repeat(self.starts[rows] - starts[:-1], counts) + np.arange(starts[-1])


@dataclass(frozen=True)
class Arms:
    """One assignment."""

    level: Array
    """Each slot's arm, or the number of arms if it has none."""
    chances: tuple[float, ...]
    levels: int


def expose(arms: Arms, level: Array, unit: Array, theirs: Array, weights: Array) -> dict[str, Meaning]:
    """The columns that depend on the arms. `level` is each unit's; `unit`, `theirs` and `weights` give each touch's
    unit, level and weight."""
    count, size = len(arms.chances), len(level)
    places = theirs * size + unit
    by_level = np.bincount(places, weights, (count + 1) * size).reshape(count + 1, size)
    unspoilt = (np.bincount(unit, theirs != level[unit], size) == 0) & (level < count)
    clean, c, chance = column("clean"), column("c"), column("chance")
    columns: dict[str, Meaning] = {
        "arm": level * 1.0,
        "chance": np.append(arms.chances, 1.0)[level],
        "full1": column("degree").exceeds(0),
        "full2": column("full1") - column("lonely2"),
        "unspoilt": unspoilt * 1.0,
        "clean": column("unspoilt") * (1 - column("dangles")),
        # The exponent is 0 for the others, or it could overflow.
        "weight": clean * chance ** (-c * clean),
        "relative_weight": clean * chance ** ((column("deepest") - c) * clean),
    }
    columns["ties"] = partial(by_level.sum, axis=0)
    columns["drawn"] = column("ties") / column("strength")
    columns["outside"] = column("dangles") * (1 - column("drawn"))

    @cache
    def powers(power: int) -> Array:
        return np.bincount(places, math.prod([weights] * power), (count + 1) * size).reshape(count + 1, size)

    for arm in range(count):
        columns |= {f"ties_{arm}": by_level[arm], f"share1_{arm}": column(f"ties_{arm}") / column("strength")}
    for power, own in product((2, 3), range(count + 1)):
        columns[f"ties{power}_{own}"] = partial(lambda power, own: powers(power)[own], power, own)
    for hop in (1, 2):
        first, *others = (column(f"share{hop}_{arm}") for arm in range(count))
        columns[f"share{hop}_{count}"] = column(f"full{hop}") - sum(others, first)
    return columns
