"""Outcomes to plan from when the edges were made from the very activity that the planning days measure.

A unit's degree then gives away its outcome, as it never will in the experiment, and a regression looks too quiet.
These functions take a history with a pre-period: its `pre` is the earlier days, and its `y` the later ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse, stats

from netab_spark.graph.memory import Array
from netab_spark.studies.history import History

MOST_EXPLAINED = 0.5
"""Degree may account for this share of the correlation between the two periods before the edges are in doubt."""
NEGLIGIBLE = 0.05
"""A degree that explains less of the outcomes than this cannot flatter a regression."""


def given_away(history: History) -> tuple[str, ...]:
    """The metrics that follow degree too closely for edges that predate the days.

    Older edges know only what lasts in a unit, so degree accounts for part of what its two periods have in common.
    Edges from these days also know each period's luck, so it can account for all of that, and more.
    """

    def is_suspect(index: int) -> bool:
        explained, common = _correlations(history, index)
        return explained > max(MOST_EXPLAINED * common, NEGLIGIBLE)

    return tuple(metric for metric, parts in history.config.parts.items() if any(map(is_suspect, parts)))


def _correlations(history: History, index: int) -> tuple[float, float]:
    """Between the two periods, by rank: what degree alone would bring about, and what there is."""
    columns = [history.graph.degree, *_periods(history, index)]
    if any(np.ptp(each) == 0 for each in columns):
        return 0.0, 0.0
    found = stats.spearmanr(np.stack(columns, axis=1)).statistic
    return float(found[0, 1] * found[0, 2]), float(found[1, 2])


def _periods(history: History, index: int) -> tuple[Array, Array]:
    return history.looks[-1][f"pre{index}"], history.looks[-1][f"y{index}"]


def backtest(history: History, metrics: Sequence[str], rng: np.random.Generator) -> History:
    """Each unit takes the outcomes of the one that, after the earlier days, stood where it stands after all of them.

    The edges are then as good a guide to the pre-period as they will be at the start, and know nothing of what follows.
    Ties are many, and who takes a rare large value decides much of the noise, so each draw matches the units anew.
    """
    parts = history.config.parts
    leading = {metric: max(parts[metric], key=lambda index: _correlations(history, index)[0]) for metric in metrics}
    periods = {metric: np.abs(_periods(history, index)) for metric, index in leading.items()}
    was_active, active_later = np.any(list(periods.values()), axis=0)
    is_active = was_active | active_later

    def matched(rng: np.random.Generator) -> list[dict[str, Array]]:
        looks = [dict(look) for look in history.looks]
        for metric, (earlier, later) in periods.items():
            # An inactive unit may be in the graph only because it became active later, so it models no active one.
            donor = np.arange(history.graph.size)
            for takers, givers in ((is_active, was_active), (~is_active, ~was_active)):
                if takers.any() and givers.any():
                    donor[takers] = np.flatnonzero(givers)[same_rank((earlier + later)[takers], earlier[givers], rng)]
            for look in filter(None, looks):
                look |= _taken(look, parts[metric], donor)
        return looks

    return replace(history, looks=matched(rng), backtested=tuple(metrics), rematch=matched)


def same_rank(values: Array, among: Array, rng: np.random.Generator) -> Array:
    """For each value, the place in `among` of the one at the same quantile. Ties are broken at random."""
    order, other_order = (np.lexsort((rng.random(len(each)), each)) for each in (values, among))
    quantiles = (np.argsort(order) + 0.5) / len(values)
    return np.asarray(other_order[(quantiles * len(among)).astype(int)])


def _taken(look: dict[str, Array], parts: Sequence[int], donor: Array) -> dict[str, Array]:
    """One metric's columns, with each unit's from its donor."""
    found = {name: look[name][donor] for index in parts for name in (f"y{index}", f"pre{index}")}
    units, values = f"units{parts[0]}", f"values{parts[0]}"
    if units in look:
        rows = np.arange(len(look[units]))
        owned = sparse.csr_array((np.ones(len(rows)), (look[units], rows)), shape=(len(donor), len(rows)))
        taken = owned[donor].tocoo()
        found |= {units: taken.row, values: look[values][taken.col]}
    return found
