"""Cross-fits a network by cluster: no unit's prediction comes from a model that saw its cluster's outcomes."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch

from netab_spark.config.model import Training
from netab_spark.errors import InputError
from netab_spark.graph.memory import Array, MemoryGraph
from netab_spark.predictors.networks import NETWORKS
from netab_spark.predictors.training_data import ARCHITECTURES, launched, propagate, standardized_traits
from netab_spark.units.row_order import group_count

FOLDS = 5
BATCH = 2048
MAX_EPOCHS = 200


@dataclass(frozen=True)
class Fitted:
    networks: list[torch.nn.Module]
    levels: int
    centre: float
    spread: float

    def predict(self, hops: Array, fold: Array, arms: int) -> Array:
        """Shaped (unit, arm)."""
        result = np.zeros((len(hops), arms))
        with torch.no_grad():
            for index, network in enumerate(self.networks):
                if (own := fold == index).any():
                    for arm in range(arms):
                        x = network.inputs(launched(hops[own], self.levels, arm), self.levels)
                        result[own, arm] = network(torch.from_numpy(x).float()).numpy()
        return self.centre + self.spread * result


def deal_folds(level: Array, group: Array, shape: tuple[int, int], seed: int) -> Array:
    """A fold for each (level, group). Those that occur are dealt in turn, so every fold sees every arm."""
    rng = np.random.default_rng(seed)
    folds = rng.integers(FOLDS, size=shape)
    cells = rng.permutation(np.unique(level * shape[1] + group))
    folds.flat[cells[np.argsort(cells // shape[1], kind="stable")]] = np.arange(len(cells)) % FOLDS
    return folds


def fit(hops: Array, y: Array, fold: Array, levels: int, settings: Training) -> Fitted:
    """For each fold, the next one decides when to stop, and the other three are trained on."""
    if len(np.unique(fold)) < FOLDS:
        raise InputError(f"clusters: training needs {settings.units} units in at least {FOLDS} clusters")
    centre, spread = float(y.mean()), float(y.std())
    x = torch.from_numpy(NETWORKS[settings.model].inputs(hops, levels)).float()
    target = torch.from_numpy((y - centre) / (spread or 1)).float()
    networks = []
    with _seeded(settings.seed):
        for index in range(FOLDS):
            seen, held_out = fold != index, fold == (index + 1) % FOLDS
            network = NETWORKS[settings.model](x[seen], target[seen])
            _train(network, x[seen & ~held_out], target[seen & ~held_out], x[held_out], target[held_out])
            networks.append(network)
    return Fitted(networks, levels, centre, spread)


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """One thread: the batches are small, and the result then does not depend on the number of cores."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            yield
    finally:
        torch.set_num_threads(threads)


def _train(
    network: torch.nn.Module, x: torch.Tensor, y: torch.Tensor, held_x: torch.Tensor, held_y: torch.Tensor
) -> None:
    def held_out_loss() -> float:
        with torch.no_grad():
            return float(torch.nn.functional.mse_loss(network(held_x), held_y))

    optimizer = torch.optim.Adam(network.parameters(), lr=network.learning_rate)
    best, best_epoch, best_state = held_out_loss(), 0, copy.deepcopy(network.state_dict())
    for epoch in range(1, MAX_EPOCHS + 1):
        for batch in torch.randperm(len(y)).chunk(max(len(y) // BATCH, 4)):
            optimizer.zero_grad()
            torch.nn.functional.mse_loss(network(x[batch]), y[batch]).backward()
            optimizer.step()
        if (loss := held_out_loss()) < best:
            best, best_epoch, best_state = loss, epoch, copy.deepcopy(network.state_dict())
        elif epoch - best_epoch >= network.patience:
            break
    network.load_state_dict(best_state)


def memory_predictor(
    graph: MemoryGraph, settings: Training, traits: Sequence[Array] = ()
) -> Callable[[Array, Array, int], Array]:
    """For two-arm studies: from each unit's arm, its outcome and a seed to predictions, as `netab train` makes them.

    `traits` are the covariates and the pre-experiment value.
    """
    architecture = ARCHITECTURES[settings.model]
    fixed = propagate(graph, [np.ones(graph.size), *standardized_traits(graph, traits)], architecture)
    groups = group_count(graph.clusters)
    group = graph.cluster % groups
    used = ~graph.interior if settings.units == "boundary" else np.full(graph.size, True)
    used &= np.random.default_rng(settings.seed).random(graph.size) < settings.max_units / graph.size

    def predict(level: Array, y: Array, seed: int) -> Array:
        hops = np.concatenate([fixed[:, :, :1], propagate(graph, [level == 1], architecture), fixed[:, :, 1:]], axis=2)
        fold = deal_folds(level[used], group[used], (2, groups), seed)[level, group]
        fitted = fit(hops[used], y[used], fold[used], 2, settings.model_copy(update={"seed": seed}))
        return fitted.predict(hops, fold, 2)

    return predict
