"""`netab demo`: generate, cluster, assign, train, score and report."""

from __future__ import annotations

import datetime as dt
import logging
import shutil
from collections.abc import Mapping
from itertools import product
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from netab_spark.clustering.assign import write_assignments
from netab_spark.clustering.cluster import Options, write_clusters
from netab_spark.config.load import load_config
from netab_spark.config.model import Config
from netab_spark.dates import days_between
from netab_spark.demo.world import Behaviour, social_edges
from netab_spark.errors import ConfigError
from netab_spark.extras import has_extra
from netab_spark.graph.memory import Array, MemoryGraph, symmetric
from netab_spark.io.sources.find import Tables
from netab_spark.predictors.training_data import ARCHITECTURES, launched, propagate, standardized_traits
from netab_spark.report.page import write_report
from netab_spark.report.summary import read_summary
from netab_spark.results.publish import results_of
from netab_spark.results.schema import Scorecard
from netab_spark.scorecard.daily import DailyRun, publish_days
from netab_spark.spark.session import get_session
from netab_spark.validation.judge import great_expectations

log = logging.getLogger(__name__)

START = dt.date(2026, 3, 1)
HISTORY_DAYS, FOLDS = 21, 5
MARK = "# Written by `netab demo`, which replaces this folder's tables when it runs again.\n"
CONFIG = """\
experiment: share_button
start_date: {start}
end_date: {end}
control: control
arms: {{control: 0.5, treatment: 0.5}}
tables:
  edges: edges.parquet
  clusters: clusters.parquet
  assignments: assignments.parquet
  covariates: covariates.parquet
  outcomes: outcomes
  predictions: predictions
metrics:
  messages: {{column: messages}}
  likes: {{column: likes}}
  click_rate: {{numerator: clicks, denominator: views}}
  crashes: {{column: crashes, direction: lower, guardrail: {{margin: 0.2}}}}
segments: [platform]
network:
  enabled: true
  estimators: [dim, hajek, cae, mii, gnn, amii, amii_cal, amii_reg]
  pre_days: 7
  train: {{enabled: {train}}}
output: warehouse
"""
SERIES = {
    "messages": "messages",
    "likes": "likes",
    "click_rate.numerator": "clicks",
    "click_rate.denominator": "views",
    "crashes": "crashes",
}


def run_demo(folder: Path, *, units: int, days: int, seed: int) -> tuple[Scorecard, dict[str, tuple[float, float]]]:
    """The last day's scorecard, and each metric's true effect and lift."""
    _clear(folder)
    spark, rng = get_session(meanwhile=great_expectations), np.random.default_rng(seed)
    last = START + dt.timedelta(days - 1)
    end = max(last, START + dt.timedelta(13))
    (folder / "config.yaml").write_text(MARK + CONFIG.format(start=START, end=end, train=str(has_extra("gnn")).lower()))
    config = load_config(folder / "config.yaml")

    src, dst = social_edges(units, rng)
    pq.write_table(pa.table({"src": src, "dst": dst}), folder / "edges.parquet")
    write_clusters(Tables(spark, config.tables), Options(resolution=10, seed=seed))
    write_assignments(config, Tables(spark, config.tables))
    assigned = (
        pq.read_table(folder / "clusters.parquet")
        .join(pq.read_table(folder / "assignments.parquet"), "cluster_id")
        .sort_by("unit_id")
    )
    cluster = np.unique(assigned["cluster_id"].to_pylist(), return_inverse=True)[1]
    graph = MemoryGraph(symmetric(src, dst, units), cluster, np.zeros(units))
    behaviour = Behaviour(graph, rng)
    _write_activity(
        folder, config, graph, behaviour, (np.array(assigned["arm"].to_pylist()) == "treatment") * 1.0, last, rng
    )

    batch = DailyRun()
    publish_days([(config, results_of(config))], days_between(START, last), spark, batch)
    if batch.errors:
        raise batch.errors[0]
    write_report(config, read_summary(config, last), folder / "report.html")
    log.info("the config is %s, and the report is %s", folder / "config.yaml", folder / "report.html")
    return batch.published[-1], behaviour.true_effects(days)


def _clear(folder: Path) -> None:
    config = folder / "config.yaml"
    ours = config.is_file() and config.read_bytes().startswith(MARK.encode().rstrip())
    if folder.exists() and not ours and (not folder.is_dir() or any(folder.iterdir())):
        raise ConfigError(f"{folder} is not empty, and is not an earlier demo; choose another folder")
    for name in ("outcomes", "predictions", "warehouse"):
        shutil.rmtree(folder / name, ignore_errors=True)
    for name in ("clusters.parquet", "assignments.parquet"):
        (folder / name).unlink(missing_ok=True)
    folder.mkdir(parents=True, exist_ok=True)


def _write_activity(
    folder: Path,
    config: Config,
    graph: MemoryGraph,
    behaviour: Behaviour,
    treated: Array,
    last: dt.date,
    rng: np.random.Generator,
) -> None:
    ids = np.arange(graph.size)
    pq.write_table(
        pa.table({"unit_id": ids, "tenure": behaviour.tenure, "platform": behaviour.platform}),
        folder / "covariates.parquet",
    )
    totals = {column: np.zeros(graph.size) for column in SERIES.values()}
    for date in days_between(START - dt.timedelta(HISTORY_DAYS), last):
        counts = {name: rng.poisson(rate) for name, rate in behaviour.rates(treated * (date >= START)).items()}
        _write_day(folder / "outcomes", date, pa.table({"unit_id": ids, **counts}))
        if date >= START and not config.network.train.enabled:
            totals = {column: total + counts[column] for column, total in totals.items()}
            _write_day(folder / "predictions", date, _least_squares(graph, treated, behaviour.tenure, totals))


def _write_day(table: Path, date: dt.date, rows: pa.Table) -> None:
    (table / f"date={date}").mkdir(parents=True)
    pq.write_table(rows, table / f"date={date}" / "part-0.parquet")


def _least_squares(graph: MemoryGraph, treated: Array, tenure: Array, observed: Mapping[str, Array]) -> pa.Table:
    """Without torch, the predictions come from a linear model of the other clusters' outcomes."""
    hops = propagate(
        graph, [np.ones(graph.size), treated, *standardized_traits(graph, [tenure])], ARCHITECTURES["default"]
    )

    def features(channels: Array) -> Array:
        own = channels[:, 0]
        return np.column_stack([own, own[:, 1:2] * own[:, 2:], channels[:, 1, 1]])

    def cross_fitted(y: Array, arm: int) -> Array:
        seen, at_launch, fitted = features(hops), features(launched(hops, 2, arm)), np.zeros(graph.size)
        for own in (graph.cluster % FOLDS == fold for fold in range(FOLDS)):
            fitted[own] = at_launch[own] @ np.linalg.lstsq(seen[~own], y[~own], rcond=None)[0]
        return fitted

    parts = []
    for (metric, column), (number, arm) in product(SERIES.items(), enumerate(("control", "treatment"))):
        labels = {"metric": metric, "arm": arm, "model": "least-squares"}
        rows = {name: pa.repeat(text, graph.size) for name, text in labels.items()}
        parts.append(
            pa.table({"unit_id": np.arange(graph.size), **rows, "prediction": cross_fitted(observed[column], number)})
        )
    return pa.concat_tables(parts)
