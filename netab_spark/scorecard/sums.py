"""Per-cluster sums in Spark, with DataFrame expressions only.

Only the sums that involve the day's outcomes or predictions are gathered daily. Those that involve no metric, and
those that involve only its baseline and pre-experiment value, are stored.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from pyspark.sql import DataFrame

from netab_spark.errors import ConfigError
from netab_spark.experiment import Experiment
from netab_spark.inference.sums import Source
from netab_spark.inference.terms import Array, Products
from netab_spark.inference.unit import Unit, changes_daily, depends_on_metric
from netab_spark.outcomes.predictions import FAULTS
from netab_spark.outcomes.totals import Totals
from netab_spark.scorecard import unit_rows
from netab_spark.scorecard.baselines import get_baselines
from netab_spark.scorecard.cells import Layout, dense
from netab_spark.scorecard.ledgers import Entry, FixedLedger, SeriesLedger, entries
from netab_spark.tables.fingerprint import digest

MAX_SERIES_BY_SEGMENTS = 4000


@dataclass(frozen=True)
class SeriesEvidence:
    finite: bool
    constant: bool
    prediction_faults: dict[str, int]


class ClusterSums:
    def __init__(self, experiment: Experiment, unit: Unit, blocks: Iterable[Products]) -> None:
        self._experiment, self._unit = experiment, unit
        self._layout = Layout(len(experiment.exposure.segments), experiment.exposure.groups, experiment.design.levels)
        self._fixed, self._of_baseline, self._daily = FixedLedger(), SeriesLedger(), SeriesLedger()
        self._tables: dict[str, Array] = {}
        self._places = cache(lambda block: [self._place(entry) for entry in entries(block)])
        for block in blocks:
            self._places(block)

    def _place(self, entry: Entry) -> tuple[str, int | None, bool, int]:
        """The entry's table, its slice unless that is the series, its kind of cell, and its column."""
        if changes_daily(entry.left) or changes_daily(entry.right):
            return "daily", None, entry.reached, self._daily.place(entry)
        if depends_on_metric(entry.left) or depends_on_metric(entry.right):
            return "baseline_sums", None, entry.reached, self._of_baseline.place(entry)
        left, right = self._fixed.place(entry)
        return "sums", left, entry.reached, right

    def gather(self, totals: Totals, predictions: DataFrame | None) -> None:
        """Run the passes. Afterwards `source`, `evidence`, `matched_rows` and `series` can be used."""
        experiment, unit, layout = self._experiment, self._unit, self._layout
        if len(totals.rows.series) * layout.segments > MAX_SERIES_BY_SEGMENTS:
            raise ConfigError(f"segments: metrics times segments may be at most {MAX_SERIES_BY_SEGMENTS:,}")
        exposure, unit_sql = experiment.exposure, unit_rows.unit_sql(experiment.exposure, experiment.design)
        units = exposure.stored.frame.selectExpr("unit_id", "segment", "`group`", "level", "reach", *unit_sql)
        baselines = get_baselines(experiment, unit, totals)
        by_series = partial(unit_rows.by_series, unit=unit, baselines=baselines)

        today = unit_rows.with_metrics(units, exposure.rows, totals.frame, predictions)
        wanted = self._evidence_sql(predicted=predictions is not None) | totals.evidence_sql
        self._tables["daily"], extras = self._daily.gather(today, by_series, layout, wanted)
        self._read_evidence(extras, totals)

        before = units if unit.pre is None else unit_rows.with_metrics(units, exposure.rows, totals.frame, None)
        passes = {
            "sums": (self._fixed.sql, lambda: self._fixed.gather(units, layout)),
            "baseline_sums": (
                [self._of_baseline.sql, baselines, self._pre_checksums],
                lambda: self._of_baseline.gather(before, by_series, layout, {})[0],
            ),
        }
        for name, (made_from, compute) in passes.items():
            fingerprint = exposure.stored.fingerprint and digest(
                exposure.stored.fingerprint, unit_sql, layout, made_from
            )
            slot = f"experiments/{experiment.config.key}/{name}"
            self._tables[name] = experiment.store.array(slot, fingerprint, compute)

    def source(self, series: int, segment: int) -> Source:
        @cache
        def cells(table: str, slice_: int | None, reached: bool) -> Array:
            slice_ = series if slice_ is None else slice_
            return dense(self._tables[table], self._layout, slice_, segment, reached=reached)

        @cache
        def sums(block: Products) -> Array:
            flat = np.stack([cells(*where)[..., column] for *where, column in self._places(block)], axis=-1)
            return flat.reshape(*flat.shape[:2], len(block.left), len(block.right))

        return sums

    def _evidence_sql(self, *, predicted: bool) -> dict[str, str]:
        sql = {"total": "sum(y)", "low": "min(y)", "high": "max(y)"}
        if self._unit.pre is not None:
            sql |= {"total": "sum(y + pre)", "pre_checksum": "bit_xor(xxhash64(unit_id, pre))"}
        for name, fault in FAULTS.items() if predicted else ():
            sql[name] = f"count_if({' OR '.join(fault.format(term.sql) for term in self._unit.predictions)})"
        if predicted:
            sql["f_checksum"] = f"bit_xor(xxhash64(slice, unit_id, {', '.join(f.sql for f in self._unit.predictions)}))"
        return sql

    def _read_evidence(self, extras: dict[str, Array], totals: Totals) -> None:
        series, cell = np.divmod(self._tables["daily"][:, 0], self._layout.per_slice)
        inside, outside = cell < self._layout.per_segment, cell == self._layout.outside
        once = (series == 0) & (inside | outside)
        self.evidence = {name: int(extras[name][once].sum()) for name in totals.evidence_sql}
        self.predictions_checksum = int(np.bitwise_xor.reduce(extras.get("f_checksum", 0 * inside)[inside]))
        self.matched_rows = int(extras["rows"][once & inside].sum())
        self.series, self._pre_checksums = [], []
        for index in range(len(totals.rows.series)):
            own = (series == index) & inside
            self.series.append(
                SeriesEvidence(
                    finite=bool(np.isfinite(extras["total"][series == index]).all()),
                    constant=bool(extras["low"][own].min() == extras["high"][own].max()),
                    prediction_faults={name: int(extras[name][own].sum()) for name in FAULTS if name in extras},
                )
            )
            if "pre_checksum" in extras:
                self._pre_checksums.append(int(np.bitwise_xor.reduce(extras["pre_checksum"][own])))
