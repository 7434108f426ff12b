"""Predictions for a drawn assignment. Exported ones belong to the real assignment, so each draw trains its own."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

from netab_spark.extras import require_extra
from netab_spark.graph.cluster_sample import SampledGraph
from netab_spark.graph.memory import Array
from netab_spark.studies.history import History

Predictor = Callable[[int, Array, Array, int], Array]
"""From a series' number, each unit's arm, its outcome and the draw's number to predictions, shaped (unit, arm)."""


def why_untrained(history: History) -> str | None:
    if not history.config.network.train.enabled:
        return "exported predictions belong to one assignment; enable network.train to train in each draw"
    if isinstance(history.graph, SampledGraph):
        return "exported predictions belong to one assignment, and a sample lacks the edges to train on"
    return None


def trained(history: History) -> Predictor:
    """The config's network."""
    require_extra("gnn", "network.train")
    from netab_spark.predictors.fit import memory_predictor

    settings, look = history.config.network.train, history.looks[-1]

    @cache
    def of_series(index: int) -> Callable[[Array, Array, int], Array]:
        pre = [look[f"pre{index}"]] if f"pre{index}" in look else []
        return memory_predictor(history.graph, settings, [*history.covariates.values(), *pre])

    return lambda index, level, y, rep: of_series(index)(level, y, settings.seed + rep)
