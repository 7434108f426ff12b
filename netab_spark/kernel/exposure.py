"""A unit's exposure: its arm, its neighbours' arms, and whether it is clean."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, partial
from itertools import product

import numpy as np

from netab_spark.inference.exposures import FEW
from netab_spark.inference.terms import Array, column
from netab_spark.kernel.values import Meaning, lazy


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

    @lazy
    def owners(self) -> Array:
        """Each touch's unit."""
        return np.repeat(np.arange(len(self.home)), np.diff(self.starts))

    @lazy
    def shares(self) -> Array:
        """Each touch's part of its unit's strength."""
        return np.asarray(self.weights / self.columns["strength"][self.owners])

    def take(self, rows: Array) -> Units:
        counts = np.diff(self.starts)[rows]
        starts = np.concatenate([[0], counts.cumsum()])
        touches = np.repeat(self.starts[rows] - starts[:-1], counts) + np.arange(starts[-1])
        columns = _Taken(self.columns, rows)
        return Units(columns, self.cluster[rows], self.home[rows], starts, self.slots[touches], self.weights[touches])


class _Taken(dict[str, Array]):
    """Of the columns of many experiments, only those that are asked for."""

    def __init__(self, columns: Mapping[str, Array], rows: Array) -> None:
        self._columns, self._rows = columns, rows

    def __missing__(self, name: str) -> Array:
        return self.setdefault(name, self._columns[name][self._rows])


@dataclass(frozen=True)
class Arms:
    """One assignment."""

    level: Array
    """Each slot's arm, or the number of arms if it has none."""
    chances: tuple[float, ...]
    levels: int
    entry: Array | None = None
    """Each slot's day, if units enter over days."""
    kind: Array | None = None
    """Each slot's row of `chances_by_kind`, under blocks or saturations."""
    chances_by_kind: Array | None = None
    group: Array | None = None
    """Each slot's, if that is not what its number leaves over the number of groups."""

    def groups_of_slots(self, groups: int) -> Array:
        return (np.arange(len(self.level)) if self.group is None else self.group) % groups


def expose(arms: Arms, units: Units) -> dict[str, Meaning]:
    """The columns that depend on the arms."""
    count, size, level = len(arms.chances), len(units.home), arms.level[units.home].astype(np.int64)

    @cache
    def places() -> Array:
        return np.asarray(arms.level.take(units.slots).astype(np.int64) * size + units.owners)

    @cache
    def by_level(power: int) -> Array:
        """Over a unit's touches at each level, the sum of this power of their weights."""
        weights = math.prod([units.weights] * (power - 1), start=units.weights) if power else None
        return np.bincount(places(), weights, (count + 1) * size).reshape(count + 1, size)

    @cache
    def chance_of(arm: int) -> Array | float:
        """For each touch."""
        if arms.kind is None or arms.chances_by_kind is None:
            return arms.chances[arm]
        return np.asarray(arms.chances_by_kind[:, arm][arms.kind[units.slots]])

    def expected(arm: int) -> Array:
        return np.bincount(units.owners, units.shares * chance_of(arm), size)

    def lean(power: int, arm: int) -> Array:
        """Over a unit's touches: this power of its share, times how far its chances favour the arm over the control."""
        leanings = chance_of(arm) / arms.chances[arm] - chance_of(0) / arms.chances[0]
        return np.bincount(units.owners, (units.shares * leanings) ** power, size)

    @cache
    def surprises(arm: int) -> Array:
        """For each touch: its share, times how far its draw favoured the arm over the control, beyond its chances."""
        drawn = arms.level.take(units.slots)
        of_arm, of_control = (((drawn == each) - chance_of(each)) / arms.chances[each] for each in (arm, 0))
        return np.asarray(units.shares * (of_arm - of_control))

    def surprise(power: int, arm: int) -> Array:
        return np.bincount(units.owners, math.prod([surprises(arm)] * power), size)

    @cache
    def log_lack(arm: int) -> Array:
        """Over a unit's touches at each level, the sum of the logs of the expected exp(-friends in this arm / FEW),
        given that the cluster has this arm or the control."""
        chance = chance_of(arm) / np.maximum(chance_of(arm) + chance_of(0), np.finfo(float).tiny)
        friends = units.shares * np.asarray(units.columns["degree"])[units.owners]
        logs = np.log1p(chance * np.expm1(friends / -FEW))
        return np.bincount(places(), logs, (count + 1) * size).reshape(count + 1, size)

    def unspoilt() -> Array:
        return np.asarray((by_level(0)[level, np.arange(size)] == np.diff(units.starts)) & (level < count), float)

    clean, c, chance = column("clean"), column("c"), column("chance")
    columns: dict[str, Meaning] = {
        "arm": level * 1.0,
        "chance": np.append(arms.chances, 1.0)[level],
        "full1": column("degree").exceeds(0),
        "full2": column("full1") - column("lonely2"),
        "unspoilt": unspoilt,
        "clean": column("unspoilt") * (1 - column("dangles")),
        # The exponent is 0 for the others, or it could overflow.
        "weight": clean * chance ** (-c * clean),
        "relative_weight": clean * chance ** ((column("deepest") - c) * clean),
    }
    columns["ties"] = lambda: by_level(1).sum(axis=0)
    columns["drawn"] = column("ties") / column("strength")
    columns["outside"] = column("dangles") * (1 - column("drawn"))
    for power, own in product((1, 2, 3), range(count + 1)):
        columns[f"ties{power}_{own}"] = partial(lambda power, own: by_level(power)[own], power, own)
    for arm, own in product(range(1, count), range(count + 1)):
        columns[f"log_lack{arm}_{own}"] = partial(lambda arm, own: log_lack(arm)[own], arm, own)
    for arm in range(count):
        columns[f"share1_{arm}"] = column(f"ties1_{arm}") / column("strength")
    if arms.kind is not None and arms.chances_by_kind is not None:
        chances = arms.chances_by_kind[arms.kind[units.home]]
        of_own_arm = np.column_stack([chances, np.ones(size)])[np.arange(size), level]
        columns["design_weight"] = column("chance") / column("own_chance")
        columns |= {"own_chance": of_own_arm} | {f"chance_{arm}": chances[:, arm] for arm in range(count)}
        columns |= {f"expected1_{arm}": partial(expected, arm) for arm in range(count)}
        for power, arm in product((1, 2, 3), range(1, count)):
            columns[f"lean{power}_{arm}"] = partial(lean, power, arm)
            columns[f"surprise{power}_{arm}"] = partial(surprise, power, arm)
    for hop in (1, 2):
        first, *others = (column(f"share{hop}_{arm}") for arm in range(count))
        columns[f"share{hop}_{count}"] = column(f"full{hop}") - sum(others, first)
    return columns
