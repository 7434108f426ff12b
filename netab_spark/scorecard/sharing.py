"""Experiments on the same fact table, and the dates of a backfill, read it once and keep one table of per-unit sums."""

from __future__ import annotations

import datetime as dt
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby

from netab_spark.config.model import Config
from netab_spark.config.windows import PERIODS
from netab_spark.errors import first_line
from netab_spark.experiment import Experiment
from netab_spark.fingerprint import digest
from netab_spark.io.frames import spark_errors
from netab_spark.outcomes.backfill import MOST_DATES
from netab_spark.outcomes.fact_rows import OutcomeRows, first_day, series_of
from netab_spark.outcomes.fact_table import OutcomeTable
from netab_spark.outcomes.facts import Facts
from netab_spark.outcomes.prefix_sums import adds_up
from netab_spark.outcomes.running import slot_of, sum_dates

log = logging.getLogger(__name__)

MAX_COLUMNS = 90
"""Spark compiles no code for a table of over 100 columns, and the tallies of rows by day take up to 8."""
MOST_STEPS, MOST_MEMBERS = 400, 100
"""Bounds on the dates that are summed together, times their columns and times their experiments."""


def spans(configs: Sequence[Config], dates: Sequence[dt.date]) -> Iterator[Sequence[dt.date]]:
    """The dates, in runs that can be summed together."""

    def stage(date: dt.date) -> list[object]:
        due = [config for config in configs if config.is_due(date)]
        are_simple = all(_can_span(config, date) for config in due)
        return [(config.published_as, config.phase_on(date).number) for config in due] if are_simple else [date]

    for _, alike in groupby(dates, stage):
        run = list(alike)
        due = [config for config in configs if config.is_due(run[0])]
        columns = sum(len(_columns(name, own, run[0])) for (name, _), own in _users(due).items())
        length = max(min(MOST_DATES, MOST_STEPS // (columns or 1), MOST_MEMBERS // (len(due) or 1)), 1)
        yield from (run[start : start + length] for start in range(0, len(run), length))


def _can_span(config: Config, date: dt.date) -> bool:
    is_scored = date >= config.phase_on(date).first_scored
    are_plain = all(adds_up(part) and not part.own_window(has_entries=False) for part in config.series.values())
    return is_scored and not config.network.train.enabled and are_plain


def groups(configs: Sequence[Config], date: dt.date) -> Iterator[list[Config]]:
    """Those with the same time zone and store, as many at a time as fit in one table of sums for each fact table."""
    alike: dict[str, list[Config]] = {}
    for config in sorted(configs, key=lambda config: (config.start_date, config.experiment)):
        can_share = date >= config.phase_on(date).first_scored
        key = digest(config.timezone, config.store or config.output, can_share or config.published_as)
        alike.setdefault(key, []).append(config)
    for members in alike.values():
        found: list[list[Config]] = []
        for config in members:
            if group := next((each for each in found if _fits(config, each, date)), None):
                group.append(config)
            else:
                found.append([config])
        yield from found


def _fits(config: Config, group: Sequence[Config], date: dt.date) -> bool:
    known, joint = _users(group), _users([*group, config])
    common = known.keys() & _users([config]).keys()
    widths = ((_width(name, joint[name, spec], date), _width(name, known[name, spec], date)) for name, spec in common)
    return bool(common) and all(after <= max(MAX_COLUMNS, before) for after, before in widths)


def _users(configs: Sequence[Config]) -> dict[tuple[str, str], list[Config]]:
    """By a fact table's name and settings."""
    users: dict[tuple[str, str], list[Config]] = {}
    for config in configs:
        for name in (name for name in config.fact_tables if name in config.tables.given):
            users.setdefault((name, config.tables.given[name].model_dump_json()), []).append(config)
    return users


def _columns(table: str, configs: Sequence[Config], date: dt.date) -> dict[object, int]:
    """What is added up, each with the states that it takes."""
    columns: dict[object, int] = {}
    for config in configs:
        scored, before = config.phase_on(date).first_scored, (config.start_date, config.network.pre_days)
        for part in (part for _, part in series_of(config, table).values() if getattr(part, "step", None) is None):
            columns |= {(part, scored): 1 + len(PERIODS)} | ({(part, before): 1} if before[1] else {})
        columns[scored] = 1
    return columns


def _width(table: str, configs: Sequence[Config], date: dt.date) -> int:
    return sum(_columns(table, configs, date).values())


def share_sums(experiments: Sequence[Experiment], dates: Sequence[dt.date]) -> list[Experiment]:
    """If a shared pass fails, each experiment makes its own, so that a fault stays with the one that has it."""
    shared: dict[object, dict[str, Facts]] = {each.config.published_as: {} for each in experiments}
    for (name, _), users in _users([each.config for each in experiments]).items():
        members = [each for each in experiments if each.config in users]
        try:
            with spark_errors():
                for facts in _sum_together(name, members, dates) if len(members) * len(dates) > 1 else ():
                    shared[facts.rows.config.published_as][name] = facts
        except Exception as error:
            log.warning("the experiments and dates will read the %s by themselves: %s", name, first_line(error))
    return [replace(each, shared=shared[each.config.published_as]) for each in experiments]


def _sum_together(name: str, experiments: Sequence[Experiment], dates: Sequence[dt.date]) -> list[Facts]:
    lead, configs = experiments[0], [each.config for each in experiments]
    series = [pair for config in configs for pair in series_of(config, name).values()]
    since = min(first_day(each.config, each.phase.first_scored) for each in experiments)
    outcomes = OutcomeTable(
        lead.tables[name], series, lead.config.timezone, since, min(each.start_date for each in configs)
    )
    members = [OutcomeRows(name, outcomes, each.config, each.phase.first_scored, each.clocks) for each in experiments]
    slot = f"experiments/{lead.config.key}/{'shared-' * (len(members) > 1)}{slot_of(name)}"
    sums = sum_dates(members, dates, lead.store, slot, has_same_units=all(each.has_same_units for each in experiments))
    return [Facts(rows, dates[-1], sums) for rows in members]
