"""The user's covariates as standardized features, and segments."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql import types as T

from netab_spark.cache.entries import AsTable, Described
from netab_spark.cache.keys import cache_key, cached
from netab_spark.cache.store import Store, Stored
from netab_spark.config.model import Config
from netab_spark.fingerprint import digest
from netab_spark.graph.profile import Profile
from netab_spark.io.frames import count_if, examples, index_in, join_ids, summarize
from netab_spark.io.reading.cells import not_finite
from netab_spark.io.reading.table import Table
from netab_spark.io.sources.base import Source
from netab_spark.io.sources.find import Tables
from netab_spark.units.encoding import MAX_SEGMENTS, Indicator, Split, Standardized, features_of, split_of
from netab_spark.units.surroundings import Averaged
from netab_spark.validation.contracts import enforce

VERSION = 1
"""Of the stored table."""


@dataclass(frozen=True)
class Covariates:
    frame: DataFrame
    """`unit_id`, a column `x_<i>` for each feature, and `segment_<i>`: the number of each segment that it is in."""
    features: list[str] = field(default_factory=list)
    segments: list[str] = field(default_factory=lambda: ["all"])
    evidence: dict[str, int] = field(default_factory=dict)
    """Empty if there is no table."""
    doubts: dict[str, list[str]] = field(default_factory=dict)
    """As a source's."""
    pooled: list[str] = field(default_factory=list)
    """The segments that hold many small values."""
    stored: Stored | None = None
    averaged: Averaged | None = None
    """The features alone, which segments have no bearing on."""


class Chosen(NamedTuple):
    """The columns that the config asks for."""

    features: Sequence[str] | None
    """None for all."""
    segments: Sequence[str]
    cache_key: str | None = None


def uses_covariates(config: Config, tables: Tables) -> bool:
    return bool("covariates" in tables or config.segments or config.network.covariates)


def get_covariates(config: Config, tables: Tables, profile: Profile, store: Store) -> Covariates:
    """Stored once for all experiments that use the same ones."""
    if not uses_covariates(config, tables):
        return Covariates(profile.frame.select("unit_id"))
    source, columns = tables["covariates"], (config.network.covariates, config.segments)
    slot = f"{profile.slot}/covariates-{digest(source.spec.identity, config.timezone, (VERSION, *columns))}"
    stored = cached(store, slot, AsTable, _described, Chosen(*columns, slot), (source, profile), version=None)
    features = stored.facts["features"]
    averaged = Averaged(
        frame=lambda: stored.frame,
        columns=[f"x_{index}" for index in range(len(features))],
        definition=digest(source.spec.identity, config.timezone, features),
        content=cache_key(store, source, profile, version=VERSION),
    )
    return Covariates(stored.frame, **stored.facts, stored=stored, averaged=averaged if features else None)


def _described(store: Store, chosen: Chosen, tables: tuple[Source, Profile]) -> Described:
    source, profile = tables
    read = read_covariates(source, chosen, profile.frame.select("unit_id"), store)
    facts = {name: getattr(read, name) for name in ("features", "segments", "evidence", "doubts", "pooled")}
    return Described(read.frame, lambda _: facts)


def read_covariates(source: Source, wanted: Chosen, population: DataFrame, store: Store) -> Covariates:
    """`population` has `unit_id`; its other columns are passed through."""
    chosen = wanted.features
    table = source.open([*(chosen or []), *wanted.segments])
    if chosen is None:
        chosen = [name for name in table.columns if name != table.own_name("unit_id") and _is_plain(table, name)]
    names = list(dict.fromkeys([*chosen, *wanted.segments]))
    cells = [cell for index, name in enumerate(names) for cell in _cells(table, name, index)]
    rows = table.frame.select(table.id("unit_id").alias("unit_id"), F.lit(True).alias("listed"), *cells).distinct()
    units = store.cache(join_ids(population, rows, "unit_id", "left"))

    seen = summarize(
        units,
        matched_units=F.count("listed"),
        conflicts=F.count("*") - F.count_distinct("unit_id"),
        columns=F.array(F.lit(None), *(_statistics(index) for index in range(len(names)))),
    )
    stats = dict(zip(names, seen.pop("columns")[1:], strict=True))
    numeric = [name for name in chosen if _is_numeric(table, name, stats[name])]
    broken = [name for name in numeric if stats[name].bad]
    evidence = seen | {
        "not_numbers": sum(stats[name].bad for name in broken),
        "blank_cells": sum(stats[name].blank for name in numeric),
    }
    twice = units.groupBy("unit_id").count().where("count > 1")
    explain = {
        "conflicts": lambda: f"such as {examples(twice, F.col('unit_id'))}",
        "not_numbers": lambda: table.not_numbers(broken[0]),
    }
    enforce("covariates", evidence, explain)

    values = _commonest(units, [i for i, name in enumerate(names) if name not in numeric or name in wanted.segments])
    found = {name: Standardized(name, stats[name].mean, stats[name].spread) for name in numeric}
    features = features_of(
        {name: found.get(name) or values[names.index(name)] for name in chosen}, are_listed=bool(wanted.features)
    )
    splits = [split_of(name, values[names.index(name)]) for name in wanted.segments]
    columns = (_feature(each, names.index(each.column)).alias(f"x_{at}") for at, each in enumerate(features.values()))
    frame = units.select(*population.columns, *columns, *_segment_numbers(splits, names))
    segments = ["all", *(name for split in splits for name in split.labels)]
    pooled = [split.labels[-1] for split in splits if split.is_pooled]
    with_blanks = [name for name in names if name not in numeric and None in values[names.index(name)]]
    table.kinds([table.field(name) for name in with_blanks])
    return Covariates(frame, list(features), segments, evidence, dict(table.doubts), pooled)


def _is_plain(table: Table, name: str) -> bool:
    return isinstance(table.kind(name), T.NumericType | T.BooleanType | T.StringType)


def _cells(table: Table, name: str, index: int) -> list[Column]:
    number = table.number(name) if _is_plain(table, name) else F.lit(float("nan"))
    return [table.text(name).alias(f"text{index}"), number.alias(f"number{index}")]


def _statistics(index: int) -> Column:
    number = F.col(f"number{index}")
    finite = F.when(~not_finite(number), number)
    return F.struct(
        F.count(finite).alias("good"),
        count_if(not_finite(number)).alias("bad"),
        count_if(finite.isNotNull() & F.col(f"text{index}").rlike("^[A-Za-z]")).alias("words"),
        count_if(number.isNull()).alias("blank"),
        F.avg(finite).alias("mean"),
        F.when(F.min(finite) < F.max(finite), F.stddev_pop(finite)).alias("spread"),
    )


def _is_numeric(table: Table, name: str, stats: Any) -> bool:
    """Mostly numbers. Words for true and false count only if no cell is junk, so that F and M stay text."""
    return isinstance(table.kind(name), T.NumericType) or stats.good - (stats.words if stats.bad else 0) > stats.bad


def _commonest(units: DataFrame, indexes: list[int]) -> dict[int, list[str | None]]:
    """Each text column's values, commonest first, up to one more than the limit on segments."""
    values: dict[int, list[str | None]] = {index: [] for index in indexes}
    if indexes:
        cells = F.posexplode(F.array(*(f"text{index}" for index in indexes)))
        rank = F.row_number().over(Window.partitionBy("pos").orderBy(F.desc("count"), "col"))
        top = units.select(cells).groupBy("pos", "col").count().withColumn("rank", rank)
        for row in sorted(top.where(F.col("rank") <= MAX_SEGMENTS + 1).collect(), key=lambda row: row.rank):
            values[indexes[row.pos]].append(row.col)
    return values


def _feature(feature: Standardized | Indicator, index: int) -> Column:
    if isinstance(feature, Indicator):
        return F.col(f"text{index}").eqNullSafe(F.lit(feature.value)).cast("double")
    return F.coalesce((F.col(f"number{index}") - feature.mean) / feature.spread, F.lit(0.0))


def _segment_numbers(splits: Sequence[Split], names: Sequence[str]) -> Iterator[Column]:
    """For each column, a unit's place among all segments, of which `all` is the first."""
    first = 1
    for number, split in enumerate(splits):
        place = index_in(split.values, F.coalesce(f"text{names.index(split.column)}", F.lit("")))
        yield (first + F.coalesce(place, F.lit(len(split.values) - 1))).alias(f"segment_{number}")
        first += len(split.values)
