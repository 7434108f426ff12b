"""From experiments to what was measured of them: reads the inputs, and has the sums gathered."""

from __future__ import annotations

import datetime as dt
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

from netab_spark.errors import NetabError, first_line
from netab_spark.experiment import Experiment
from netab_spark.health.registry import sums_for_checks
from netab_spark.inference.compare import make_plans, primary_of
from netab_spark.inference.registry import load_estimators
from netab_spark.inference.terms import Products
from netab_spark.inference.unit import describe_unit
from netab_spark.outcomes.predictions import read_predictions
from netab_spark.scorecard import curves, evidence
from netab_spark.scorecard.segments import require_deciding_segment
from netab_spark.sums.gather import Found, gather
from netab_spark.sums.inputs import Inputs
from netab_spark.tables.frames import spark_errors

log = logging.getLogger(__name__)


def read_inputs(experiment: Experiment, date: dt.date) -> Inputs:
    config, tables = experiment.config, experiment.tables
    require_deciding_segment(experiment)
    unit = describe_unit(experiment.design, has_pre=config.network.pre_days > 0)
    plans = make_plans(load_estimators(config.network.estimators), experiment.design, unit)
    primary = config.network.primary or primary_of(plans)
    _ = experiment.exposure
    inputs = Inputs(experiment=experiment, date=date, unit=unit, plans=plans, primary=primary)
    if date < experiment.phase.first_scored:
        return inputs
    inputs = replace(inputs, totals=experiment.totals(date))
    if experiment.triggers:
        triggered, contract = experiment.triggers.checked(date, experiment.profile.frame)
        inputs = replace(inputs, triggered=triggered, contracts=contract)
    if not any(plan.needs_predictions for plan in plans.values()):
        return inputs
    try:
        with spark_errors():
            return replace(inputs, predictions=read_predictions(tables["predictions"], config, date))
    except NetabError as error:
        return replace(inputs, unreadable=str(error))


def _blocks(inputs: Inputs) -> list[Products]:
    usable = [
        plan for plan in inputs.plans.values() if inputs.totals and (inputs.predictions or not plan.needs_predictions)
    ]
    return [
        *(block for plan in usable for block in plan.blocks),
        *evidence.sums(inputs),
        *sums_for_checks(inputs),
        *curves.sums(inputs),
    ]


def measure_alone(inputs: Inputs) -> tuple[Inputs, Found]:
    """Predictions are first read in the pass, so a fault in them shows only here."""
    try:
        with spark_errors():
            return inputs, next(gather({inputs: _blocks(inputs)}))
    except NetabError as error:
        if inputs.predictions is None:
            raise
        # If another table was at fault, the second attempt fails too.
        return measure_alone(replace(inputs, predictions=None, unreadable=str(error)))


def measure_together(members: Sequence[Inputs]) -> Iterator[tuple[Inputs, Found | None]]:
    """Those with the same units and totals share a pass. The others, and those whose pass fails, get None: each
    then makes its own, so that a fault stays with the experiment that has it."""
    alike: dict[object, list[Inputs]] = {}
    for each in members:
        key = (
            each.experiment.exposure.profile.name,
            each.totals and id(next(iter(each.totals.facts.values())).rows.outcomes),
        )
        alike.setdefault(key, []).append(each)
    for group in alike.values():
        found = _shared_pass(group) if len(group) > 1 else iter(())
        yield from ((each, next(found, None)) for each in group)


def _shared_pass(group: Sequence[Inputs]) -> Iterator[Found]:
    try:
        with spark_errors():
            yield from gather({each: _blocks(each) for each in group})
    except Exception as error:
        log.warning("%d experiments will each be summed by themselves: %s", len(group), first_line(error))
