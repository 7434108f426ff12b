"""`analyze` against `score` in a warm session, on digg with two metrics. Behind docs/performance.md."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

import netab_spark
from benchmarks.false_failures import DATA, write_draw
from benchmarks.measure import ratios, step
from benchmarks.parallel import Row

METRICS = ["sent", "received"]
NUMBERS = ["arm_mean", "control_mean", "ci_lower", "ci_upper", "p_value"]


def run(folder: Path) -> Iterator[Row]:
    first, last, pre_days = DATA["digg"]
    edges, clusters, outcomes = (
        pd.read_csv(folder / f"digg/{name}.csv.gz") for name in ("edges", "clusters", "outcomes")
    )
    day = (pd.to_datetime(outcomes.date) - pd.Timestamp(first)).dt.days
    during, before = outcomes[day.between(0, (last - first).days)], outcomes[day.between(-pre_days, -1)]
    with tempfile.TemporaryDirectory(prefix="netab-benchmark-") as scratch:
        config = write_draw(folder / "digg", Path(scratch), 0.5, 0)
        units = clusters.merge(pd.read_parquet(config.with_suffix(".parquet"))).set_index("unit_id")
        for prefix, rows in (("", during), ("pre_", before)):
            units = units.join(rows.groupby("unit_id")[METRICS].sum().add_prefix(prefix))

        def in_memory() -> pd.DataFrame:
            return netab_spark.analyze(config, units=units.fillna(0), edges=edges).scorecard

        def by_spark(*, publish: bool = False) -> pd.DataFrame:
            return netab_spark.score(config, last, publish=publish).scorecard.toPandas()

        pd.testing.assert_frame_equal(in_memory()[NUMBERS], by_spark(publish=True)[NUMBERS], rtol=1e-9, atol=0)
        yield from ratios({"analyze": lambda: step(in_memory), "score, from the store": lambda: step(by_spark)}, 3)
