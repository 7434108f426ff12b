"""What the daily pass finds out about the tables, besides the estimators' sums."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from netab_spark.inference.terms import Array
from netab_spark.inference.unit import Unit
from netab_spark.outcomes.predictions import FAULTS
from netab_spark.outcomes.rows import COUNTS
from netab_spark.scorecard.cells import Layout


@dataclass(frozen=True)
class SeriesEvidence:
    finite: bool
    constant: bool
    outside_share: float | None
    """Of the metric's absolute total, what comes from units outside the population."""
    prediction_faults: dict[str, int]
    pre_checksum: int


@dataclass(frozen=True)
class Evidence:
    counts: dict[str, int]
    """The COUNTS of all outcome rows."""
    matched_rows: int
    predictions_checksum: int
    series: list[SeriesEvidence]


def evidence_sql(unit: Unit, *, predicted: bool) -> dict[str, str]:
    sql = {"total": "sum(y)", "size": "sum(abs(y))", "low": "min(y)", "high": "max(y)"}
    sql |= {name: f"sum({name})" for name in COUNTS}
    if unit.pre is not None:
        sql |= {"total": "sum(y + pre)", "pre_checksum": "bit_xor(xxhash64(unit_id, pre))"}
    if predicted:
        predictions = [term.sql for term in unit.predictions]
        sql |= {name: f"count_if({' OR '.join(map(fault.format, predictions))})" for name, fault in FAULTS.items()}
        sql["f_checksum"] = f"bit_xor(xxhash64(slice, unit_id, {', '.join(predictions)}))"
    return sql


def read_evidence(keys: Array, found: Mapping[str, Array], layout: Layout, series_count: int) -> Evidence:
    """`found` holds the aggregates of `evidence_sql` for each key."""
    series, cell = np.divmod(keys, layout.per_slice)
    inside, outside = cell < layout.per_segment, cell == layout.outside

    def checksum(name: str, rows: Array) -> int:
        return int(np.bitwise_xor.reduce(found[name][rows])) if name in found else 0

    def of_series(index: int) -> SeriesEvidence:
        members, strangers = (series == index) & inside, (series == index) & outside
        size = found["size"][members | strangers].sum()
        return SeriesEvidence(
            finite=bool(np.isfinite(found["total"][series == index]).all()),
            constant=bool(found["low"][members].min() == found["high"][members].max()),
            outside_share=float(found["size"][strangers].sum() / size) if 0 < size < np.inf else None,
            prediction_faults={name: int(found[name][members].sum()) for name in FAULTS if name in found},
            pre_checksum=checksum("pre_checksum", members),
        )

    # Every series has every row, so the first one counts them.
    return Evidence(
        counts={name: int(found[name][(series == 0) & (inside | outside)].sum()) for name in COUNTS},
        matched_rows=int(found["rows"][(series == 0) & inside].sum()),
        predictions_checksum=checksum("f_checksum", inside),
        series=[of_series(index) for index in range(series_count)],
    )
