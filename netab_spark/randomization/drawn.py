"""What was drawn under blocks or saturations, in the few numbers that the intervals and the checks need."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from netab_spark.config.schemes import ROUNDING, Scheme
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
    scheme: Scheme
    """Given the numbers that came out."""

    @staticmethod
    def of(layout: Layout, by_group: Array, units: Array | None, drawers: str) -> Drawn:
        """`by_group` counts the drawers by group and block's kind; `units`, those of each saturation by level."""
        scheme = layout.scheme
        lots = [*_of_first_stage(layout, drawers), *([] if units is None else _of_saturations(scheme, units))]
        mean = _on_average(layout, scheme, layout.kinds) if scheme.has_unequal_chances else scheme.arms
        # The blocks' names have served, and may be very many.
        unnamed = scheme if scheme.is_two_stage else replace(scheme, names={})
        return Drawn(layout.with_sizes(by_group), lots, tuple(mean.values()), unnamed)

    def to_json(self) -> dict[str, Any]:
        strata = {name: np.asarray(value).tolist() for name, value in vars(self.strata).items()}
        return {"strata": strata, "lots": self.lots, "chances": self.chances, "scheme": vars(self.scheme)}

    @staticmethod
    def from_json(stored: dict[str, Any]) -> Drawn:
        strata: Any = {
            name: np.array(each) if isinstance(each, list) else each for name, each in stored["strata"].items()
        }
        scheme: Any = {name: tuple(each) if isinstance(each, list) else each for name, each in stored["scheme"].items()}
        return Drawn(
            Strata(**strata), [Lot(*each) for each in stored["lots"]], tuple(stored["chances"]), Scheme(**scheme)
        )


def how_drawn(scheme: Scheme, drawn: Drawn | None) -> dict[str, Any]:
    """The fields of a `Design` that its scheme decides."""
    scheme = drawn.scheme if drawn else scheme
    return {
        "arms": tuple(scheme.arms),
        "chances": drawn.chances if drawn else tuple(scheme.arms.values()),
        "has_fixed_numbers": scheme.block_column is not None,
        "has_unequal_chances": scheme.has_unequal_chances,
        "is_two_stage": scheme.is_two_stage,
    }


def _on_average(layout: Layout, scheme: Scheme, kinds: Array) -> dict[str, float]:
    """The options' chances. A table of assignments does not say in which block those are that drew none."""
    chances = np.array([scheme.chances_of_options(kind)[:-1] for kind in range(kinds.max() + 1)])[kinds]
    totals, drawn = chances.sum(axis=1), layout.counts[:, :-1].sum(axis=1)
    mean = np.average(chances / totals[:, None], 0, drawn) * np.average(totals, weights=layout.counts.sum(axis=1))
    return dict(zip(scheme.options, mean.tolist(), strict=True))


def _among_drawn(lot: Lot) -> Lot:
    total = sum(lot.chances.values())
    return lot._replace(
        chances={name: each / total for name, each in lot.chances.items()}, counts=[*lot.counts[:-1], 0]
    )


def _of_first_stage(layout: Layout, drawers: str) -> list[Lot]:
    """Against the plan: everyone, then all the blocks of each kind, and then each block by itself."""
    scheme, kinds, plural = layout.planned, layout.planned_kinds, f"{drawers}s"
    everyone = Lot("", plural, _on_average(layout, scheme, kinds), layout.counts.sum(axis=0).tolist())
    # A cluster whose units all drew no arm has no row to give its saturation.
    may_vanish = scheme.is_two_stage and any(sum(kind.values()) < 1 - ROUNDING for kind in scheme.kinds)
    lots = [_among_drawn(everyone) if may_vanish else everyone]

    def add(where: str, kind: int, counts: Sequence[int], alike: int = 1) -> None:
        chances = dict(zip(scheme.options, scheme.chances_of_options(kind), strict=False))
        lots.extend([_among_drawn(Lot(where, plural, chances, list(counts), alike))] * any(counts[:-1]))

    for kind in np.unique(kinds).tolist() if scheme.has_unequal_chances else ():
        names = [name for name, own in scheme.names.items() if own == kind and kind]
        add(
            f"in {' and '.join(names[:3]) or 'the other blocks'}",
            kind,
            layout.counts[kinds == kind].sum(axis=0).tolist(),
        )
    patterns = list(zip(kinds.tolist(), map(tuple, layout.counts.tolist()), strict=True))
    examples = dict(zip(patterns, layout.blocks, strict=True))
    for (kind, counts), alike in Counter(patterns).items() if scheme.block_column else ():
        add(f"in the block {examples[kind, counts]}", kind, counts, alike)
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
        lot = Lot(f"in the saturation {name}", "units", possible, kept)
        lots += [_among_drawn(lot) if sum(possible.values()) < 1 - ROUNDING else lot] if sum(kept) and possible else []
    return lots
