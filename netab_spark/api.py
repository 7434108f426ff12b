"""netab for notebooks and host platforms: frames in, frames out."""

from __future__ import annotations

import datetime as dt
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, TypeVar

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from netab_spark.cache.store import Store
from netab_spark.config.load import ConfigLike, load_config
from netab_spark.config.one_look import load_for_one_look
from netab_spark.config.tables import TableSpecs
from netab_spark.dates import parse_date
from netab_spark.errors import ConfigError, InputError, suggest
from netab_spark.graph.edges import INFLUENCES, Ties
from netab_spark.graph.profile import get_profile
from netab_spark.io.frames import from_arrow, spark_errors
from netab_spark.io.in_memory import in_spark, is_spark
from netab_spark.io.sources.find import Tables
from netab_spark.report.notebook import summary_html
from netab_spark.report.summary import Summary, published_summary, summary_of
from netab_spark.report.templates import save
from netab_spark.results import schema
from netab_spark.results.publish import results_of
from netab_spark.scorecard import from_tables
from netab_spark.scorecard.from_frames import score_frames
from netab_spark.scorecard.jobs import open_experiment
from netab_spark.spark.session import get_session

Frame = TypeVar("Frame")
NOTHING_PUBLISHED = "nothing is published; run `netab scorecard` first"


@dataclass(frozen=True)
class Result(Generic[Frame]):
    scorecard: Frame
    health: Frame
    runs: Frame
    decisions: Frame | None = None
    _summary: Summary | None = field(default=None, repr=False, compare=False)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the page of its last day, as one HTML file."""
        # Only the page's charts need Matplotlib, which is slow to import.
        from netab_spark.report.page import PageDistributions, render

        if self._summary is None:
            raise InputError(f"output: {NOTHING_PUBLISHED}")
        save(Path(path), render(self._summary, PageDistributions()))

    def _repr_html_(self) -> str:
        return summary_html(self._summary) if self._summary else f"<p>{NOTHING_PUBLISHED}</p>"


def analyze(config: ConfigLike, *, units: Any, edges: Any) -> Result[pd.DataFrame]:
    """Score one look at each unit's totals, in memory and without Java."""
    settings, card = score_frames(load_for_one_look(config), units, edges)
    scorecard, health, runs, decisions = (table.to_pandas() for table in _tables(card))
    return Result(scorecard, health, runs, decisions, summary_of(card, card.decisions[-1], settings))


def score(
    config: ConfigLike,
    date: dt.date | str,
    *,
    tables: Mapping[str, Any] | None = None,
    spark: SparkSession | None = None,
    publish: bool = False,
) -> Result[DataFrame]:
    """Score an experiment through a date. `tables` stand in for the config's tables of the same names."""
    settings, day = load_config(config), _as_date(date)
    settings.day_number(day)
    spark = spark or _session_of(*(tables or {}).values()) or get_session(settings)
    results = results_of(settings, spark) if publish else None
    with open_experiment(settings, spark, given=tables, writable=publish) as experiment:
        card = from_tables.score(experiment, day)
    if results:
        results.publish(card)
    return _in_spark(spark, card, summary_of(card, card.decisions[-1], settings))


def read_results(
    config: ConfigLike, date: dt.date | str | None = None, *, spark: SparkSession | None = None
) -> Result[DataFrame]:
    """What is published for an experiment: one date, or all."""
    settings = load_config(config)
    spark = spark or get_session(settings)
    results = results_of(settings, spark)
    card = results.read(None if date is None else _as_date(date))
    return _in_spark(spark, card, published_summary(results, card))


def unit_profile(edges: Any, clusters: Any, *, edge_weight: str | None = None, influence: str = "both") -> DataFrame:
    """`unit_id`, `cluster_id`, `degree`, `touches`, `c`, `interior` and `inside` for every unit."""
    if influence not in INFLUENCES:
        raise ConfigError(f"influence: {influence!r} is not valid. {suggest(influence, INFLUENCES)}")
    spark, store = _session_of(edges, clusters) or get_session(), Store()
    given = {"edges": edges, "clusters": clusters}
    frames = {name: frame if is_spark(frame) else in_spark(name, frame, spark) for name, frame in given.items()}
    try:
        with spark_errors():
            return get_profile(Tables(spark, TableSpecs(), frames), store, Ties(edge_weight, influence)).frame
    finally:
        store.close()


def _session_of(*frames: Any) -> SparkSession | None:
    return next((frame.sparkSession for frame in frames if is_spark(frame)), None)


def _as_date(date: dt.date | str) -> dt.date:
    try:
        return date.date() if isinstance(date, dt.datetime) else parse_date(str(date))
    except ValueError as error:
        raise ConfigError(f"date: {error}") from None


def _tables(card: schema.Scorecard) -> list[pa.Table]:
    parts = zip((card.rows, card.health, card.runs, card.decisions), schema.RECORDS.values(), strict=True)
    return [pa.Table.from_pylist(rows, columns) for rows, columns in parts]


def _in_spark(spark: SparkSession, card: schema.Scorecard, summary: Summary | None) -> Result[DataFrame]:
    scorecard, health, runs, decisions = (from_arrow(spark, table) for table in _tables(card))
    return Result(scorecard, health, runs, decisions, summary)
