"""Each unit's metrics through a date: running totals, conversions and caps."""

from __future__ import annotations

import datetime as dt
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.config.metrics import Percentile
from netab_spark.dates import days_between
from netab_spark.inference.terms import Term, column
from netab_spark.outcomes.rows import COUNTS, OutcomeRows
from netab_spark.outcomes.volume import Day, unusual_days
from netab_spark.tables.contracts import Health, enforce
from netab_spark.tables.fingerprint import digest, is_volatile, of_days
from netab_spark.tables.frames import join_ids, summarize
from netab_spark.tables.store import Store

log = logging.getLogger(__name__)

REVISION = 2
"""Raise this when the totals' columns or the reading of cells change, so that stored ones are summed again."""


@dataclass(frozen=True)
class Totals:
    rows: OutcomeRows
    date: dt.date
    frame: DataFrame
    """`unit_id`, `y<i>`, `pre<i>` if there is a pre-period, and evidence. A bad value makes a NaN."""
    caps: dict[int, float]
    pre_caps: dict[int, float]
    """A percentile of the pre-experiment value is its own, so that it stays the same from day to day."""
    fingerprint: str | None
    resumed_from: dt.date | None
    by_day: DataFrame
    """The rows of `OutcomeRows.by_unit` that stand for days."""

    @property
    def evidence_sql(self) -> dict[str, str]:
        """The aggregates of `frame` that `check` needs."""
        return {name: f"sum({name})" for name in COUNTS}

    def _days(self) -> dict[dt.date, Day]:
        indexes = range(len(self.rows.series))
        return {
            self.rows.first + dt.timedelta(row.day): Day(row.rows, row.checksum == 0, [row[f"y{i}"] for i in indexes])
            for row in self.by_day.collect()
        }

    def check(self, evidence: Mapping[str, int], matched_rows: int, not_finite: Sequence[int]) -> list[Health]:
        """Judge the outcomes by their contract. `not_finite` lists the series whose sum is NaN."""
        config = self.rows.config
        days = self._days()
        empty = [day for day in days_between(self.rows.first, self.date) if day not in days]
        unusual = list(unusual_days(days, config.start_date, [name for name, _ in self.rows.series]))
        during = [day for day in empty if day >= config.start_date]
        found = {
            "not_numbers": len(not_finite),
            "null_dates": evidence["null_dates"],
            "allowed_empty_days" if config.allow_empty_days else "empty_days": len(during),
            "refused_unusual_days" if config.refuse_unusual_days else "unusual_days": len(unusual),
            "matched_rows": matched_rows,
            "unknown_rows": evidence["rows"] - matched_rows,
            "blank_cells": evidence["blank_cells"],
        }
        if self.rows.pre_days:
            found["empty_pre_days"] = len(empty) - len(during)
        explain = dict.fromkeys(("empty_days", "allowed_empty_days"), lambda: ", ".join(map(str, during[:10])))
        explain |= dict.fromkeys(("unusual_days", "refused_unusual_days"), lambda: "; ".join(unusual[-10:]))
        explain["not_numbers"] = lambda: self.rows.explain_not_numbers(not_finite[0], self.date)
        return enforce("outcomes", found, explain)

    def check_alone(self, population: DataFrame) -> list[Health]:
        """`check` with a pass of its own, for the jobs that do not score."""
        joined = join_ids(self.frame, population.select("unit_id", F.lit(1).alias("known")), "unit_id", "left")
        indexes = range(len(self.rows.series))
        sql = self.evidence_sql | {"matched": "sum(rows * known)"}
        sql |= {f"s{i}": f"sum(y{i}{f' + pre{i}' if self.rows.pre_days else ''})" for i in indexes}
        found = summarize(joined, **{name: F.expr(text) for name, text in sql.items()})
        return self.check(found, found["matched"], [i for i in indexes if not np.isfinite(found[f"s{i}"])])


def get_totals(
    rows: OutcomeRows, date: dt.date, population: DataFrame, store: Store, *, running: bool = True
) -> Totals:
    """Without `running` they are for one use: they are not cached, and stored totals are neither used nor changed."""
    fingerprint = of_days(rows.source, rows.table, rows.days, rows.first, date)
    sums, resumed_from, kept = _running_sums(rows, date, fingerprint if running else None, store)
    fixed = {index: part.cap for index, (_, part) in enumerate(rows.series) if isinstance(part.cap, float)}
    percentiles = {
        index: part.cap.percentile for index, (_, part) in enumerate(rows.series) if isinstance(part.cap, Percentile)
    }
    if not kept and (running or percentiles):
        sums = store.cache(sums)
    sums, by_day = sums.where("day IS NULL").drop("day", "checksum"), sums.where("day >= 0")
    caps, final = {"y": fixed, "pre": fixed}, {}
    for prefix in ("y", "pre") if rows.pre_days else ("y",):
        if percentiles:
            members = join_ids(sums, population.select("unit_id"), "unit_id", "semi")
            caps[prefix] = fixed | _percentile_caps(members, prefix, percentiles)
        for index, (_, part) in enumerate(rows.series):
            if part.type == "conversion" or index in caps[prefix]:
                final[f"{prefix}{index}"] = F.expr(finish(rows, caps[prefix], index, f"{prefix}{index}").sql)
    frame = sums.withColumns(final) if final else sums
    return Totals(rows, date, frame, caps["y"], caps["pre"], fingerprint, resumed_from, by_day)


def totals_fingerprint(rows: OutcomeRows, date: dt.date) -> str | None:
    """Changes whenever the totals through this date could; None if metadata cannot tell."""
    fingerprint = None if _is_volatile(rows) else of_days(rows.source, rows.table, rows.days, rows.first, date)
    return fingerprint and digest(_definition(rows), [part.cap for _, part in rows.series], date, fingerprint)


def _is_volatile(rows: OutcomeRows) -> bool:
    return any(is_volatile(part.expression) or is_volatile(part.where) for _, part in rows.series)


def _definition(rows: OutcomeRows) -> tuple[object, ...]:
    series = [part.model_dump(exclude={"cap"}) for _, part in rows.series]
    return REVISION, series, rows.config.timezone, rows.first, rows.pre_days


def finish(rows: OutcomeRows, caps: Mapping[int, float], index: int, name: str) -> Term:
    """A series' value, from the column with a unit's total. Adding total * 0 keeps the NaN of a bad value."""
    total = column(name)
    if rows.series[index][1].type == "conversion":
        return total.exceeds(0) + total * 0
    return -(-total).at_least(-caps[index]) + total * 0 if index in caps else total


def _running_sums(
    rows: OutcomeRows, date: dt.date, fingerprint: str | None, store: Store
) -> tuple[DataFrame, dt.date | None, bool]:
    """Start from the stored sums of an earlier day, if no file behind them has changed.

    Returns the sums, that day, and whether they are now in the store.
    """
    if rows.days.partition is None or fingerprint is None or _is_volatile(rows):
        return rows.by_unit(rows.first, date), None, False
    config, definition = rows.config, _definition(rows)
    slot = f"experiments/{config.key}/totals"
    through, latest = None, store.latest(slot)
    if latest:
        through = dt.date.fromisoformat(latest.facts["through"])
        if latest.fingerprint != digest(definition, of_days(rows.source, rows.table, rows.days, rows.first, through)):
            log.info("%s: a metric or an earlier day has changed; summing from the start", config.experiment)
            through = None
    if latest is None or through is None:
        sums = rows.by_unit(rows.first, date)
    elif through > date:
        return rows.by_unit(rows.first, date), None, False
    elif through == date:
        return latest.frame, through, True
    else:
        sums = rows.by_unit(through + dt.timedelta(1), date, latest.frame)
    if store.writable:
        sums = store.put(slot, digest(definition, fingerprint), sums, lambda _: {"through": date.isoformat()}).frame
    return sums, through, store.writable


def _percentile_caps(sums: DataFrame, prefix: str, percentiles: Mapping[int, float]) -> dict[int, float]:
    """Nearest-rank percentiles of the positive totals, to within 0.1%.

    Counts in narrow bins give the same answer on any partitioning, which an approximate sketch does not.
    """
    values = sums.select(F.posexplode(F.array(*(f"{prefix}{index}" for index in percentiles))))
    bins = (
        values.where("col > 0 AND NOT isnan(col * 0D)")
        .groupBy("pos", F.expr("floor(ln(col) * 1000)"))
        .agg(F.max("col").alias("top"), F.count("*").alias("units"))
        .collect()
    )
    caps = {}
    for position, (index, percentile) in enumerate(percentiles.items()):
        if ordered := sorted((row.top, row.units) for row in bins if row.pos == position):
            ranks = np.cumsum([units for _, units in ordered])
            caps[index] = float(ordered[int(np.searchsorted(ranks, round(ranks[-1] * percentile / 100, 6)))][0])
    return caps
