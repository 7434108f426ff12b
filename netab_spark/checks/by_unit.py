"""What a test by unit rests on: independent draws, and units whose friends were seen in either arm."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from netab_spark.aggregate.aggregates import Aggregates
from netab_spark.aggregate.analysis import Analysis
from netab_spark.inference.exposures import power_sum
from netab_spark.inference.sums import SumSource
from netab_spark.inference.terms import Products, Term, column, total
from netab_spark.inference.unit import Unit, arm_flags
from netab_spark.validation.contracts import Health

FAR_BEYOND_CHANCE = 5
"""In standard errors."""
NEVER = 0.01


def sums(analysis: Analysis) -> list[Products]:
    if not analysis.config.units_draw:
        return []
    return [_friends(analysis.unit), _surprises(analysis.unit), _far_from_ends(analysis.unit)]


def check(aggregates: Aggregates) -> Iterator[Health]:
    if aggregates.config.units_draw:
        unit = aggregates.analysis.unit
        yield from shared_arms(unit, aggregates.everyone.source())
        for name, source in aggregates.varying():
            if not aggregates.analysis.design.is_two_stage:
                yield replace(extrapolation(aggregates.label(name), unit, source), metric=name)


def _friends(unit: Unit) -> Products:
    return Products([power_sum(unit, 2), *unit.shares[0][: len(unit.chances)]], [1])


def _surprises(unit: Unit) -> Products:
    """How far a unit's arm and its friends' go together, beyond what their blocks or saturations explain."""
    if not unit.has_kinds:
        return Products([0], [1])
    own = [flag - column(f"chance_{arm}") for arm, flag in enumerate(arm_flags(unit))]
    return Products(
        [total([each * (unit.shares[0][arm] - column(f"expected1_{arm}")) for arm, each in enumerate(own)])], [1]
    )


def shared_arms(unit: Unit, source: SumSource) -> Iterator[Health]:
    """Among the friends that have an arm, by how far the table of own arm against theirs leans to its diagonal."""
    found = source(_friends(unit)).sum(axis=(0, 3))[: len(unit.chances)]
    squares, table = found[:, 0].sum(), found[:, 1:]
    if not table.any():
        return
    own, theirs = table.sum(axis=1) / table.sum(), table.sum(axis=0) / table.sum()
    same, expected = float(table.trace() / table.sum()), float(own @ theirs)
    chances = np.array(unit.chances) / sum(unit.chances)
    of_pair = (chances**2).sum() - 2 * (chances**3).sum() + (chances**2).sum() ** 2
    if unit.has_kinds:
        # Some kinds may have more even chances than the average, and none has more noise than halves.
        expected, of_pair = same - float(source(_surprises(unit)).sum() / table.sum()), 0.25
    detail = f"{same:.1%} of a unit's friends have its arm, against {expected:.1%} by chance."
    # Each tie is counted from both ends, at most.
    if (same - expected) * table.sum() <= FAR_BEYOND_CHANCE * np.sqrt(2 * of_pair * squares):
        yield Health("shared_arms", "pass", same, detail)
        return
    advice = (
        " The units did not draw their arms one by one, so these intervals would be too narrow. "
        "If whole clusters drew, give them as tables.clusters, and remove `randomized_by: unit`. If clusters drew a "
        "share of treated units, set `saturations` too. If the chances differed by region or the like, set "
        "`blocks.arms`."
    )
    yield Health("shared_arms", "fail", same, detail + advice)


def _far_from_ends(unit: Unit) -> Products:
    """A unit is far if its friends, as many of equal weight as they amount to, hardly ever all have the rarest arm."""
    is_far: Term = (1 / power_sum(unit, 2)).exceeds(np.log(NEVER) / np.log(min(unit.chances)))
    is_far = is_far if unit.outside is None else is_far.at_least(unit.outside.exceeds(0.5))
    return Products([is_far, 1], [abs(unit.y)])


def extrapolation(name: str, unit: Unit, source: SumSource) -> Health:
    far, everyone = source(_far_from_ends(unit)).sum(axis=(0, 1, 3))
    share = float(far / everyone)
    detail = f"{share:.0%} of {name} comes from units whose share of treated friends is never near both 0 and 1."
    advice = " The launch effect is extrapolated for them; a cluster experiment sees more."
    return Health("extrapolation", "warn" if share > 0.5 else "pass", share, detail + advice * (share > 0.5), name)
