"""What a unit's metric is expected to be, and how its noise grows with that.

On counts, a few hubs would otherwise decide every slope. The formula is a term whose parameters are fitted
for each metric on a sample of the units. They are fitted on a few days only, so that the other days need no pass
for the sample.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import optimize, sparse, special

from netab_spark.inference.communities import INTERCEPT, Communities, Table, as_term, no_tables
from netab_spark.inference.heed import HEED, FittedSeries, choose_heed, unexplained
from netab_spark.inference.metric_edge import MetricEdge
from netab_spark.inference.sample import Sample
from netab_spark.inference.terms import Array, Term, call, column, total, weighted_total
from netab_spark.inference.unit import Unit, arm_flags

SAMPLE = 50_000
GROWTHS = np.array([0.05, 0.17, 0.33, 0.5, 0.67, 0.83, 0.91])
"""Candidates for the share of a typical unit's noise that is proportional to its level."""
NEAR_TOP = 2 / 3
"""A metric is taken to be yes-or-no if its total comes from values this near its highest."""
LEAST_GAIN = 0.1
"""Noise is taken to grow with the level if that cuts the log of the variance by this much."""
PENALTY = 3.0
MAX_STEPS = 50

_NEAR_PRE = column("near_pre") / column("k_typical_pre")
_NEAR_LOG_PRE = _NEAR_PRE.at_least(0).log1p() - (-_NEAR_PRE).at_least(0).log1p()

Parameters = dict[str, float | Table]


def _predictors(unit: Unit) -> list[Term]:
    """Degree and pre-experiment value are held to the sample's range, outside which a square runs away."""
    logs = [unit.degree.log1p().at_most(column("k_top_log_degree")), unit.surroundings[0]]
    flags = [unit.inside, unit.interior, unit.degree.exceeds(0)]
    if unit.pre is not None:
        flags.append(abs(unit.pre).exceeds(0))
        logs.append((abs(unit.pre).at_most(column("k_top_pre")) / column("k_typical_pre")).log1p())
    # A mean over many neighbours says more than one over few.
    by_degree = [logs[0] * each for each in (*unit.surroundings[:2], unit.reaches[1])]
    around = [*unit.surroundings[1:], *unit.near_covariates, *unit.reaches, *by_degree]
    return [*logs, *(each * each for each in logs), *flags, *unit.covariates, *around]


@lru_cache(maxsize=8)
def formulas(unit: Unit) -> dict[str, Term]:
    """The columns behind the unit's `baseline`, `scale`, `sensitivity`, `heed` and `prediction`."""
    predictors = _predictors(unit)
    index = weighted_total([column(f"k_slope{number}") for number in range(len(predictors))], predictors)
    index = index + column(INTERCEPT) if unit.community_controls else index
    limits = map(column, ("k_intercept", "k_lowest", "k_highest", "k_ceiling"))
    level, scale = column("relative_level"), column("scale")
    return {
        "relative_level": call(_level, index, *limits),
        "baseline": call(_either, column("k_has_level"), level, 0 if unit.pre is None else unit.pre),
        "scale": call(_scale, level, column("k_growth")),
        "sensitivity": call(_sensitivity, level, scale, column("k_ceiling"), column("k_is_uneven")),
        "heed": HEED,
        "near_log_pre": _NEAR_LOG_PRE,
        "f_own": total([flag * each for flag, each in zip(arm_flags(unit), unit.predictions, strict=True)]),
    }


def as_columns(parameters: Parameters) -> dict[str, Term | float]:
    """Those that the `formulas` read."""
    return {name: as_term(value) if isinstance(value, list) else value for name, value in parameters.items()}


def _level(index: Array, intercept: Any, lowest: Any, highest: Any, ceiling: Any) -> Any:
    return ceiling / (1 + np.exp(-np.clip(index + intercept, lowest, highest)))


def _scale(level: Array, growth: Any) -> Any:
    return 1 + growth * (level - 1) if np.any(growth) else 1.0


def _sensitivity(level: Array, scale: Any, ceiling: Any, is_uneven: Any) -> Any:
    return _either(is_uneven, level * (1 - level / ceiling) / scale, 1.0) if np.any(is_uneven) else 1.0


def _either(flag: Any, chosen: Any, otherwise: Any) -> Any:
    return chosen if np.all(flag) else np.where(flag, chosen, otherwise)


def fit_metric(
    unit: Unit, sample: Sample, parts: Sequence[Mapping[str, Array]], edge: MetricEdge | None
) -> list[Parameters]:
    """The parameters of `formulas` for each part of one metric, from its `y`, `pre` and `near_pre`.

    A ratio's parts get the same heed and communities, or their noises would no longer cancel. With an edge, the
    distance from it comes last, and a regression uses that in place of the first part.
    """
    distance = [edge.of_parts(parts, sample.shares.sum(axis=0))] if edge else []
    known = [{**sample.columns, **part} for part in (*parts, *distance)]
    fits = [_fit(unit, sample, each) for each in known]
    if communities := _communities(unit, sample, [series for _, series in fits[len(distance) :] if series]):
        fits = [_fit(unit, sample, each, communities) for each in known]
    heed = choose_heed(sample, [series for _, series in fits[len(distance) :]])
    return [{name: _rounded(value) for name, value in (own | heed).items()} for own, _ in fits]


def _rounded(value: float | Table) -> float | Table:
    """So that the order in which Spark returned the sample does not make stored sums look stale."""
    return np.array(value, np.float32).tolist()


def _communities(unit: Unit, sample: Sample, series: Sequence[FittedSeries]) -> Communities | None:
    """If they differ in every series."""
    if not (unit.community_controls and series):
        return None
    communities, alike = Communities.of(sample), np.ones(len(sample.level))
    return communities if all(communities.differ(unexplained(sample, each, alike)) for each in series) else None


def _fit(
    unit: Unit, sample: Sample, known: Mapping[str, Any], communities: Communities | None = None
) -> tuple[Parameters, FittedSeries | None]:
    ranges, y = _ranges(known), known["y"]
    known = {**known, **ranges}
    known["near_log_pre"] = _NEAR_LOG_PRE.evaluate(known) if "pre" in known else None
    x = np.stack([predictor.evaluate(known) for predictor in _predictors(unit)])
    fitted: Parameters = {**ranges, **{f"k_slope{number}": 0.0 for number in range(len(x))}}
    fitted |= no_tables(len(sample.shares)) if unit.community_controls else {}
    fitted |= dict.fromkeys(("k_intercept", "k_lowest", "k_highest", "k_growth", "k_has_level", "k_is_uneven"), 0.0)
    fitted["k_ceiling"] = 2.0
    if not (y.any() and np.isfinite(y).all() and np.isfinite(x).all()):
        return fitted, None

    y = y / np.abs(y).max()
    cells = _Cells(communities.place * len(sample.shares) + sample.level if communities else sample.cell)
    slopes, mean = _logistic_slopes(x, np.abs(y), cells), min(np.abs(y).mean(), 1 - 1e-9)
    index = slopes @ x
    if communities:
        intercepts = communities.intercepts(index + _intercept(index, mean), np.abs(y))
        index += intercepts[communities.place]
    intercept = _intercept(index, mean)
    index += intercept
    level = special.expit(index) / mean
    fitted |= communities.tables(sample, intercepts, level) if communities else {}
    seen_growth = _noise_growth(level, y, cells)
    growth = min(seen_growth, _most_growth(y, mean))
    fitted |= {f"k_slope{number}": slope for number, slope in enumerate(slopes)}
    fitted |= {"k_intercept": intercept, "k_lowest": index.min(), "k_highest": index.max(), "k_growth": growth}
    fitted |= {"k_ceiling": 1 / mean, "k_is_uneven": float(seen_growth > 0)}
    fitted["k_has_level"] = float(seen_growth > 0 or (slopes.any() and y.min() >= 0))
    scale = _scale(level, growth)
    sensitivity = _sensitivity(level, scale, 1 / mean, seen_growth)
    pre = known.get("pre", np.zeros(len(y)))
    traits = [pre / scale, *(sensitivity * each.evaluate(known) for each in unit.covariates)]
    return fitted, FittedSeries(y / scale, level / scale, traits)


def _intercept(index: Array, mean: float) -> float:
    centre = special.logit(mean)
    ends = centre - index.max() - 1, centre - index.min() + 1
    return float(optimize.brentq(lambda shift: special.expit(index + shift).mean() - mean, *ends, xtol=1e-9))


def _most_growth(y: Array, mean: float) -> float:
    """A yes-or-no metric's standard deviation never passes one half, which the many units near 0 do not show."""
    if y @ y <= NEAR_TOP * np.abs(y).sum():
        return 1.0
    top_scale, top_level = 0.5 / np.sqrt(mean * (1 - mean)), 1 / mean
    return float((top_scale - 1) / (top_level - 1))


def _ranges(known: Mapping[str, Any]) -> dict[str, float]:
    pre = np.abs(known.get("pre", np.zeros(1)))
    return {
        "k_top_log_degree": float(np.log1p(known["degree"].max(initial=0))),
        "k_top_pre": min(float(pre.max(initial=0)), 1e30),
        "k_typical_pre": float(np.median(pre[pre > 0]).clip(1e-30, 1e30)) if (pre > 0).any() else 1.0,
    }


class _Cells:
    def __init__(self, cell: Array) -> None:
        self.of_unit = cell

    def totals(self, values: Array, weights: Array | None = None) -> Array:
        weights = np.ones(len(values)) if weights is None else weights
        return np.asarray(sparse.csc_array((weights, self.of_unit, np.arange(len(values) + 1))) @ values)

    def spread(self, y: Array, level: Array) -> Array:
        """Each cell's total of y, shared among its units in proportion to their level."""
        return np.asarray(level * (self.totals(y) / np.maximum(self.totals(level), 1e-300))[self.of_unit])


def _logistic_slopes(x: Array, y: Array, cells: _Cells) -> Array:
    """For a y from 0 to 1. Far below 1, as skewed counts are, this is a Poisson regression.

    Each cell has its own intercept, so that no slope absorbs the treatment, or the noise between clusters, which the
    intervals must see.
    """
    spread = x.std(axis=1)
    standardize = np.where(spread > 1e-9, 1 / np.maximum(spread, 1e-9), 0.0)
    z = np.ascontiguousarray((x.T - x.mean(axis=1)) * standardize)
    penalty = PENALTY * max(float(y.var() / y.mean()), 1e-6 * y.mean())
    slopes, index = np.zeros(len(x)), special.logit(cells.spread(y, np.ones(len(y))).clip(1e-9 * y.mean(), 1 - 1e-9))
    for _ in range(MAX_STEPS):
        fitted = special.expit(index)
        weights = fitted * (1 - fitted) + 1e-9 * y.mean()
        rooted, sizes = z * np.sqrt(weights)[:, None], np.maximum(cells.totals(weights), 1e-300)
        means, misses = cells.totals(z, weights) / sizes[:, None], cells.totals(y - fitted)
        information = rooted.T @ rooted - (means.T * sizes) @ means + penalty * np.eye(len(x))
        step = np.linalg.solve(information, (y - fitted) @ z - misses @ means - penalty * slopes)
        move = z @ step - (means @ step)[cells.of_unit]
        # Newton's method overshoots on an exponential, so no unit's index may move far at once.
        damping = 2 / max(float(np.abs(move).max()), 2)
        slopes += damping * step
        index += damping * (move + (misses / sizes).clip(-2, 2)[cells.of_unit])
        if np.abs(move).max() < 0.01:
            break
    return np.asarray(slopes * standardize)


def _noise_growth(level: Array, y: Array, cells: _Cells) -> float:
    """The candidate of highest Gaussian likelihood; 0 if the noise is much the same for all units."""
    squares = (y - cells.spread(y, level)) ** 2 + 1e-24
    scales = 1 + GROWTHS[:, None] * (level - 1)
    gains = np.log(squares.mean()) - np.log((squares / scales**2).mean(axis=1)) - 2 * np.log(scales).mean(axis=1)
    return float(GROWTHS[gains.argmax()]) if gains.max() > LEAST_GAIN else 0.0
