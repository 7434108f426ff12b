"""The ways in which friends' arms may reach a unit, and the statistics that tell those ways apart."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from netab_spark.inference.terms import ONE, Needs, Term, column, total
from netab_spark.inference.unit import Unit, arm_flags

FEW = 8
"""So many treated friends give most of an effect that comes from the first few."""
TIE = 1e-9
"""A share that is on a step, but for rounding, has not passed it."""


class _Around(NamedTuple):
    """Who has an arm: the unit, what share of its friends, and what share of theirs."""

    own: Term
    share: Term
    second: Term
    degree: Term


EXPOSURES: dict[str, Callable[[_Around], Term]] = {
    "line": lambda it: it.share,
    "second hop": lambda it: it.second,
    "friends": lambda it: it.share * it.degree,
    "count": lambda it: (it.share * it.degree).log1p(),
    "first few": lambda it: 1 - (it.share * it.degree / -FEW).exp(),
    "both": lambda it: it.own * it.share,
    "saturating": lambda it: 1 - (1 - it.share) ** 4,
    "convex": lambda it: it.share * it.share,
    "low step": lambda it: it.share.exceeds(0.25 + TIE),
    "step": lambda it: it.share.exceeds(0.5 + TIE),
    "high step": lambda it: it.share.exceeds(0.75 + TIE),
}


def _second_hop(arm: int) -> Term:
    """Also with `hops: 1`, where the unit's `shares` lack it."""
    return column(f"share2_{arm}", Needs.SECOND_HOP)


def exposures(unit: Unit, arm: int, *, at_launch: bool = False) -> list[Term]:
    """Each of the EXPOSURES to this arm, in units of the noise: first flat, and then in proportion to the baseline."""
    drawn = _Around(arm_flags(unit)[arm], unit.shares[0][arm], _second_hop(arm), unit.degree)
    around = _Around(ONE, column("full1"), column("full2", Needs.SECOND_HOP), unit.degree) if at_launch else drawn
    modifiers = (1 / unit.scale, unit.baseline / unit.scale)
    return [modifier * each(around) for modifier in modifiers for each in EXPOSURES.values()]


def power_sum(unit: Unit, power: int, level: int | None = None) -> Term:
    """Over the clusters that a unit touches, or those at one level: the sum of this power of their shares."""
    levels = range(len(unit.chances) + 1) if level is None else [level]
    return total([column(f"ties{power}_{each}") for each in levels]) / column("strength") ** power


def share_deviation(unit: Unit) -> Term:
    """In proportion to the standard deviation of its exposed share, over the draws."""
    return power_sum(unit, 2) ** 0.5


def probes(unit: Unit, arm: int) -> list[Term]:
    """Instruments for the exposures (Borusyak and Hull, 2023): the standardized share, the second hop, pairs and
    triples of friends, the unit with a friend, and the lack of treated friends.

    Each is a polynomial in the clusters' draws of this arm against the control, with no power of any one draw. Its
    expected value is therefore 0 for every unit, so it is unrelated to what units are like, and to the other arms.
    """
    up, down = 1 / unit.chances[arm], -1 / unit.chances[0]

    def of_friends(power: int) -> Term:
        return power_sum(unit, power, arm) * up**power + power_sum(unit, power, 0) * down**power

    flags, deviation = arm_flags(unit), share_deviation(unit)
    itself = flags[arm] * up + flags[0] * down
    first = of_friends(1)
    linear = [first, _second_hop(arm) * up + _second_hop(0) * down]
    joint = _joint(unit, itself, first, of_friends(2), of_friends(3))
    own = column(f"chance_{arm}") * up + column("chance_0") * down
    if unit.own_chances:
        # Each draw is taken less its expected value. Otherwise a product of draws would hold a straight line in each,
        # whose noise the jackknife misses.
        joint = _joint(unit, itself - own, *(column(f"surprise{power}_{arm}") for power in (1, 2, 3)))
    elif unit.has_kinds:
        # Under saturations that line is kept: how the slope differs between them is what shows a threshold.
        expected = _joint(unit, own, *(column(f"lean{power}_{arm}") for power in (1, 2, 3)))
        joint = [each - mean for each, mean in zip(joint, expected, strict=True)]
    if unit.expected_shares:
        means = (shares[arm] * up + shares[0] * down for shares in unit.expected_shares)
        linear = [each - mean for each, mean in zip(linear, means, strict=True)]
    pairs, triples, with_friend = joint
    return [
        linear[0] / deviation,
        linear[1],
        pairs / deviation,
        triples / (deviation * deviation * deviation),
        with_friend,
        _lack_of_friends(unit, arm),
    ]


def _joint(unit: Unit, itself: Term, first: Term, second: Term, third: Term) -> list[Term]:
    """Newton's identities give the sums over all pairs and all triples of clusters, from the sums of powers."""
    pairs, triples = first * first - second, first * (first * first - 3 * second) + 2 * third
    return [pairs, triples, itself * (first - unit.inside * itself)]


def _lack_of_friends(unit: Unit, arm: int) -> Term:
    """exp(-friends in the arm / FEW), less its expected value. A cluster in neither arm counts as expected."""
    expected = _log_lacks(unit, arm)
    of_others = total([each for level, each in enumerate(expected) if level not in (0, arm)])
    return (of_others - unit.shares[0][arm] * unit.degree / FEW).exp() - total(expected).exp()


def lack_slope(unit: Unit, arm: int) -> Term:
    """How far the last probe moves with the first, before that is standardized. Most of its noise comes that way."""
    share_per_probe = 1 / (1 / unit.chances[arm] + 1 / unit.chances[0])
    return total(_log_lacks(unit, arm)).exp() * unit.degree * (share_per_probe / -FEW)


def _log_lacks(unit: Unit, arm: int) -> list[Term]:
    """The log of the expected lack of friends in the arm, as a sum over the levels of the unit's touches."""
    return [column(f"log_lack{arm}_{level}") for level in range(len(unit.chances) + 1)]
