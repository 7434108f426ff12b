"""What the residuals show of the shape of an arm's spillover, and what each shape would do to its means."""

from typing import NamedTuple

import numpy as np

from netab_spark.plugin import (
    Array,
    Products,
    Reach,
    Readings,
    Request,
    Sums,
    Term,
    Ungrouped,
    Unit,
    exposures,
    lack_slope,
    probes,
    share_deviation,
)

from ._features import BASELINE, CONSTANT, Share
from ._ridge import with_y
from ._solution import Solution

SECOND_HOP = 1
"""Its place among the probes."""
TILT, FIRST_PROBE, LACK = 0, 1, -1
"""Places among the readings."""


class Means(NamedTuple):
    """How the estimator's means follow from the fit. Each array is shaped (arm, column)."""

    launched: Array
    alone: Array
    of_interior: Array
    """The same for the interior's mean residual, which both of those leave out."""
    interior_weights: Array
    """For each arm, what an interior unit's outcome adds to its mean."""


def reading_sums(unit: Unit, row: list[Term]) -> dict[str, Request]:
    """`row` is the regression's [features, y]."""
    root = unit.heed**0.5
    sums: dict[str, Request] = {
        "exposed_at_launch": Ungrouped([unit.scale], exposures(unit, 1, at_launch=True)),
    }
    for arm in range(1, len(unit.chances)):
        probing, exposed = ([root * term for term in each(unit, arm)] for each in (probes, exposures))
        sums[f"probes_{arm}"] = Products(probing, row)
        sums[f"probes_reached_{arm}"] = Reach(list(_slopes(unit, arm).values()), row, by_share=True)
        sums[f"exposed_{arm}"] = Ungrouped([*row[:-1], *probing, root * unit.interior * unit.design_weight], exposed)
    return sums


def _slopes(unit: Unit, arm: int) -> dict[int, Term]:
    """Of the probes that get a pull, on the friends' draws. The others' noise is judged from the spillover's.

    Where chances are unequal, the jackknife misses far less of the spillover's noise than of the lack's.
    """
    root = unit.heed**0.5
    of_lack = {LACK: root * lack_slope(unit, arm)} if unit.own_chances else {}
    return {FIRST_PROBE: root / share_deviation(unit), **of_lack}


def readings(unit: Unit, sums: Sums, solution: Solution, means: Means, arm: int) -> Readings:
    def slope(trait: str, hop: int) -> Array:
        return np.append(solution.features.pick_column(trait, Share(arm, hop))[solution.kept], 0)

    by_group = np.einsum("glpf,lfc->gpc", sums.by_group(f"probes_{arm}"), solution.expand, optimize=True)
    probing = -sums.replicates(by_group) / sums.size
    exposed = sums.by_group(f"exposed_{arm}")[0]
    of_features, of_probes, of_interior = np.split(exposed, [len(solution.features.places), -1], axis=1)
    outside_fit = of_probes.sum(axis=0) / sums.size
    if len(unit.shares) > 1:
        # The second hop is in the fit, so the residuals cannot show it. Its slope does.
        probing[:, SECOND_HOP], outside_fit[SECOND_HOP] = slope(CONSTANT, 1), 0
    tilt = np.broadcast_to(slope(BASELINE, 0), probing[:, :1].shape)
    target = np.concatenate([tilt, probing], axis=1)
    pulled = np.arange(target.shape[1])[[TILT, *_slopes(unit, arm)]]
    pull = solution.evaluate(target.take(pulled, axis=1), _pull_of_probes(unit, sums, solution, arm)).pull
    assert pull is not None

    # Each result is linear in the outcomes, so each exposure can be put in their place.
    moments, sides = np.einsum("lfc,lfe->ce", solution.expand[:, :-1, :-1], of_features), [arm, 0, 0]
    fits = np.vstack([means.launched[[arm, 0]], means.alone[arm]])
    through_fit = np.vstack([fits + means.of_interior[sides], target[0]])[:, :-1] @ solution.fit.inverse @ moments
    by_interior = means.interior_weights[sides, None] * of_interior[sides, 0]
    at_launch = sums.population("exposed_at_launch")[0] / sums.size
    at_launch[len(at_launch) // 2 :] *= solution.has_level
    return Readings(
        values=np.einsum("rpc,rc->rp", target, with_y(solution.fit.coefficients)),
        pull=pull,
        pulled=tuple(pulled.tolist()),
        response=through_fit + np.vstack([by_interior, np.zeros_like(at_launch), outside_fit]),
        at_launch=at_launch,
        one_hop=np.array([fits[2] - fits[1], fits[0] - fits[2]])[:, :-1] @ solution.to_plain @ moments,
        chance=unit.chances[arm],
        hops=len(unit.shares),
    )


def _pull_of_probes(unit: Unit, sums: Sums, solution: Solution, arm: int) -> Array:
    """Beside that through the fit. Shaped (group, level, pulled reading), with none for the tilt."""
    reached = np.einsum("glpf,lf->gp", sums.by_group(f"probes_reached_{arm}"), solution.residual) / sums.size
    pull = np.zeros((len(reached), sums.levels, 1 + reached.shape[1]))
    pull[:, arm, 1:], pull[:, 0, 1:] = reached / unit.chances[arm], -reached / unit.chances[0]
    return pull
