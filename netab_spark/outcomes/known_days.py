"""The statistics of every day so far. Those of the days that nothing has restated come from the store."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass, replace
from typing import Any

from netab_spark.cache.entries import AsJson
from netab_spark.cache.incremental import CHANGED, KEPT_DAYS, NOTHING_STORED
from netab_spark.cache.store import Store
from netab_spark.dates import days_between, spans_of
from netab_spark.fingerprint import Unsure
from netab_spark.outcomes.audit import Audit, day_to_audit, epoch_of, same_statistics, start_epoch
from netab_spark.outcomes.daily_statistics import NO_DATE, ByDate, DailyStatistics, name_of
from netab_spark.outcomes.fact_table import ROWS
from netab_spark.outcomes.shared_rows import SharedRows

NOTHING_KEPT: dict[str, Any] = {"fingerprints": {}, "days": {}}


@dataclass(frozen=True)
class KnownDays:
    shared: SharedRows
    statistics: DailyStatistics
    by_date: ByDate
    resumed_from: dt.date | None = None
    """The last day that came from the store."""
    why_not_resumed: str | None = None
    audit: Audit | None = None

    @property
    def is_store_trusted(self) -> bool:
        """Not once the audit has a finding."""
        return not (self.audit and self.audit.finding)

    @property
    def null_dates(self) -> int:
        """The rows with no date."""
        return int(self.by_date.get(NO_DATE, {}).get(name_of(ROWS), 0))

    def rows(self, days: range) -> list[int]:
        """The number on each of these days that has any."""
        return self.statistics.results(self.by_date, ROWS, days)

    def content(self, stop: int) -> str:
        """Changes whenever a row does, before this day."""
        return self.statistics.content(self.by_date, range(stop))

    def checksums(self, measure: str, days: range) -> list[float]:
        return self.statistics.results(self.by_date, measure, days)


def read_days(shared: SharedRows) -> KnownDays:
    """Without the store."""
    statistics = DailyStatistics(shared.members, shared.first, shared.values)
    return KnownDays(shared, statistics, statistics.read([(shared.first, shared.last)]))


def resume_days(shared: SharedRows, store: Store, slot: str, *, trust: bool = True) -> KnownDays:
    """One stored day is read again with the new ones, for the audit. After a finding, also one that another run has
    made, call it again without `trust`."""
    first, last, fingerprint = shared.first, shared.last, shared.fingerprint(shared.last)
    if isinstance(fingerprint, Unsure):
        return replace(read_days(shared), why_not_resumed=fingerprint.why)
    entry, epoch = _record(shared, store, slot), epoch_of(shared.outcomes.source, store)
    kept = (trust and entry.read()) or NOTHING_KEPT
    if kept.get("epoch") != epoch.name:
        if epoch.changed in kept["days"]:
            found = Audit.of_change(dt.date.fromisoformat(str(epoch.changed)))
            return KnownDays(shared, _with_checksums(shared), {}, audit=found)
        kept = NOTHING_KEPT
    through = _last_unchanged(shared, kept["fingerprints"])
    stored_days = days_between(first, through) if through else []
    audited = [day_to_audit(store, slot, stored_days)] if through else []

    statistics = _with_checksums(shared)
    read = statistics.read(spans_of([*audited, *days_between(first, last)[len(stored_days) :]]))
    stored = {label: kept["days"][label] for label in map(str, stored_days) if label in kept["days"]}
    by_date = {label: each for label, each in read.items() if label == NO_DATE or label > str(through or "")} | stored
    audit = _audit(audited[0], read, stored) if audited else None
    if audit and audit.finding:
        start_epoch(shared.outcomes.source, store, audit.day)
    elif through != last and max(kept["fingerprints"], default="") <= str(last):
        standing = {date: each for date, each in kept["fingerprints"].items() if date <= str(through or "")}
        entry.write({"epoch": epoch.name, "fingerprints": standing | {str(last): fingerprint}, "days": by_date})
    why_not = None if through else CHANGED if kept["days"] else NOTHING_STORED
    return KnownDays(shared, statistics, by_date, through, why_not, audit)


def _audit(day: dt.date, read: ByDate, stored: ByDate) -> Audit:
    is_same = same_statistics(read.get(str(day), {}), stored.get(str(day), {}))
    return Audit(day) if is_same else Audit.of_change(day)


def _record(shared: SharedRows, store: Store, slot: str) -> AsJson:
    """Each phase has its own."""
    return AsJson(store, f"{slot}-days-{max(rows.first_scored for rows in shared.members)}", shared.definition)


def _with_checksums(shared: SharedRows) -> DailyStatistics:
    totals = (total for rows in shared.members for total in shared.totals(rows, shared.last).values())
    checksums = [total.kind.checksum_of_rows(total.value) for total in totals]
    return DailyStatistics(shared.members, shared.first, shared.values, checksums)


def _last_unchanged(shared: SharedRows, fingerprints: dict[str, Any]) -> dt.date | None:
    scored = sorted(date for date in map(dt.date.fromisoformat, fingerprints) if date <= shared.last)
    recent = reversed(scored[-KEPT_DAYS:])
    return next((date for date in recent if shared.fingerprint(date) == fingerprints[str(date)]), None)
