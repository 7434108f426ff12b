"""Each unit's totals through some dates, for any number of experiments on one fact table, kept from day to day.

They are in a table of states by id. Of a large table, those that add up over days are prefix sums instead.
"""

from __future__ import annotations

import datetime as dt
import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

from netab_spark.cache.incremental import retire, weekday_slots
from netab_spark.cache.leases import Leases
from netab_spark.cache.store import Store
from netab_spark.fingerprint import digest
from netab_spark.outcomes.audit import WRONG_TOTALS, Audit, WrongTotals, start_epoch
from netab_spark.outcomes.backfill import with_dates_between
from netab_spark.outcomes.fact_rows import OutcomeRows
from netab_spark.outcomes.facts import RunningTotals, Summed
from netab_spark.outcomes.known_days import KnownDays, read_days, resume_days
from netab_spark.outcomes.prefix_sums import PrefixSums
from netab_spark.outcomes.shared_rows import SharedRows
from netab_spark.outcomes.state_table import StateTable
from netab_spark.units.lookup import LookupTable

log = logging.getLogger(__name__)

MANY_ROWS = 100_000
"""In a day. With fewer, the further jobs of prefix sums cost more than they save."""


def slot_of(table: str) -> str:
    return "totals" if table == "outcomes" else f"totals-{digest(table)[:12]}"


def sum_afresh(members: Sequence[OutcomeRows], dates: Sequence[dt.date], store: Store) -> Summed:
    """Without periods. What is stored is neither used nor changed."""
    days = read_days(SharedRows(members, dates[-1]))
    table = StateTable(days, dates[-1], dates, with_periods=False)
    return _of_table(days, table.columns, table.lookup(table.afresh(store)))


def sum_dates(
    members: Sequence[OutcomeRows],
    dates: Sequence[dt.date],
    store: Store,
    slot: str,
    *,
    has_same_units: bool,
    has_wrong_totals: bool = False,
) -> Summed:
    """What comes from the store is audited. `has_same_units` says that tomorrow's population should be today's, and
    `has_wrong_totals` that the audit of prefix sums, which comes later, has failed.

    The dates follow each other. With more than two, every series must add up, and no unit may enter late.
    """
    shared, audit = SharedRows(members, dates[-1]), Audit(dates[-1], WRONG_TOTALS)
    if not has_wrong_totals:
        days = resume_days(shared, store, slot)
        if days.audit and days.audit.finding:
            audit = days.audit
        else:
            try:
                return _sum(days, dates, store, slot, has_same_units)
            except WrongTotals:
                start_epoch(shared.outcomes.source, store)
    why = f"the audit found {audit.finding}"
    log.warning("%s: %s, so all days are summed again", shared.outcomes.source.name, why)
    days = replace(resume_days(shared, store, slot, trust=False), why_not_resumed=why, audit=audit)
    return _sum(days, dates, store, slot, has_same_units)


def _sum(days: KnownDays, dates: Sequence[dt.date], store: Store, slot: str, has_same_units: bool) -> Summed:
    shared, trust = days.shared, days.is_store_trusted
    is_large = max(days.rows(range(shared.day(shared.last) + 1)), default=0) >= MANY_ROWS
    if is_large and has_same_units and store.backend and shared.fingerprint(shared.last):
        table = StateTable(days, dates[-1], has_prefix_sums=True)
        if table.is_empty and (retired := retire(store, slot)):
            Leases.beside(store, slot).renew(retired, dates[-1])
        others = {} if table.is_empty else _resumed(days, table, store, slot, trust)
        return _with_prefix_sums(PrefixSums(days, slot), dates, others)
    firsts = _resumed(days, StateTable(days, dates[0]), store, slot, trust)
    if len(dates) == 1:
        return firsts
    lasts = _resumed(days, StateTable(days, dates[-1]), store, slot, True)
    return with_dates_between(shared, dates, firsts, lasts)


def _resumed(days: KnownDays, table: StateTable, store: Store, slot: str, trust: bool) -> Summed:
    Leases.beside(store, slot).release(weekday_slots(slot))
    found = table.resumed(store, slot, trust=trust)
    if found.after and days.is_store_trusted and not table.is_sound(found.frame):
        raise WrongTotals
    why_not = None if found.after else days.why_not_resumed or found.why_not
    return _of_table(
        replace(days, resumed_from=found.after, why_not_resumed=why_not), table.columns, table.lookup(found.frame)
    )


def _of_table(
    days: KnownDays, columns: Mapping[tuple[OutcomeRows, dt.date], Mapping[str, str]], lookup: LookupTable
) -> Summed:
    def through(rows: OutcomeRows, date: dt.date) -> RunningTotals:
        terms = {name: lookup.column(own) for name, own in columns[rows, date].items()}
        by_id = {name: (lookup, own) for name, own in columns[rows, date].items()}
        return RunningTotals(rows, date, days, terms, [lookup], by_id)

    return {(rows, date): through(rows, date) for rows, date in columns}


def _with_prefix_sums(sums: PrefixSums, dates: Sequence[dt.date], others: Summed) -> Summed:
    def through(rows: OutcomeRows, date: dt.date) -> RunningTotals:
        terms, lookups = sums.terms(rows, date)
        own = others.get((rows, date)) or RunningTotals(rows, date, sums.days, {}, [], {})
        return replace(own, terms={**own.terms, **terms}, lookups=[*own.lookups, *lookups])

    return {(rows, date): through(rows, date) for rows in sums.days.shared.members for date in dates}
