"""The designs that `netab design` tries, each as a history to draw on."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from netab_spark.clustering.job import Options, clustered
from netab_spark.clustering.leiden import leiden
from netab_spark.experiment import Experiment
from netab_spark.graph.memory import MemoryGraph, symmetric
from netab_spark.inference.compare import make_plans, primary_of
from netab_spark.inference.registry import load_estimators
from netab_spark.inference.unit import describe_unit
from netab_spark.studies.draw import make_design
from netab_spark.studies.history import History, read_history
from netab_spark.tables.sources.base import Source
from netab_spark.tables.sources.view import FrameSource

GRAINS = ((1, 10), (5, 10), (10, 40), (25, 100), (70, 300), (200, 1000))
"""Each is a resolution, and the number of equal parts that the largest cluster may be one of."""
SMALLEST_CAP = 10


@dataclass(frozen=True)
class Candidates:
    experiment: Experiment
    options: Options
    days: int | None
    sample: float | None

    def _history(self, clusters: Source, *, by_unit: bool = False) -> History:
        """It lies in memory, so what Spark cached on the way is freed before the next design."""
        tables = self.experiment.tables.with_clusters(clusters, by_unit=by_unit)
        with closing(self.experiment.store):
            return read_history(replace(self.experiment, tables=tables), self.days, self.sample, daily=False)

    def by_unit(self) -> History:
        edges_and_units = self.experiment.tables.own_clusters("edges", "units")
        return _scored_by(self._history(edges_and_units, by_unit=True), "exposure_reg")

    def current(self) -> History | None:
        tables = self.experiment.tables
        return (
            self._with_primary(self._history(tables["clusters"]))
            if "clusters" in tables and tables["clusters"].exists()
            else None
        )

    def clusterings(self, by_unit: History) -> Iterator[tuple[Options, History]]:
        """From coarse to fine. A graph that is whole in memory is clustered there, as `netab cluster` would."""
        units, graph = round(by_unit.graph.size / by_unit.sample_share), by_unit.graph
        experiment, weight = self.experiment, self.experiment.config.network.edge_weight
        in_memory = type(graph) is MemoryGraph and graph.adjacency.nnz <= self.options.local_edges
        for resolution, parts in GRAINS:
            options = replace(self.options, resolution=resolution, max_size=max(units // parts, SMALLEST_CAP))
            if in_memory:
                options = replace(options, method="local")
                yield options, self._with_primary(replace(by_unit, graph=self._leiden(graph, options)))
                continue
            with clustered(experiment.tables, options, weight=weight) as frame:
                history = self._history(FrameSource(frame.sparkSession, "clusters", experiment.store.cache(frame)))
            yield options, self._with_primary(history)

    def _leiden(self, graph: MemoryGraph, options: Options) -> MemoryGraph:
        network, ties = self.experiment.config.network, graph.adjacency.tocoo()
        matrix = graph.adjacency
        if network.influence != "both":
            matrix = symmetric(ties.row, ties.col, graph.size, ties.data if network.edge_weight else None)
        assert options.max_size
        labels = leiden(
            matrix, np.ones(graph.size), resolution=options.resolution, max_size=options.max_size, seed=options.seed
        )
        return replace(graph, cluster=np.unique(labels, return_inverse=True)[1])

    def _with_primary(self, history: History) -> History:
        """`amii_reg` stands in for one that needs predictions, and for that of a test by unit."""
        config = self.experiment.config
        design = make_design(history.graph, config.arms)
        plans = make_plans(load_estimators(config.network.estimators), design, describe_unit(design, has_pre=False))
        primary = config.network.primary or primary_of(plans)
        return _scored_by(history, "amii_reg" if config.by_unit or plans[primary].needs_predictions else primary)


def _scored_by(history: History, estimator: str) -> History:
    network = history.config.network.model_copy(update={"estimators": [estimator], "primary": None})
    return replace(history, config=history.config.model_copy(update={"network": network}))
