"""What was drawn under blocks or saturations, in the few numbers that the intervals and the checks need."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from netab_spark.config.schemes import Scheme
from netab_spark.errors import InputError
from netab_spark.inference.strata import Strata
from netab_spark.inference.terms import Array
from netab_spark.randomization.layout import Layout


class Lot(NamedTuple):
    """Some draws with the same chances."""

    where: str
    """In words."""
    drawers: str
    chances: dict[str, float]
    counts: list[int]
    """Of each option, and then of none."""
    alike: int = 1
    """How many blocks came out so."""


@dataclass(frozen=True)
class Drawn:
    strata: Strata
    lots: list[Lot]
    chances: tuple[float, ...]
    """Of each arm, on average over the drawers."""

    @staticmethod
    def of(layout: Layout, by_group: Array, units: Array | None, drawers: str) -> Drawn:
        """`by_group` counts the drawers by group and block's kind; `units`, those of each saturation by level."""
        scheme = layout.scheme
        lots = [*_of_first_stage(layout, drawers), *([] if units is None else _of_saturations(scheme, units))]
        by_kind = by_group.sum(axis=0)
        mean = (
            by_kind @ scheme.chances_by_kind / by_kind.sum()
            if scheme.has_unequal_chances
            else list(scheme.arms.values())
        )
        return Drawn(layout.with_sizes(by_group), lots, tuple(map(float, mean)))

    def to_json(self) -> dict[str, Any]:
        strata = {name: np.asarray(value).tolist() for name, value in vars(self.strata).items()}
        return {"strata": strata, "lots": self.lots, "chances": self.chances}

    @staticmethod
    def from_json(stored: dict[str, Any]) -> Drawn:
        strata: Any = {
            name: np.array(each) if isinstance(each, list) else each for name, each in stored["strata"].items()
        }
        return Drawn(Strata(**strata), [Lot(*each) for each in stored["lots"]], tuple(stored["chances"]))


def how_drawn(scheme: Scheme, drawn: Drawn | None) -> dict[str, Any]:
    """The fields of a `Design` that its scheme decides."""
    return {
        "arms": tuple(scheme.arms),
        "chances": drawn.chances if drawn else tuple(scheme.arms.values()),
        "has_fixed_numbers": scheme.block_column is not None,
        "has_unequal_chances": scheme.has_unequal_chances,
        "is_two_stage": scheme.is_two_stage,
    }


def _of_first_stage(layout: Layout, drawers: str) -> list[Lot]:
    """All the blocks of each kind, and then each by itself. Those outside the experiment count only in the first."""
    scheme, lots = layout.scheme, []

    def chances(kind: int) -> dict[str, float]:
        return dict(zip(scheme.options, scheme.chances_of_options(kind), strict=False))

    for kind in np.unique(layout.kinds).tolist():
        names = [name for name, own in scheme.names.items() if own == kind and kind]
        where = f"in {' and '.join(names[:3])}" if names else "in the other blocks" * scheme.has_unequal_chances
        lots.append(Lot(where, f"{drawers}s", chances(kind), layout.counts[layout.kinds == kind].sum(axis=0).tolist()))
    if not scheme.block_column:
        return lots
    patterns = list(zip(layout.kinds.tolist(), map(tuple, layout.counts.tolist()), strict=True))
    examples = dict(zip(patterns, layout.blocks, strict=True))
    for (kind, counts), alike in Counter(patterns).items():
        if any(counts[:-1]):
            # A table of assignments does not say in which block those are that have no arm.
            given = {name: chance / sum(chances(kind).values()) for name, chance in chances(kind).items()}
            lots.append(Lot(f"in the block {examples[kind, counts]}", f"{drawers}s", given, [*counts[:-1], 0], alike))
    return lots


def _of_saturations(scheme: Scheme, units: Array) -> list[Lot]:
    """Raises for an arm that a saturation cannot give."""
    lots = []
    for name, chances, counts in zip(scheme.names, scheme.kinds, units.tolist(), strict=False):
        for (arm, chance), count in zip(chances.items(), counts, strict=False):
            if count and not chance:
                raise InputError(
                    f"assignments: {count:,} units have the arm {arm!r}, which their saturation {name!r} cannot give. "
                    f"Mend the table, or saturations.{name}.arms"
                )
        possible = {arm: chance for arm, chance in chances.items() if chance}
        kept = [count for count, chance in zip(counts, [*chances.values(), 1], strict=True) if chance]
        lots += [Lot(f"in the saturation {name}", "units", possible, kept)] if sum(kept) else []
    return lots
