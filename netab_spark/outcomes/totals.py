"""Each unit's metrics through a date: running totals, conversions and caps."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.config.metrics import Percentile
from netab_spark.dates import days_between
from netab_spark.graph.surroundings import Before
from netab_spark.inference.terms import Term, column
from netab_spark.outcomes.rows import COUNTS, OutcomeRows
from netab_spark.outcomes.running import Summing, Sums
from netab_spark.outcomes.volume import Day, unusual_days
from netab_spark.tables.contracts.rules import Health, enforce
from netab_spark.tables.fingerprint import digest
from netab_spark.tables.frames import join_ids, summarize
from netab_spark.tables.store.store import Store


@dataclass(frozen=True)
class Totals:
    rows: OutcomeRows
    date: dt.date
    sums: Sums
    caps: dict[int, float]
    pre_caps: dict[int, float]
    """A percentile of the pre-experiment value is its own, so that it stays the same from day to day."""

    def value(self, prefix: str, index: int, total: Term) -> Term:
        """A series' `y` or `pre`, from a unit's total. Adding total * 0 keeps the NaN of a bad value."""
        caps = self.pre_caps if prefix == "pre" else self.caps
        if self.rows.series[index][1].type == "conversion":
            return total.exceeds(0) + total * 0
        return total.at_most(caps[index]) + total * 0 if index in caps else total

    @property
    def frame(self) -> DataFrame:
        """`unit_id`, `y<i>`, `pre<i>` if there is a pre-period, and the COUNTS."""
        totals = {name: column(own) for name, own in self.sums.columns.items()}
        values = {
            f"{prefix}{index}": self.value(prefix, index, totals[f"{prefix}{index}"])
            for prefix, index in product(self.rows.prefixes, range(len(self.rows.series)))
        }
        return self.sums.table.units.selectExpr(
            "unit_id", *(f"{term.sql} AS {name}" for name, term in (totals | values).items())
        )

    @property
    def days(self) -> dict[dt.date, Day]:
        names, indexes = self.sums.columns, range(len(self.rows.series))
        return {
            date: Day(row[names["rows"]], row[names["checksum"]] == 0, [row[names[f"y{i}"]] for i in indexes])
            for date, row in self.sums.table.days.items()
            if date >= self.rows.first
        }

    def content(self, last: dt.date) -> str:
        """Changes whenever the totals through this date do. It comes from the rows, and not from metadata."""
        return digest(self.rows.definition, self._hashes(last), [part.cap for _, part in self.rows.series], last)

    def _hashes(self, last: dt.date) -> list[tuple[dt.date, int]]:
        name, days = self.sums.columns["content"], self.sums.table.days
        return [(day, days[day][name]) for day in sorted(days) if self.rows.first <= day <= last]

    @property
    def before(self) -> Before | None:
        rows, last = self.rows, self.rows.config.start_date - dt.timedelta(1)
        if not rows.pre_days:
            return None
        frame = self.frame.select("unit_id", *(f"pre{i}" for i in range(len(rows.series))))
        definition = digest([part for _, part in rows.series], rows.config.timezone, rows.first, last)
        return Before(frame, definition, digest(self._hashes(last)))

    def check(self, evidence: Mapping[str, int], matched_rows: int, not_finite: Sequence[int]) -> list[Health]:
        """Judge the outcomes by their contract. `not_finite` lists the series whose sum is NaN."""
        config = self.rows.config
        days = self.days
        empty = [day for day in days_between(self.rows.first, self.date) if day not in days]
        unusual = list(unusual_days(days, self.rows.first_scored, [name for name, _ in self.rows.series]))
        during = [day for day in empty if day >= self.rows.first_scored]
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
            found["empty_pre_days"] = sum(day < config.start_date for day in empty)
        explain = dict.fromkeys(("empty_days", "allowed_empty_days"), lambda: ", ".join(map(str, during[:10])))
        explain |= dict.fromkeys(("unusual_days", "refused_unusual_days"), lambda: "; ".join(unusual[-10:]))
        explain["not_numbers"] = lambda: self.rows.outcomes.explain_not_numbers(
            *self.rows.series[not_finite[0]], self.rows.first, self.date
        )
        return enforce("outcomes", found, explain)

    def check_alone(self, population: DataFrame) -> list[Health]:
        """`check` with a pass of its own, for the jobs that do not score."""
        joined = join_ids(self.frame, population.select("unit_id", F.lit(1).alias("known")), "unit_id", "left")
        indexes = range(len(self.rows.series))
        sql = {name: f"sum({name})" for name in COUNTS} | {"matched": "sum(rows * known)"}
        sql |= {f"s{i}": f"sum(y{i}{f' + pre{i}' if self.rows.pre_days else ''})" for i in indexes}
        found = summarize(joined, **{name: F.expr(text) for name, text in sql.items()})
        return self.check(found, found["matched"], [i for i in indexes if not np.isfinite(found[f"s{i}"])])


def get_totals(rows: OutcomeRows, date: dt.date, population: DataFrame, store: Store) -> Totals:
    """From the experiment's own running sums, which are brought up to this date."""
    sums = Summing([rows], date).running(store, f"experiments/{rows.config.key}/totals")[rows]
    return finished(rows, date, population, sums)


def finished(rows: OutcomeRows, date: dt.date, population: DataFrame, sums: Sums) -> Totals:
    """With the caps settled."""
    fixed = {index: part.cap for index, (_, part) in enumerate(rows.series) if isinstance(part.cap, float)}
    percentiles = {
        index: part.cap.percentile for index, (_, part) in enumerate(rows.series) if isinstance(part.cap, Percentile)
    }
    caps = {"y": fixed, "pre": fixed}
    for prefix in rows.prefixes if percentiles else ():
        members = join_ids(sums.table.units, population.select("unit_id"), "unit_id", "semi")
        totals = [sums.columns[f"{prefix}{index}"] for index in percentiles]
        caps[prefix] = fixed | _percentile_caps(members, totals, percentiles)
    return Totals(rows, date, sums, caps["y"], caps["pre"])


def _percentile_caps(sums: DataFrame, totals: Sequence[str], percentiles: Mapping[int, float]) -> dict[int, float]:
    """Nearest-rank percentiles of the positive totals, to within 0.1%.

    Counts in narrow bins give the same answer on any partitioning, which an approximate sketch does not.
    """
    values = sums.select(F.posexplode(F.array(*totals)))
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
