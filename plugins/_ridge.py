"""Ridge regression from per-group Gram matrices. Held-out clusters weigh a plain model against a full one."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from netab_spark.plugin import Array, Sums

FOLDS = 8
JITTER = 1e-9
"""A penalty per unit on every column, so that collinear columns still have a solution."""
PLAIN_ODDS = 20.0
"""How much likelier the plain model is taken to be, before the data are seen."""
LEAST_SCORE = 3.0


class _Model(NamedTuple):
    penalty: Array
    kept: Array


@dataclass(frozen=True)
class Fit:
    coefficients: Array
    """Shaped (replicate, column): refitted without each group in turn."""
    doubt: Array
    """Shaped (candidate, column): how far other plausible models would move the coefficients."""
    inverse: Array
    """The matrix that turns X'y into the coefficients."""


def fit_ridge(grams: Array, candidates: Array, plain: Array | None) -> Fit:
    """`grams` is [X y]'[X y] for each group, with a constant first column. `plain` picks a plain model's columns."""
    held_out = _folds(grams)
    total = held_out.sum(axis=0)
    units, everything = total[0, 0], np.full(candidates.shape[1], True)
    candidates = candidates + JITTER * units

    trained = with_y(_solve_each(total - held_out, candidates))
    loss = ((trained @ held_out) * trained).sum(axis=(0, 2))
    # Candidates are weighted by their held-out Gaussian likelihood. A winner-takes-all choice would
    # be noisier, and would leave no measure of how open the choice was.
    noise = max(loss.min(), JITTER * total[-1, -1], np.finfo(float).tiny) / units
    weights = special.softmax(-loss / (2 * noise))
    fits = _solve_each(total, candidates)
    models = [_Model(np.exp(weights @ np.log(candidates)), everything)]
    shares = [1.0]
    if plain is not None:
        models.append(_Model(candidates[0], plain))
        shares = _verdict_of_clusters(grams, held_out, *models)
    # The plain model has the last row, even where it has no weight.
    weights, fits = np.append(shares[0] * weights, 1 - shares[0]), np.vstack([fits, _solve(total, *models[-1])])

    replicates = Sums.replicates(grams)
    coefficients = np.tensordot(shares, [_solve(replicates, *model) for model in models], 1)
    inverse = np.tensordot(shares, [penalized_inverse(total, *model) for model in models], 1)
    return Fit(coefficients, np.sqrt(weights)[:, None] * (fits - coefficients[0]), inverse)


def _verdict_of_clusters(grams: Array, folds: Array, full: _Model, plain: _Model) -> list[float]:
    """The weights of the two models, from how consistently the full one predicts held-out groups better.

    A likelihood would not do: on skewed metrics a few units, or one cluster, would decide it.
    """
    score = _held_out_score(grams, folds, full, plain)
    evidence = score * abs(score) / 2 / _design_effect(grams, folds.sum(axis=0), full)
    for_full = float(special.expit(evidence - np.log(PLAIN_ODDS)))
    return [for_full, 1 - for_full]


def earns_its_place(grams: Array, penalty: Array, fewer: Array, more: Array) -> bool:
    """Whether the model with more columns consistently predicts held-out groups better."""
    penalty = penalty + JITTER * grams[:, 0, 0].sum()
    return _held_out_score(grams, _folds(grams), _Model(penalty, more), _Model(penalty, fewer)) > LEAST_SCORE


def _held_out_score(grams: Array, folds: Array, model: _Model, rival: _Model) -> float:
    """The model's gain over its rival, in standard errors."""

    def losses(each: _Model) -> Array:
        trained = with_y(_solve(folds.sum(axis=0) - folds, *each))[np.arange(len(grams)) % FOLDS]
        return np.asarray((trained[:, None] @ grams @ trained[..., None]).ravel())

    gains = losses(rival) - losses(model)
    return float(gains.sum() / max(float(np.linalg.norm(gains)), np.finfo(float).tiny))


def _folds(grams: Array) -> Array:
    return np.stack([grams[fold::FOLDS].sum(axis=0) for fold in range(FOLDS)])


def _design_effect(grams: Array, total: Array, model: _Model) -> float:
    """How far the residuals within a group go together. Where they do, friends in other groups resemble them too,
    and a held-out group is less of a fresh test."""
    residual = with_y(_solve(total, *model))
    return max(float(((grams[:, 0] @ residual) ** 2).sum() / max(residual @ total @ residual, np.finfo(float).tiny)), 1)


def with_y(coefficients: Array) -> Array:
    """Appends -1, so that a row of [X y] times the result is its fitted value less its y."""
    return np.concatenate([coefficients, -np.ones_like(coefficients[..., :1])], axis=-1)


def penalized_inverse(gram: Array, penalty: Array, kept: Array) -> Array:
    """0 in the rows and columns that are not kept."""
    block = np.ix_(kept, kept)
    inverse = np.zeros((len(kept), len(kept)))
    inverse[block] = np.linalg.inv(gram[:-1, :-1][block] + np.diag(penalty[kept] + JITTER * gram[0, 0]))
    return inverse


def _solve(gram: Array, penalty: Array, kept: Array) -> Array:
    and_y = np.append(kept, True)
    chosen = gram if kept.all() else gram.compress(and_y, axis=-2).compress(and_y, axis=-1)
    xx, xy = chosen[..., :-1, :-1], chosen[..., :-1, -1:]
    coefficients = np.zeros((*gram.shape[:-2], len(kept)))
    coefficients[..., kept] = np.linalg.solve(xx + np.diag(penalty[kept]), xy)[..., 0]
    return coefficients


def _solve_each(gram: Array, candidates: Array) -> Array:
    """Shaped (..., candidate, column). Most columns have one penalty in all candidates, and are solved for once."""
    is_varied = np.ptp(candidates, axis=0) > 0
    fixed, rest = np.flatnonzero(~is_varied), np.flatnonzero(np.append(is_varied, True))
    of_fixed, of_rest = gram[..., fixed, :], gram[..., rest, :]
    explained = np.linalg.solve(of_fixed[..., fixed] + np.diag(candidates[0, fixed]), of_fixed[..., rest])
    left = (of_rest[..., rest] - of_rest[..., fixed] @ explained)[..., None, :-1, :]
    penalties = candidates[:, is_varied, None] * np.eye(is_varied.sum())
    varied = np.linalg.solve(left[..., :-1] + penalties, left[..., -1:])[..., 0]
    coefficients = np.empty((*varied.shape[:-1], len(is_varied)))
    coefficients[..., is_varied], coefficients[..., fixed] = varied, -with_y(varied) @ explained.swapaxes(-1, -2)
    return coefficients
