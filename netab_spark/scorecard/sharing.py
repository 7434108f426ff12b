"""Experiments on the same outcomes read them once, and keep one table of per-unit sums."""

from __future__ import annotations

import datetime as dt
import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing

from netab_spark.config.model import Config
from netab_spark.errors import first_line
from netab_spark.experiment import SharedSums
from netab_spark.outcomes.cells import OutcomeTable
from netab_spark.outcomes.rows import OutcomeRows, first_day
from netab_spark.outcomes.running import Summing
from netab_spark.tables.fingerprint import digest
from netab_spark.tables.frames import spark_errors
from netab_spark.tables.sources.find import Tables
from netab_spark.tables.store.place import open_store
from netab_spark.tables.store.store import Written

log = logging.getLogger(__name__)

MAX_COLUMNS = 90
"""Spark compiles no code for a table of over 100 columns, and the tallies of rows by day take up to 8."""
COUNT_COLUMNS = 3


def groups(configs: Sequence[Config], date: dt.date) -> Iterator[list[Config]]:
    """Those with the same outcomes, time zone and store, as many at a time as fit in one table."""
    alike: dict[str, list[Config]] = {}
    for config in sorted(configs, key=lambda config: (config.start_date, config.experiment)):
        can_share = config.tables.outcomes is not None and date >= config.phase_on(date).first_scored
        key = digest(config.tables.outcomes, config.timezone, config.store or config.output, can_share or id(config))
        alike.setdefault(key, []).append(config)
    for members in alike.values():
        group: list[Config] = []
        for config in members:
            if group and _width([*group, config], date) > max(MAX_COLUMNS, _width(group, date)):
                yield group
                group = []
            group.append(config)
        yield group


def _width(configs: Sequence[Config], date: dt.date) -> int:
    columns: set[object] = set()
    for config in configs:
        scored, before = config.phase_on(date).first_scored, (config.start_date, config.network.pre_days)
        parts = tuple(config.series.values())
        columns |= {(part, window) for part in parts for window in ([scored, before] if before[1] else [scored])}
        columns |= {(number, parts, scored, before) for number in range(COUNT_COLUMNS)}
    return len(columns)


def share_sums(
    group: Sequence[Config], date: dt.date, tables: Tables, cleanup: ExitStack, fresh: Written | None
) -> list[SharedSums | None]:
    """If the shared pass fails, each experiment makes its own, so that a fault stays with the one that has it."""
    if len(group) > 1:
        try:
            with spark_errors():
                return list(_sum_together(group, date, tables, cleanup, fresh))
        except Exception as error:
            log.warning("%d experiments will each read the outcomes by themselves: %s", len(group), first_line(error))
    return [None] * len(group)


def _sum_together(
    group: Sequence[Config], date: dt.date, tables: Tables, cleanup: ExitStack, fresh: Written | None
) -> list[SharedSums]:
    windows = [(config, config.network.pre_days, config.phase_on(date).first_scored) for config in group]
    series = [pair for config in group for pair in config.series.items()]
    since = min(first_day(*window) for window in windows)
    outcomes = OutcomeTable(
        tables["outcomes"], series, group[0].timezone, since, min(config.start_date for config in group)
    )
    members = [OutcomeRows(outcomes, *window) for window in windows]
    store = cleanup.enter_context(closing(open_store(group[0], tables.spark, writable=True, fresh=fresh)))
    sums = Summing(members, date).running(store, f"experiments/{group[0].key}/shared-totals")
    # Cached sums are worked out on first use, and a fault must show here.
    _ = sums[members[0]].table.days
    return [SharedSums(date, rows, sums[rows]) for rows in members]
