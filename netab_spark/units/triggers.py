"""When each unit first reached the feature."""

from __future__ import annotations

import datetime as dt
from functools import cache
from itertools import accumulate

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.cache.incremental import resume
from netab_spark.cache.store import Store
from netab_spark.config.model import Config
from netab_spark.errors import ConfigError
from netab_spark.fingerprint import Fingerprint, combined, digest
from netab_spark.io.frames import join_ids, same_id_type, summarize
from netab_spark.io.reading.days import read_instants
from netab_spark.io.sources.base import Source
from netab_spark.io.sources.find import Tables
from netab_spark.units.starts import time_in_days
from netab_spark.validation.contracts import Health, enforce

REVISION = 2


class Triggers:
    """They are `Starts`."""

    def __init__(self, source: Source, config: Config, store: Store) -> None:
        self._source, self._config, self._store, self.start = source, config, store, config.start_date
        self._table = source.open((), self.start)
        self._days = source.days(self._table, config.timezone)
        self._instants = read_instants(self._table) if any(part.since for part in config.series.values()) else None
        self.has_times = self._instants is not None
        self.name = f"t{digest(source.spec.identity, self.start)[:12]}"
        self._known = cache(self._through)

    def fingerprint(self, last: dt.date) -> Fingerprint:
        version = self._source.fingerprint_of_days(self._table, self._days, self.start, max(last, self.start))
        return combined(REVISION, version, self.start, self._config.timezone, self._instants is None)

    def through(self, date: dt.date) -> DataFrame:
        return self._known(date)

    def _through(self, date: dt.date) -> DataFrame:
        slot = f"experiments/{self._config.key}/triggers"
        return resume(
            self._store,
            slot,
            self.start,
            date,
            self.fingerprint,
            lambda first, earlier: self._between(first, date, earlier),
        ).frame

    def _between(self, first: dt.date, last: dt.date, earlier: DataFrame | None = None) -> DataFrame:
        day = self._days.offset(self.start, first, last)
        rows = self._table.frame.where(self._days.between(first, last)).select(
            self._table.id("unit_id").alias("unit_id"),
            day.isNull().cast("long").alias("null_dates"),
            day.alias("day"),
            (F.lit(None).cast("long") if self._instants is None else self._instants).alias("instant"),
        )
        if earlier is not None:
            rows, earlier = same_id_type(rows, earlier, "unit_id")
            rows = rows.unionByName(earlier)
        firsts = (F.min(name).alias(name) for name in ("day", "instant"))
        return rows.groupBy("unit_id").agg(F.sum("null_dates").alias("null_dates"), *firsts)

    def checked(self, date: dt.date, everyone: DataFrame) -> tuple[DataFrame, list[int], list[Health]]:
        """The units that have triggered through this date, each with a 1 in `triggered`, and its `trigger_day` and
        `trigger_time` in days from the start; and how many of `everyone` had, by each day."""

        def matched(listed: DataFrame) -> dict[int, int]:
            members = join_ids(listed, everyone.select("unit_id"), "unit_id", "semi")
            return {row["day"]: row["count"] for row in members.groupBy("day").count().collect()}

        listed, end = self.through(date), self._config.end_date or date + dt.timedelta(1000)
        found, by_day = summarize(listed, ids=F.count("*"), null_dates=F.sum("null_dates")), matched(listed)
        evidence = {"null_dates": found["null_dates"], "unknown_units": found["ids"] - sum(by_day.values())}
        # An early day of a backfill may come before anyone triggered.
        evidence["matched_units"] = sum((by_day or matched(self._between(self.start, end))).values())
        so_far = accumulate(by_day.get(day, 0) for day in range((date - self.start).days + 1))
        time = time_in_days(self.start)
        units = listed.selectExpr("unit_id", "1D AS triggered", "day AS trigger_day", f"{time} AS trigger_time")
        return units, list(so_far), enforce("triggers", evidence)


def triggers_of(config: Config, tables: Tables, store: Store) -> Triggers | None:
    if "triggers" in tables:
        return Triggers(tables["triggers"], config, store)
    if needy := [name for name, part in config.series.items() if part.since]:
        raise ConfigError(f"metrics.{needy[0]}.since: this needs tables.triggers")
    return None
