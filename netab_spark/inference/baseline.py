"""What a unit's metric is expected to be, and how its noise grows with that.

On counts, a few hubs would otherwise decide every slope. The formula is a term whose parameters are fitted
for each metric on a sample of the units. They are fitted on two days only, so that the other days need no pass
for the sample.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from netab_spark.inference.terms import Array, Term, column
from netab_spark.inference.unit import Unit, arm_flags

SAMPLE = 50_000
REFIT_DAY = 7
GROWTHS = np.array([0.05, 0.17, 0.33, 0.5, 0.67, 0.83, 0.91])
"""Candidates for the share of a typical unit's noise that is proportional to its level."""
LEAST_GAIN = 0.1
"""Noise is taken to grow with the level if that cuts the log of the variance by this much."""
PENALTY = 3.0
MAX_STEPS = 50

Parameters = dict[str, float]


def fitting_day(day: int) -> int:
    """The experiment's day (1 is the first) through which outcomes are used for the baseline of this day."""
    return 1 if day < REFIT_DAY else REFIT_DAY


def _predictors(unit: Unit) -> list[Term]:
    """Degree and pre-experiment value are held to the sample's range, outside which a square runs away."""
    logs = [unit.degree.log1p().at_most(column("k_top_log_degree"))]
    flags = [unit.inside, unit.interior]
    if unit.pre is not None:
        flags.append(abs(unit.pre).exceeds(0))
        logs.append((abs(unit.pre).at_most(column("k_top_pre")) / column("k_typical_pre")).log1p())
    return [*logs, *(each * each for each in logs), *flags, *unit.covariates]


@lru_cache(maxsize=8)
def formulas(unit: Unit) -> dict[str, Term]:
    """The columns behind `unit.baseline`, `unit.scale` and `unit.prediction`."""
    index = column("k_intercept")
    for number, predictor in enumerate(_predictors(unit)):
        index += column(f"k_slope{number}") * predictor
    has_level, growth, level = column("k_has_level"), column("k_growth"), column("relative_level")
    return {
        "relative_level": index.at_least(column("k_lowest")).at_most(column("k_highest")).exp(),
        "baseline": has_level * level + (1 - has_level) * (0 if unit.pre is None else unit.pre),
        "scale": 1 + growth * (level - 1),
        "f_own": sum((flag * each for flag, each in zip(arm_flags(unit), unit.predictions, strict=True)), Term.of(0)),
    }


def fit_baseline(unit: Unit, sample: Mapping[str, Array], cell: Array) -> Parameters:
    """The parameters of `formulas`. Units with the same `cell` are in one group of clusters and one arm."""
    pre = np.abs(sample["pre"]) if unit.pre is not None else np.zeros(1)
    ranges = {
        "k_top_log_degree": float(np.log1p(sample["degree"].max(initial=0))),
        "k_top_pre": min(float(pre.max(initial=0)), 1e30),
        "k_typical_pre": float(np.median(pre[pre > 0]).clip(1e-30, 1e30)) if (pre > 0).any() else 1.0,
    }
    known: dict[str, Any] = {**sample, **ranges}
    x = np.stack([predictor.evaluate(known) for predictor in _predictors(unit)])
    slopes, index, growth = np.zeros(len(x)), np.zeros(1), 0.0
    y = sample["y"]
    if y.any() and np.isfinite(y).all() and np.isfinite(x).all():
        y, cells = y / np.abs(y).max(), _Cells(cell)
        slopes = _poisson_slopes(x, np.abs(y), cells)
        index = slopes @ x
    intercept = -float(index.max() + np.log(np.exp(index - index.max()).mean()))
    if slopes.any():
        growth = _noise_growth(np.exp(index + intercept), y, cells)
    ends = {"k_lowest": float(index.min()) + intercept, "k_highest": float(index.max()) + intercept}
    numbered = {f"k_slope{number}": float(slope) for number, slope in enumerate(slopes)}
    has_level = growth > 0 or (slopes.any() and y.min() >= 0)
    fitted = ranges | ends | numbered | {"k_intercept": intercept, "k_growth": growth, "k_has_level": has_level}
    # Rounded, so that the order in which Spark returned the sample does not make stored sums look stale.
    return {name: float(np.float32(value)) for name, value in fitted.items()}


class _Cells:
    def __init__(self, cell: Array) -> None:
        self._cell = cell
        self._member = sparse.csc_array((np.ones(len(cell)), cell, np.arange(len(cell) + 1)))

    def totals(self, values: Array) -> Array:
        return np.asarray(self._member @ values)

    def spread(self, y: Array, level: Array) -> Array:
        """Each cell's total of y, shared among its units in proportion to their level."""
        return np.asarray(level * (self.totals(y) / np.maximum(self.totals(level), 1e-300))[self._cell])


def _poisson_slopes(x: Array, y: Array, cells: _Cells) -> Array:
    """A Poisson regression in which each cell has its own intercept, so that no slope absorbs the treatment."""
    spread = x.std(axis=1)
    standardize = np.where(spread > 1e-9, 1 / np.maximum(spread, 1e-9), 0.0)
    z = np.ascontiguousarray((x.T - x.mean(axis=1)) * standardize)
    y = y / y.mean()
    penalty = PENALTY * max(float(y.var()), 1e-6)
    cell_totals = np.maximum(cells.totals(y), 1e-300)[:, None]
    slopes, index = np.zeros(len(x)), np.zeros(len(y))
    for _ in range(MAX_STEPS):
        fitted = cells.spread(y, np.exp(index - index.max()))
        weighted = z * fitted[:, None]
        by_cell = cells.totals(weighted)
        information = weighted.T @ z - (by_cell / cell_totals).T @ by_cell + penalty * np.eye(len(x))
        step = np.linalg.solve(information, (y - fitted) @ z - penalty * slopes)
        move = z @ step
        # Newton's method overshoots on an exponential, so no unit's log level may move by more than 2 at once.
        damping = 2 / max(float(np.abs(move).max()), 2)
        slopes, index = slopes + damping * step, index + damping * move
        if np.abs(move).max() < 1e-3:
            break
    return np.asarray(slopes * standardize)


def _noise_growth(level: Array, y: Array, cells: _Cells) -> float:
    """The candidate of highest Gaussian likelihood; 0 if the noise is much the same for all units."""
    squares = (y - cells.spread(y, level)) ** 2 + 1e-24
    scales = 1 + GROWTHS[:, None] * (level - 1)
    gains = np.log(squares.mean()) - np.log((squares / scales**2).mean(axis=1)) - 2 * np.log(scales).mean(axis=1)
    return float(GROWTHS[gains.argmax()]) if gains.max() > LEAST_GAIN else 0.0
