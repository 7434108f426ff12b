"""Per-cluster sums in Spark, with DataFrame expressions only.

Only the sums that involve the day's outcomes or predictions are gathered daily. Those that involve no metric, and
those that involve only its baseline and pre-experiment value, are stored.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from pyspark.sql import DataFrame

from netab_spark.errors import ConfigError
from netab_spark.experiment import Experiment
from netab_spark.graph.exposure import Exposure
from netab_spark.inference.baseline import Parameters
from netab_spark.inference.compare import UNITS
from netab_spark.inference.sums import Source
from netab_spark.inference.terms import Array, Products
from netab_spark.inference.unit import Unit, changes_daily, depends_on_metric
from netab_spark.outcomes.totals import Totals
from netab_spark.scorecard import unit_rows
from netab_spark.scorecard.cells import Layout, dense
from netab_spark.scorecard.evidence import Evidence, evidence_sql, read_evidence
from netab_spark.scorecard.ledgers import Entry, FixedLedger, SeriesLedger, entries
from netab_spark.tables.fingerprint import digest

MAX_SERIES_BY_SEGMENTS = 4000


class _Place(NamedTuple):
    """Where one sum is found."""

    table: str
    slice: int | None
    """None where each series has a slice of its own."""
    reached: bool
    column: int


class ClusterSums:
    """The sums of some blocks over the units of an exposure."""

    def __init__(self, experiment: Experiment, exposure: Exposure, unit: Unit, blocks: Iterable[Products]) -> None:
        self._store, self._exposure, self._unit = experiment.store, exposure, unit
        self._unit_sql = unit_rows.unit_sql(exposure, experiment.design)
        self._layout = Layout(len(exposure.segments), exposure.groups, experiment.design.levels)
        self._fixed, self._of_baseline, self._daily = FixedLedger(), SeriesLedger(), SeriesLedger()
        self._places = {block: [self._place(entry) for entry in entries(block)] for block in (UNITS, *blocks)}
        self._tables: dict[str, Array] = {}

    def _place(self, entry: Entry) -> _Place:
        if changes_daily(entry.left) or changes_daily(entry.right):
            return _Place("daily", None, entry.reached, self._daily.place(entry))
        if depends_on_metric(entry.left) or depends_on_metric(entry.right):
            return _Place("baseline_sums", None, entry.reached, self._of_baseline.place(entry))
        left, right = self._fixed.place(entry)
        return _Place("sums", left, entry.reached, right)

    def _units(self, frame: DataFrame, *more: str) -> DataFrame:
        placing = ("unit_id", "segment", "`group`", "level", "reach_groups", "reach_shares")
        return frame.selectExpr(*placing, *self._unit_sql, *more)

    def gather(self, totals: Totals, predictions: DataFrame | None, baselines: Sequence[Parameters]) -> Evidence:
        """Run the passes. Afterwards `source` can be used."""
        exposure, unit, layout = self._exposure, self._unit, self._layout
        if len(baselines) * layout.segments > MAX_SERIES_BY_SEGMENTS:
            raise ConfigError(f"segments: metrics times segments may be at most {MAX_SERIES_BY_SEGMENTS:,}")
        units = self._units(exposure.stored.frame)
        by_series = partial(unit_rows.by_series, unit=unit, baselines=baselines)

        today = unit_rows.with_metrics(units, exposure, totals.frame, predictions)
        wanted = evidence_sql(unit, predicted=predictions is not None)
        self._tables["daily"], found = self._daily.gather(today, by_series, layout, wanted)
        evidence = read_evidence(self._tables["daily"][:, 0], found, layout, len(baselines))

        def of_baseline() -> Array:
            before = units if unit.pre is None else unit_rows.with_metrics(units, exposure, totals.frame, None)
            return self._of_baseline.gather(before, by_series, layout, {})[0]

        pre_checksums = [series.pre_checksum for series in evidence.series]
        self._keep("sums", self._fixed.sql, lambda: self._fixed.gather(units, layout))
        self._keep("baseline_sums", [self._of_baseline.sql, baselines, pre_checksums], of_baseline)
        return evidence

    def gather_without_metrics(self, everyone: DataFrame, *columns: str) -> None:
        """For blocks that involve no metric, but may involve these further columns."""
        self._tables["sums"] = self._fixed.gather(self._units(everyone, *columns), self._layout)

    def _keep(self, table: str, made_from: object, compute: Callable[[], Array]) -> None:
        exposure = self._exposure.stored.fingerprint
        fingerprint = exposure and digest(exposure, self._unit_sql, self._layout, made_from)
        self._tables[table] = self._store.array(f"{self._exposure.slot}/{table}", fingerprint, compute)

    def source(self, series: int, segment: int) -> Source:
        @cache
        def cells(table: str, slice_: int | None, reached: bool) -> Array:
            slice_ = series if slice_ is None else slice_
            return dense(self._tables[table], self._layout, slice_, segment, reached=reached)

        @cache
        def sums(block: Products) -> Array:
            columns = [cells(at.table, at.slice, at.reached)[..., at.column] for at in self._places[block]]
            flat = np.stack(columns, axis=-1)
            return flat.reshape(*flat.shape[:2], len(block.left), len(block.right))

        return sums
