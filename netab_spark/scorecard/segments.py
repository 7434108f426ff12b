"""The segments that are scored, each with the sums that its estimators run on."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

from netab_spark.experiment import Experiment
from netab_spark.graph import cohorts
from netab_spark.graph.assignments import Listed
from netab_spark.graph.cohorts import NEWCOMERS, TRIGGERED
from netab_spark.graph.exposure import UNIT_SETS, Exposure
from netab_spark.inference.compare import Count, Counts, Plan, make_plan
from netab_spark.inference.registry import load_estimators
from netab_spark.inference.sums import Source
from netab_spark.inference.unit import Unit
from netab_spark.scorecard import design_checks
from netab_spark.scorecard.sums import ClusterSums
from netab_spark.scorecard.trigger_check import TriggerCheck
from netab_spark.tables.contracts.rules import Health

NEWCOMERS_ESTIMATOR = "dim"

Gather = Callable[[Exposure, Sequence[Plan]], ClusterSums]


@dataclass(frozen=True)
class Segment:
    name: str
    counts: Counts
    plans: Mapping[str, Plan]
    primary: str
    source: Callable[[int], Source] | None = None
    """The sums of a series. Without them, every plan has a failure."""
    caution: str | None = None

    def unavailable(self, reason: str) -> Segment:
        plans = {name: replace(plan, failure=reason) for name, plan in self.plans.items()}
        return replace(self, plans=plans, source=None)


class Segments:
    def __init__(self, experiment: Experiment, unit: Unit, plans: Mapping[str, Plan], primary: str) -> None:
        self._experiment = experiment
        self._unit = unit
        nobody = {name: [Count()] * len(experiment.phase.arms) for name in (*UNIT_SETS, "population")}
        stored = enumerate(experiment.exposure.segments)
        self.by_name = {name: Segment(name, experiment.counts(number), plans, primary) for number, name in stored}
        if "triggers" in experiment.tables:
            self.by_name[TRIGGERED] = Segment(TRIGGERED, nobody, plans, primary)
        if experiment.config.network.newcomers:
            alone = {name: make_plan(each, unit) for name, each in load_estimators([NEWCOMERS_ESTIMATOR]).items()}
            self.by_name[NEWCOMERS] = Segment(NEWCOMERS, nobody, alone, NEWCOMERS_ESTIMATOR)

    def withhold(self, reason: str) -> None:
        self.by_name = {name: segment.unavailable(reason) for name, segment in self.by_name.items()}

    def fill(self, date: dt.date, sums: ClusterSums, gather: Gather) -> list[Health]:
        """Give each segment its sums: those of the stored exposure, or those of a pass of its own."""
        for number, name in enumerate(self._experiment.exposure.segments):
            self.by_name[name] = replace(self.by_name[name], source=partial(sums.source, segment=number))
        return [
            *(self._fill_triggered(date, gather) if TRIGGERED in self.by_name else ()),
            *(self._fill_newcomers(date, gather) if NEWCOMERS in self.by_name else ()),
        ]

    def _fill_cohort(self, name: str, exposure: Exposure, gather: Gather, if_empty: str) -> None:
        segment = replace(self.by_name[name], counts=self._experiment.counts(0, exposure))
        if exposure.rows:
            source = partial(gather(exposure, list(segment.plans.values())).source, segment=0)
            self.by_name[name] = replace(segment, source=source)
        else:
            self.by_name[name] = segment.unavailable(if_empty)

    def _fill_triggered(self, date: dt.date, gather: Gather) -> Iterator[Health]:
        experiment, check = self._experiment, TriggerCheck(self._unit)
        exposure, store, source = experiment.exposure, experiment.store, experiment.tables["triggers"]
        flagged, contract = cohorts.triggered_units(source, experiment.config, date, exposure.everyone, store)
        self._fill_cohort(TRIGGERED, cohorts.of_triggered(exposure, flagged, store), gather, "nobody has triggered yet")
        sums = ClusterSums(experiment, exposure, self._unit, check.blocks)
        sums.gather_without_metrics(flagged, "triggered")
        balance = check.run(sums.source(0, 0), experiment.counts(0), experiment.design.arms)
        if balance.status == "fail":
            caution = "triggering depends on the arms, so these units are not comparable"
            self.by_name[TRIGGERED] = replace(self.by_name[TRIGGERED], caution=caution)
        yield balance
        yield from contract

    def _fill_newcomers(self, date: dt.date, gather: Gather) -> Iterator[Health]:
        experiment, phase = self._experiment, self._experiment.phase
        listed = Listed(experiment.tables["assignments"], experiment.config, phase)
        exposure, moved = cohorts.of_newcomers(experiment.exposure, listed, date, experiment.store)
        self._fill_cohort(NEWCOMERS, exposure, gather, "there are no newcomers yet")
        segment = self.by_name[NEWCOMERS]
        if exposure.rows:
            health = design_checks.newcomer_srm(phase.arms, [count.units for count in segment.counts["arm"]])
            # Those who came earlier have been active for longer, so they must not be more often in one arm.
            if phase.number > 1 and health.status != "pass":
                self.by_name[NEWCOMERS] = segment.unavailable(
                    "the newcomers were not all drawn with this phase's chances"
                )
            yield health
        if moved:
            self.by_name[NEWCOMERS] = segment.unavailable(f"{moved:,} newcomers changed their arm within the phase")
