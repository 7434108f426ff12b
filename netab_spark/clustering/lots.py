"""Draws a scheme's options from salted hashes of the ids, so that the same tables always give the same arms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import accumulate

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from netab_spark.config.model import Config
from netab_spark.config.phases import Phase
from netab_spark.config.schemes import Layer
from netab_spark.errors import ConfigError

HEX_DIGITS = 13
"""52 bits, which a double holds exactly."""
Intervals = list[tuple[float, float, str]]


def intervals(chances: Mapping[str, float], control: str) -> Intervals:
    """Each arm's parts of [0, 1), laid out so that an arm whose chance is raised keeps what it had.

    Every arm has an equal home, which it fills from the left. What does not fit goes to the unused right
    ends of the other homes. The control comes last in every respect, since it is what gives way in a ramp.
    """
    arms = [*sorted(set(chances) - {control}), control]
    width = 1 / len(arms)
    parts = [(index * width, index * width + min(chances[arm], width), arm) for index, arm in enumerate(arms)]
    free = [[used, (index + 1) * width] for index, (_, used, _) in enumerate(parts)]
    for arm in arms:
        needed = chances[arm] - width
        for gap in free:
            if (taken := min(needed, gap[1] - gap[0])) > 0:
                parts.append((gap[1] - taken, gap[1], arm))
                gap[1] -= taken
                needed -= taken
    return parts


def in_a_row(chances: Mapping[str, float]) -> Intervals:
    """One interval each, so that evenly spread lots give each its number to within one."""
    ends = [round(end, 12) for end in accumulate((chances[name] for name in sorted(chances)), initial=0.0)]
    return list(zip(ends, ends[1:], sorted(chances), strict=False))


def _hashed(salt: str, key: str = "cluster_id") -> Column:
    salted = F.concat(F.lit(salt), F.col(key).cast("string"))
    return F.conv(F.substring(F.sha2(salted, 256), 1, HEX_DIGITS), 16, 10).cast("double") / 16.0**HEX_DIGITS


def in_slice(layer: Layer) -> Column:
    """It does not depend on the experiment, so slices that do not overlap share no id."""
    place = _hashed(f"layer\n{layer.name}\n")
    return (place >= layer.start) & (place < layer.stop)


def with_lot(drawers: DataFrame, config: Config, step: str, within: Sequence[str] = ()) -> DataFrame:
    """Adds each one's `lot`, from 0 to 1. Those of drawers that are alike `within` these columns are evenly spread."""
    salt = f"{config.salt or config.experiment}\n{step}"
    if not within:
        return drawers.withColumn("lot", _hashed(salt))
    alike = Window.partitionBy(*within)
    rank = F.row_number().over(alike.orderBy(_hashed(salt), "cluster_id")) - 1
    return drawers.withColumn("lot", (rank + _hashed(f"{salt}block\n", "block")) / F.count("*").over(alike))


def chosen(by_kind: Sequence[Intervals]) -> Column:
    """What a row's `lot` draws, by its `kind`; null for nothing."""
    lot, kind = F.col("lot"), F.col("kind")
    cases = (
        F.when((kind == number) & (lot >= low) & (lot < high), name)
        for number, parts in enumerate(by_kind)
        for low, high, name in parts
    )
    return F.coalesce(*cases)


def stepped_up(config: Config, before: Phase, after: Phase, kinds: Sequence[tuple[int, int]]) -> Column:
    """The next phase's `arm`, by a row's `lot` and its `kind`, which is a place among these pairs of the two phases'.

    Only those of the control, or with no arm, move; each arm ends up with its chance.
    """
    arm, lot = F.col("arm"), F.col("lot")
    for number, (was, now) in enumerate(kinds):
        old, new = ({**own, None: 1 - sum(own.values())} for own in (before.scheme.kinds[was], after.scheme.kinds[now]))
        growth = {name: round(new.get(name, 0) - old.get(name, 0), 12) for name in old | new}
        if growth[None] > 0 or any(growth[name] < 0 for name in old if name not in (None, config.control)):
            raise ConfigError(
                f"phases.{before.number - 1}.arms: `netab assign` keeps a treated cluster treated and an assigned one "
                "assigned, so only the control's chance can fall; write this step's rows yourself"
            )
        gains = {name: gain for name, gain in sorted(growth.items(), key=str) if gain > 0}
        for giver in (each for each in growth if growth[each] < 0):
            leaving = -growth[giver] / old[giver]
            ends = [leaving * total / sum(gains.values()) for total in accumulate(gains.values())]
            gives = (F.col("kind") == number) & F.col("arm").eqNullSafe(F.lit(giver))
            for taker, end in reversed(list(zip(gains, ends, strict=True))):
                arm = F.when(gives & (lot < end), taker).otherwise(arm)
    return arm
