"""The segments that are scored from tables: those of the covariates, and the two that grow by the day."""

from __future__ import annotations

from dataclasses import replace

from netab_spark.aggregate.aggregates import Segment, own_sums
from netab_spark.aggregate.gather import Found, gather_cohort
from netab_spark.aggregate.inputs import Inputs
from netab_spark.aggregate.jobs import Wanted
from netab_spark.checks import balance, newcomer_srm, trigger_balance
from netab_spark.config.fields import NEWCOMERS, TRIGGERED
from netab_spark.inference.compare import Count, Counts, make_plan
from netab_spark.inference.registry import load_estimators
from netab_spark.kernel.segment_batch import UNIT_SETS
from netab_spark.scorecard import periods
from netab_spark.units.listing import Listed
from netab_spark.units.newcomers import of_newcomers

NEWCOMERS_ESTIMATOR = "dim"


def make_segments(inputs: Inputs, found: Found) -> dict[str, Segment]:
    analysis, phase = inputs.analysis, inputs.analysis.phase
    segments = {name: Segment.of(name, analysis, sums, found.nuisance.edges) for name, sums in found.segments.items()}
    nobody = Counts({name: [Count()] * len(phase.arms) for name in (*UNIT_SETS, "population")})
    has_triggered = TRIGGERED in segments and segments[TRIGGERED].counts["population"][0].units
    if "triggers" in inputs.experiment.tables and not has_triggered:
        empty = Segment(TRIGGERED, nobody, analysis.plans, analysis.primary)
        segments[TRIGGERED] = empty.unavailable("nobody has triggered yet")
    if analysis.config.network.newcomers:
        plans = {name: make_plan(each, analysis.unit) for name, each in load_estimators([NEWCOMERS_ESTIMATOR]).items()}
        empty = Segment(NEWCOMERS, nobody, plans, NEWCOMERS_ESTIMATOR)
        segments[NEWCOMERS] = _with_newcomers(empty, inputs, found) if analysis.is_scored else empty
    if analysis.is_scored:
        return segments
    reason = f"burn-in: phase {phase.number} is scored from {phase.first_scored}"
    return {name: segment.unavailable(reason) for name, segment in segments.items()}


def _with_newcomers(empty: Segment, inputs: Inputs, found: Found) -> Segment:
    experiment, phase = inputs.experiment, inputs.analysis.phase
    analysis = replace(inputs.analysis, plans=empty.plans, primary=empty.primary, has_predictions=False)
    listed = Listed.of(experiment.tables["assignments"], experiment.config, phase)
    cohort, moved = of_newcomers(experiment.profile.frame, listed, analysis.date, experiment.store)
    if not cohort.units:
        return empty.unavailable("there are no newcomers yet")
    of_checks = [*balance.sums(analysis), *trigger_balance.sums(analysis)]
    wanted = Wanted([*empty.plans[empty.primary].blocks, *own_sums(analysis)], periods.sums(analysis), of_checks)
    sums = gather_cohort(inputs, found.nuisance, cohort, wanted)
    segment = Segment.of(NEWCOMERS, analysis, sums, found.nuisance.edges)
    if moved:
        return segment.unavailable(f"{moved:,} newcomers changed their arm within the phase")
    # Those who came earlier have been active for longer, so they must not be more often in one arm.
    if phase.number > 1 and newcomer_srm.newcomer_srm(phase.arms, sums.counts).status != "pass":
        return segment.unavailable("the newcomers were not all drawn with this phase's chances")
    return segment
