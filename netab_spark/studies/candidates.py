"""The designs that `netab design` tries, each with histories to draw on."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from netab_spark.aggregate.draw import make_design
from netab_spark.clustering.cluster import Options, clustered
from netab_spark.clustering.leiden import leiden
from netab_spark.config.schemes import Scheme
from netab_spark.experiment import Experiment
from netab_spark.graph.memory import MemoryGraph, symmetric
from netab_spark.inference.compare import make_plans, primary_of
from netab_spark.inference.registry import load_estimators
from netab_spark.inference.unit import describe_unit
from netab_spark.io.sources.base import Source
from netab_spark.io.sources.view import FrameSource
from netab_spark.studies.history import History, Past
from netab_spark.studies.stand_in import EdgesFormed, StandIns

log = logging.getLogger(__name__)

GRAINS = ((1, 10), (5, 10), (10, 40), (25, 100), (70, 300), (200, 1000))
"""Each is a resolution, and the number of equal parts that the largest cluster may be one of."""
SMALLEST_CAP = 10
PULLED_IN = 0.4
"""How far two saturations lie from 0 and 1, towards the treated share."""
CURRENT, BY_UNIT = "current", "by unit"
WITHOUT_BLOCKS = (
    "Only the current clusters were drawn in blocks. The other designs have no blocks yet, and had `arms` everywhere."
)


@dataclass(frozen=True)
class Candidate:
    name: str
    to_choose: History
    to_report: History
    """What the figures of the recommended design come from."""
    options: Options | None = None
    """Those that make its clusters, if they do not exist yet."""

    def with_each(self, change: Callable[[History], History]) -> Candidate:
        return replace(self, to_choose=change(self.to_choose), to_report=change(self.to_report))


class Candidates:
    def __init__(
        self,
        experiment: Experiment,
        options: Options,
        *,
        days: int | None = None,
        sample: float | None = None,
        edges_formed: EdgesFormed | None = None,
        seed: int = 0,
    ) -> None:
        self.experiment, self.options = experiment, options
        self._days, self._sample, self._seed = days, sample, seed
        with closing(experiment.store):
            singles = self._past(experiment.tables.own_clusters("edges", "units"), by_unit=True)
            self._stand_ins = StandIns.of(singles, edges_formed)
            if not self._stand_ins.has_earlier_days:
                log.warning("too few days to choose on some and report on others; the figures may flatter the winner")
            found = Candidate(BY_UNIT, self._stand_ins.earlier(seed), self._stand_ins.latest(seed))
        scheme = experiment.config.timeline[-1].scheme
        alone = Scheme((scheme.in_slice,), width=scheme.width)
        self.by_unit = found.with_each(lambda history: replace(history.scored_by("exposure_reg"), scheme=alone))
        self.caveats = self._stand_ins.caveats + (WITHOUT_BLOCKS,) * bool(scheme.block_column)
        self._has_current = "clusters" in experiment.tables and experiment.tables["clusters"].exists()

    def __len__(self) -> int:
        return self._has_current + len(GRAINS)

    def __iter__(self) -> Iterator[Candidate]:
        """Any clusters that exist, then new ones from coarse to fine."""
        if self._has_current:
            yield self._read(CURRENT, self.experiment.tables["clusters"]).with_each(self._with_primary)
        history = self.by_unit.to_choose
        units = round(history.graph.size / history.sample_share)
        for resolution, parts in GRAINS:
            options = replace(self.options, resolution=resolution, max_size=max(units // parts, SMALLEST_CAP))
            yield self._clustering(options).with_each(self._with_primary)

    def _clustering(self, options: Options) -> Candidate:
        """A graph that is whole in memory is clustered there, as `netab cluster` would."""
        name = f"--resolution {options.resolution:g} --max-size {options.max_size}"
        experiment, graph = self.experiment, self.by_unit.to_choose.graph
        if type(graph) is MemoryGraph and graph.adjacency.nnz <= options.local_edges:
            graph = self._leiden(graph, options)
            found = replace(self.by_unit, name=name, options=replace(options, method="local"))
            return found.with_each(lambda history: replace(history, graph=graph, scheme=None))
        with clustered(experiment.tables, options, weight=experiment.config.network.edge_weight) as frame:
            clusters = FrameSource(frame.sparkSession, "clusters", experiment.store.cache(frame))
            return replace(self._read(name, clusters), options=options)

    def _read(self, name: str, clusters: Source) -> Candidate:
        """It lies in memory, so what Spark cached on the way is freed before the next design."""
        with closing(self.experiment.store):
            stand_ins = replace(self._stand_ins, past=self._past(clusters, with_blocks=name == CURRENT))
            return Candidate(name, stand_ins.earlier(self._seed), stand_ins.latest(self._seed))

    def _past(self, clusters: Source, *, by_unit: bool = False, with_blocks: bool = False) -> Past:
        tables = self.experiment.tables.with_clusters(clusters, by_unit=by_unit)
        return Past(
            replace(self.experiment, tables=tables), self._days, self._sample, daily=False, with_blocks=with_blocks
        )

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
        design = make_design(history.graph_of_arms, history.drawn_by)
        plans = make_plans(load_estimators(config.network.estimators), design, describe_unit(design, has_pre=False))
        primary = config.network.primary or primary_of(plans)
        return history.scored_by("amii_reg" if config.by_unit or plans[primary].needs_predictions else primary)


def saturated(clustering: Candidate, chances: tuple[float, float]) -> Candidate | None:
    """The same clusters with two saturations that give these chances. None on a sample, or if it has some already."""
    history, (control, treatment) = clustering.to_choose, chances
    if history.drawn_by.is_two_stage or type(history.graph) is not MemoryGraph:
        return None
    share = treatment / (control + treatment)
    low, high = round(PULLED_IN * share, 4), round(1 - PULLED_IN * (1 - share), 4)
    kinds = tuple({"control": 1 - each, "treatment": each} for each in (low, high))
    scheme = Scheme(kinds, {"low": 0, "high": 1}, (control, treatment), width=history.drawn_by.width)
    found = Candidate(f"saturations of {low:.0%} and {high:.0%}", clustering.to_choose, clustering.to_report)
    return found.with_each(lambda each: replace(each.scored_by("exposure_reg"), scheme=scheme, blocks=None))
