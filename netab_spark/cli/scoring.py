"""`check`, `scorecard`, `reanalyze`, `results` and `report`."""

from __future__ import annotations

import json
import logging
from argparse import Namespace
from dataclasses import fields
from pathlib import Path

from netab_spark.cli.output import emit
from netab_spark.cli.scorecards import emit_scorecards
from netab_spark.config.fields import MAX_DAYS
from netab_spark.config.load import find_configs, load_config
from netab_spark.dates import days_between
from netab_spark.errors import ConfigError, InputError, NetabError, first_line
from netab_spark.results.publish import results_of
from netab_spark.results.schema import DECISION, HEALTH, RUN, Row, Scorecard
from netab_spark.scorecard import jobs
from netab_spark.scorecard.daily import run_daily
from netab_spark.scorecard.from_tables import score

log = logging.getLogger(__name__)


def _emit_health(rows: list[Row], form: str) -> None:
    if form in ("table", "markdown"):
        rows = [
            {name: row[name] for name in ("date", "check", "status", "value", "detail") if name in row} for row in rows
        ]
    emit(rows, form, () if rows else HEALTH.names)


def estimator_overrides(arguments: Namespace) -> list[str]:
    """`--estimators` as config overrides; the primary estimator stays if it is among them."""
    if not arguments.estimators:
        return []
    names = [name for given in arguments.estimators for name in given.split(",") if name]
    primary = load_config(arguments.config).network.primary
    return [f"network.estimators={json.dumps(names)}", *([] if primary in names else ["network.primary=null"])]


def check(arguments: Namespace) -> None:
    with jobs.open_experiment(load_config(arguments.config)) as experiment:
        _emit_health(jobs.check(experiment, arguments.date), arguments.format)


def scorecard(arguments: Namespace) -> int:
    ends = (arguments.first, arguments.last)
    if any(ends) if arguments.date else not all(ends):
        raise ConfigError("give either --date, or both --from and --to")
    first, last = (arguments.date, arguments.date) if arguments.date else ends
    if not 0 <= (last - first).days < MAX_DAYS:
        raise ConfigError(f"--to must be on or after --from, and within {MAX_DAYS} days of it")
    batch = run_daily(find_configs(arguments.configs), days_between(first, last), fresh=arguments.fresh)
    emit_scorecards(batch.published, arguments.format, in_full=arguments.all)
    return 0 if not batch.errors else 2 if all(isinstance(error, NetabError) for error in batch.errors) else 1


def reanalyze(arguments: Namespace) -> None:
    config = load_config(arguments.config, overrides=[*estimator_overrides(arguments), *arguments.set])
    date = min(arguments.date, config.end_date or arguments.date)
    if date != arguments.date:
        log.warning("the experiment ended on %s, so that day is scored", date)
    config.day_number(date)
    with jobs.open_experiment(config) as experiment:
        card = score(experiment, date)
    if arguments.health:
        _emit_health(card.health, arguments.format)
    else:
        emit_scorecards([card], arguments.format, in_full=arguments.all or bool(arguments.estimators))


def results(arguments: Namespace) -> int:
    date, cards = arguments.date, []
    if arguments.require and not date:
        raise ConfigError("--require needs --date")
    paths, missing = find_configs([arguments.config]), []
    for path in paths:
        try:
            config = load_config(path)
            cards.append(results_of(config).read(date))
        except Exception as error:
            if len(paths) == 1:
                raise
            log.error("%s: %s", path.name, error if isinstance(error, NetabError) else first_line(error))
        else:
            missing += [] if cards[-1].runs else [config]
    if arguments.require and (due := [config.experiment for config in missing if config.is_due(date)]):
        raise InputError(f"output: {date} is not published for {', '.join(due)}")
    for config in missing:
        log.warning("%s: nothing is published%s", config.experiment, f" for {date}" if date else "")
    card = Scorecard(*([row for own in cards for row in getattr(own, each.name)] for each in fields(Scorecard)))
    if arguments.health:
        _emit_health(card.health, arguments.format)
    elif arguments.decisions:
        emit(card.decisions, arguments.format, DECISION.names)
    elif arguments.runs:
        emit(card.runs, arguments.format, RUN.names)
    else:
        emit_scorecards(cards, arguments.format, in_full=arguments.all)
    return 0 if len(cards) == len(paths) else 2


def report(arguments: Namespace) -> None:
    from netab_spark.report import index, page, summary, text

    source, output = Path(arguments.config), arguments.output and Path(arguments.output)
    as_markdown = arguments.format == "markdown"
    if source.is_dir():
        entries = index.read_entries(find_configs([arguments.config]), arguments.date)
        if as_markdown:
            _hand_over(index.index_markdown(entries), output)
        else:
            target = output or source
            paths = index.write_index(entries, target / "index.html" if target.is_dir() else target)
            emit([{"report": str(path)} for path in paths], arguments.format)
        return
    config = load_config(source)
    found = summary.read_summary(config, arguments.date)
    if as_markdown:
        _hand_over(text.summary_markdown(found), output)
    else:
        path = output or source.with_suffix(".html")
        page.write_report(config, found, path)
        emit([{"report": str(path)}], arguments.format)


def _hand_over(markdown: str, output: Path | None) -> None:
    from netab_spark.report.templates import save

    if output:
        save(output, markdown)
    print(markdown, end="")
