"""Scores experiments from their tables, with Spark. One date of one experiment takes the same steps as many."""

from __future__ import annotations

import datetime as dt
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby

import numpy as np

from netab_spark.aggregate.analysis import Analysis, check_segments
from netab_spark.aggregate.gather import Found, gather
from netab_spark.aggregate.inputs import Inputs
from netab_spark.aggregate.jobs import SIZE, rows_block
from netab_spark.cache.keys import fingerprint_of
from netab_spark.errors import NetabError, SetupError, first_line
from netab_spark.experiment import Experiment
from netab_spark.fingerprint import Unsure
from netab_spark.inference.terms import Needs
from netab_spark.io.frames import spark_errors
from netab_spark.outcomes.audit import WrongTotals
from netab_spark.outcomes.predictions import read_predictions
from netab_spark.results.findings import OUTSIDERS
from netab_spark.results.publish import results_of
from netab_spark.results.schema import Scorecard
from netab_spark.scorecard.pipeline import conclude, wanted_sums
from netab_spark.scorecard.record import Stopwatch, TableFindings
from netab_spark.scorecard.segments import make_segments
from netab_spark.spark.overlap import overlapped
from netab_spark.table_checks import check_tables, design_changed, stale_predictions
from netab_spark.table_checks.context import WithTables
from netab_spark.validation.contracts import Health

log = logging.getLogger(__name__)


def score(experiment: Experiment, date: dt.date) -> Scorecard:
    """Raises a NetabError, and returns nothing, if a table breaks its contract."""
    watch = Stopwatch()
    members = [read_inputs(experiment.on(date), date)]
    watch.lap("inputs")
    ((inputs, found),) = aggregate(members)
    return finish(inputs, found, watch)


def _read_design(experiment: Experiment, date: dt.date) -> Analysis:
    """It also builds what the sums will need of the graph and the arms. None of that needs the outcomes."""
    config, covariates = experiment.config, experiment.covariates
    check_segments(config, covariates.segments, has_triggers="triggers" in experiment.tables)
    entered = experiment.entries.shares_entered(experiment.phase.first_scored, date) if experiment.entries else ()
    at_once = partial(overlapped, experiment.tables.spark)
    at_once(
        lambda: experiment.arms,
        lambda: experiment.row_indexes,
        lambda: experiment.publishing and experiment.graph_sketch,
    )
    # How long a unit has been there is one more covariate.
    design = replace(experiment.design, covariates=experiment.design.covariates + bool(entered))
    analysis = Analysis.of(config, date, design, covariates.features, experiment.arms.drawn)
    at_once(
        lambda: experiment.exposure,
        lambda: analysis.has_second_hop and experiment.second_hop,
        lambda: analysis.needs(Needs.FIT) and experiment.graph_traits,
        lambda: analysis.has_communities and experiment.communities,
    )
    return replace(analysis, entered=entered) if analysis.is_scored else analysis


@spark_errors()
def read_inputs(experiment: Experiment, date: dt.date) -> Inputs:
    config, tables = experiment.config, experiment.tables
    if date < experiment.phase.first_scored:
        return Inputs(experiment=experiment, analysis=_read_design(experiment, date))
    for name in ("edges", "clusters"):
        # A table that is not there should not wait for the outcomes to be summed.
        fingerprint_of(tables[name], experiment.store)
    analysis, summed = overlapped(
        tables.spark, partial(_read_design, experiment, date), partial(experiment.summed, date)
    )
    totals = experiment.totals(date, summed)
    timed = [index for facts in totals.facts.values() for index in facts.rows.series if facts.rows.is_timed(index)]
    analysis = replace(analysis, has_triggers=experiment.triggers is not None, timed_series=timed)
    inputs = Inputs(experiment=experiment, analysis=analysis, totals=totals)
    if experiment.triggers:
        triggered, so_far, contract = experiment.triggers.checked(date, experiment.profile.frame)
        analysis = replace(analysis, triggered=so_far[-analysis.days_scored :])
        inputs = replace(inputs, analysis=analysis, triggered=triggered, contracts=contract)
    if not analysis.needs(Needs.PREDICTIONS):
        return inputs
    try:
        with spark_errors():
            return inputs.with_predictions(read_predictions(tables["predictions"], config, date))
    except NetabError as error:
        return inputs.with_predictions(None, str(error))


def aggregate(members: Sequence[Inputs]) -> Iterator[tuple[Inputs, Found | Exception]]:
    """Those with the same units and totals share a pass."""
    alike: dict[object, list[Inputs]] = {}
    for each in members:
        fact_table = each.totals and next(iter(each.totals.facts.values())).rows.outcomes
        alike.setdefault((each.experiment.exposure.profile.name, fact_table), []).append(each)
    for group in alike.values():
        yield from _in_one_pass(group)


def _in_one_pass(group: Sequence[Inputs]) -> Iterator[tuple[Inputs, Found | Exception]]:
    """A pass that fails is made again with less in it, so that a fault stays with the experiment, or the predictions,
    that have it."""
    waiting = list(group)
    try:
        with spark_errors():
            for found in gather({each: wanted_sums(each.analysis) for each in group}):
                yield waiting.pop(0), found
    except WrongTotals:
        for _, dates in groupby(waiting, lambda each: each.experiment.config.key):
            for place, each in enumerate(dates):
                yield from _summed_again(each, has_wrong_totals=not place)
    except Exception as error:
        if len(group) > 1:
            log.warning("%d experiments will each be summed by themselves: %s", len(waiting), first_line(error))
            for each in waiting:
                yield from _in_one_pass([each])
        elif group[0].predictions and isinstance(error, NetabError) and not isinstance(error, SetupError):
            yield from _in_one_pass([group[0].with_predictions(None, str(error))])
        else:
            yield group[0], error


def _summed_again(inputs: Inputs, *, has_wrong_totals: bool) -> Iterator[tuple[Inputs, Found | Exception]]:
    """The days' statistics and the other totals may be as stale as the prefix sums that gave them away. A backfill's
    later dates go on from what its first has built."""
    alone = replace(inputs.experiment, shared={}, has_wrong_totals=has_wrong_totals)
    try:
        again = read_inputs(alone, inputs.analysis.date)
    except Exception as error:
        yield inputs, error
    else:
        yield from _in_one_pass([replace(again, is_backfilled=inputs.is_backfilled)])


@spark_errors()
def finish(inputs: Inputs, found: Found | Exception, watch: Stopwatch) -> Scorecard:
    if isinstance(found, Exception):
        raise found
    watch.lap("sums")
    _require_everyone(inputs, found)
    contracts = [*_judge_outcomes(inputs, found), *inputs.contracts, *inputs.experiment.health()]
    contracts = list(map(_as_expected, contracts)) if inputs.experiment.grows else contracts
    aggregates = _aggregates(inputs, found)
    of_design, designs = design_changed.check(aggregates)
    reading = TableFindings(
        health=[*check_tables(aggregates), *of_design, *contracts],
        fingerprints=_fingerprints(aggregates),
        context={**_use_of_store(aggregates), "prediction_checksums": stale_predictions.checksums(aggregates)},
        designs=designs,
    )
    inputs.experiment.tables.confirm()
    return conclude(aggregates, reading, watch)


def _as_expected(row: Health) -> Health:
    """Where units enter over days, the other tables rightly have ids that have not entered."""
    return replace(row, status="pass") if row.check.rpartition(".")[2] in OUTSIDERS else row


def _require_everyone(inputs: Inputs, found: Found) -> None:
    scored, units = found.segments["all"].counts["population"][0].units, inputs.experiment.profile.units
    if scored != units:
        raise SetupError(
            f"store: the sums cover {scored:,} units, but the population has {units:,}. A stored table is not whole. "
            "Put the store where the driver and every executor reach it, and score again with --fresh"
        )


def _judge_outcomes(inputs: Inputs, found: Found) -> list[Health]:
    """Raises if they break their contract."""
    if inputs.totals is None:
        return []
    parts = (found.segments["all"], found.unmatched)
    series = range(len(inputs.experiment.config.series))
    not_finite = [i for i in series if not all(np.isfinite(part.source(i)(SIZE).sum()) for part in parts)]
    matched = (int(parts[0].source()(rows_block(place)).sum()) for place in range(len(inputs.totals.facts)))
    return [
        row
        for facts, rows in zip(inputs.totals.facts.values(), matched, strict=True)
        for row in facts.check(rows, not_finite)
    ]


def _aggregates(inputs: Inputs, found: Found) -> WithTables:
    experiment, config, totals = inputs.experiment, inputs.experiment.config, inputs.totals
    checked, facts = (config.checked_series, totals.facts.values()) if totals else ((), ())
    unreadable = dict.fromkeys(config.series, inputs.unreadable) if inputs.unreadable else {}
    return WithTables(
        analysis=inputs.analysis,
        everyone=found.segments["all"],
        segments=make_segments(inputs, found),
        pooled=experiment.covariates.pooled,
        limits=totals.limits if totals else {},
        outside={index: float(found.unmatched.source(index)(SIZE)[..., 0, 0].sum()) for index in checked},
        active_rows={index: rows for each in facts for index, rows in each.active_rows.items()},
        without_pre=[name for each in facts for name in each.without_pre],
        unreadable=inputs.predictions.lacking if inputs.predictions else unreadable,
        published=results_of(config, experiment.tables.spark).history() if config.output else None,
        inputs=inputs,
        sample=found.sample,
    )


def _fingerprints(context: WithTables) -> dict[str, str | None]:
    experiment, date = context.inputs.experiment, context.analysis.date
    found = experiment.inputs | {name: facts.rows.fingerprint(date) or None for name, facts in context.facts.items()}
    if context.inputs.predictions:
        found["predictions"] = experiment.tables["predictions"].quick_fingerprint or None
    return found


def _use_of_store(context: WithTables) -> dict[str, object]:
    """`read_again` says why each table was read whole, although the store might have spared that."""
    experiment, tables = context.inputs.experiment, {name: facts.sums.known for name, facts in context.facts.items()}
    sources = [experiment.tables[name] for name in experiment.inputs if not experiment.tables[name].pinned_table()]
    reasons = {each.name: found.why for each in sources if isinstance(found := each.quick_fingerprint, Unsure)}
    return {
        "resumed_from": min((str(table.resumed_from or "") for table in tables.values()), default="") or None,
        "read_again": reasons | {name: why for name, table in tables.items() if (why := table.why_not_resumed)},
    }
