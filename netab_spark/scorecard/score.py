"""Scores one experiment on one date."""

from __future__ import annotations

import datetime as dt
import json
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict

from netab_spark.errors import ConfigError, NetabError, suggest
from netab_spark.expectations.check import check_expectations
from netab_spark.experiment import Experiment
from netab_spark.graph.cohorts import NEWCOMERS, TRIGGERED
from netab_spark.graph.drift import check_drift
from netab_spark.graph.exposure import Exposure
from netab_spark.inference.baseline import Parameters
from netab_spark.inference.compare import Plan, make_plan
from netab_spark.inference.registry import load_estimators, primary_of
from netab_spark.inference.unit import describe_unit
from netab_spark.outcomes.predictions import Predictions, read_predictions
from netab_spark.outcomes.totals import Totals
from netab_spark.scorecard import design_checks, trigger_check, watch
from netab_spark.scorecard.baselines import get_baselines
from netab_spark.scorecard.evidence import Evidence
from netab_spark.scorecard.outcome_checks import OutcomeChecks, outside_share
from netab_spark.scorecard.prediction_checks import leaked
from netab_spark.scorecard.publish import results_of
from netab_spark.scorecard.rows import TOTAL, Findings, make_rows
from netab_spark.scorecard.schema import SCHEMA_VERSION, Row, Scorecard
from netab_spark.scorecard.segments import Segment, Segments
from netab_spark.scorecard.sums import ClusterSums
from netab_spark.tables.contracts.rules import Health, enforce
from netab_spark.tables.fingerprint import digest
from netab_spark.tables.frames import spark_errors
from netab_spark.version import VERSION


def score(experiment: Experiment, date: dt.date) -> Scorecard:
    """Raises a NetabError, and returns nothing, if a table breaks its contract."""
    with spark_errors():
        return _Run(experiment.on(date), date).score()


class _Run:
    def __init__(self, experiment: Experiment, date: dt.date) -> None:
        self.experiment, self.config, self.date = experiment, experiment.config, date
        self.series = {name: index for index, name in enumerate(self.config.series)}
        self.timings: dict[str, float] = {}
        self.findings = Findings()
        self.predictions: Predictions | None = None
        self.baselines: list[Parameters] = []
        self.context: Row = {"resumed_from": None, "predictions_checksum": None}
        with self._timed("profile"):
            _ = experiment.profile
        with self._timed("exposure"):
            self.unit = describe_unit(experiment.design, has_pre=self.config.network.pre_days > 0)
        self.inputs = dict(experiment.exposure.inputs)
        estimators = load_estimators(self.config.network.estimators)
        self.primary = self.config.network.primary or primary_of(estimators)
        self.plans = {name: make_plan(estimator, self.unit) for name, estimator in estimators.items()}
        self.wants_predictions = any(plan.needs_predictions for plan in self.plans.values())
        self.segments = Segments(experiment, self.unit, self.plans, self.primary)

    @contextmanager
    def _timed(self, step: str) -> Iterator[None]:
        start = time.monotonic()
        yield
        self.timings[step] = round(time.monotonic() - start, 3)

    @property
    def _deciding(self) -> Segment:
        name, known = self.config.decision.segment, self.segments.by_name
        if name not in known:
            needs = {TRIGGERED: "It needs tables.triggers.", NEWCOMERS: "It needs network.newcomers."}
            raise ConfigError(
                f"decision.segment: there is no segment {name!r}. {needs.get(name, suggest(name, known))}"
            )
        return known[name]

    def score(self) -> Scorecard:
        experiment, phase, deciding = self.experiment, self.experiment.phase, self._deciding.name
        if self.date < phase.first_scored:
            self.segments.withhold(f"burn-in: phase {phase.number} is scored from {phase.first_scored}")
            measured = []
        else:
            measured = self._measure()
        with self._timed("validation"):
            watched, designs = self._watch()
            health = [*self._check_design(), *watched, *measured, *experiment.health()]
        with self._timed("inference"):
            failed = {row.check for row in health if row.status == "fail"}
            healthy = not failed - ({trigger_check.NAME} if deciding != TRIGGERED else set())
            rows = make_rows(self.config, self.date, self.segments.by_name, self.findings, healthy=healthy)
        experiment.tables.confirm()
        key = {"experiment": self.config.experiment, "date": self.date}
        version = {"schema_version": SCHEMA_VERSION}
        return Scorecard(
            [row | key | version for row in rows],
            [key | asdict(row) | version for row in health],
            [key | self._record() | version],
            [key | row | version for row in designs],
        )

    def _measure(self) -> list[Health]:
        """Read the outcomes, give the segments their sums, and check what was found on the way."""
        experiment, tables = self.experiment, self.experiment.tables
        with self._timed("totals"):
            totals = experiment.totals(self.date)
        with self._timed("sums"):
            self.baselines = get_baselines(experiment, self.unit, totals)
            sums, evidence, checks = self._gather_everyone(totals)
        not_finite = [index for index, series in enumerate(evidence.series) if not series.finite]
        contracts = totals.check(evidence.counts, evidence.matched_rows, not_finite)
        contracts += self._check_predictions(evidence) if self.wants_predictions else []
        self._note(totals, evidence)
        with self._timed("segments"):
            changes = self.segments.fill(self.date, sums, lambda *cohort: self._gather(totals, *cohort)[0])
            if "current_edges" in tables:
                source = tables["current_edges"]
                changes.append(check_drift(source, self.config, self.date, experiment.profile, experiment.store))
        with self._timed("checks"):
            return [*self._check_outcomes(sums, evidence, checks), *changes, *contracts, *self._check_expectations()]

    def _gather(
        self, totals: Totals, exposure: Exposure, plans: Sequence[Plan], checks: OutcomeChecks | None = None
    ) -> tuple[ClusterSums, Evidence]:
        usable = [plan for plan in plans if self.predictions or not plan.needs_predictions]
        blocks = [TOTAL, *(checks.blocks if checks else ()), *(block for plan in usable for block in plan.blocks)]
        predictions = self.predictions if any(plan.needs_predictions for plan in usable) else None
        sums = ClusterSums(self.experiment, exposure, self.unit, blocks)
        return sums, sums.gather(totals, predictions.frame if predictions else None, self.baselines)

    def _gather_everyone(self, totals: Totals) -> tuple[ClusterSums, Evidence, OutcomeChecks]:
        arms, exposure = self.experiment.design.arms, self.experiment.exposure

        def gather() -> tuple[ClusterSums, Evidence, OutcomeChecks]:
            checks = OutcomeChecks(self.unit, arms, exposure.features, predictions=self.predictions is not None)
            return *self._gather(totals, exposure, list(self.plans.values()), checks), checks

        if self.wants_predictions:
            try:
                with spark_errors():
                    self.predictions = read_predictions(self.experiment.tables["predictions"], self.config, self.date)
                    return gather()
            except NetabError as error:
                # If another table was at fault, the second attempt fails too.
                self.predictions = None
                self.findings.unpredicted = dict.fromkeys(self.series, str(error))
        return gather()

    def _note(self, totals: Totals, evidence: Evidence) -> None:
        """Keep what the rows and the run's record need."""
        self.findings.caps = totals.caps
        self.findings.constant = {index for index, series in enumerate(evidence.series) if series.constant}
        self.inputs["outcomes"] = totals.fingerprint
        self.context["resumed_from"] = totals.resumed_from and str(totals.resumed_from)
        if self.predictions:
            self.inputs["predictions"] = self.experiment.tables["predictions"].quick_fingerprint()
            self.context["predictions_checksum"] = evidence.predictions_checksum

    def _watch(self) -> tuple[list[Health], list[Row]]:
        """The checks against what is declared and what is published, and the design to publish."""
        undeclared = watch.check_steps(self.experiment, self.date)
        if self.config.output is None:
            return [undeclared] if undeclared else [], []
        published = results_of(self.config, self.experiment.tables.spark).history()
        changed, designs = watch.check_design(self.experiment, published)
        health = [undeclared or changed]
        if self.predictions and not self.predictions.dated:
            checksum = self.context["predictions_checksum"]
            health.append(watch.check_predictions(checksum, self.date, self.config.start_date, published))
        return health, designs

    def _check_predictions(self, evidence: Evidence) -> list[Health]:
        unpredicted = self.findings.unpredicted
        lacking = self.predictions.lacking if self.predictions else {}
        for name, series in zip(self.series, evidence.series, strict=True):
            if name in lacking:
                unpredicted[name] = lacking[name]
            elif faults := [f"{fault} for {n:,} units" for fault, n in series.prediction_faults.items() if n]:
                unpredicted[name] = f"predictions: those of {name!r} are {' and '.join(faults)}"
        explain = {"unusable_metrics": lambda: next(iter(unpredicted.values()))}
        return enforce("predictions", {"unusable_metrics": len(unpredicted)}, explain)

    def _check_expectations(self) -> list[Health]:
        health, start = [], self.config.start_date
        firsts = {"outcomes": start, "triggers": start, "current_edges": start, "predictions": self.date}
        for name in dict.fromkeys(each.table for each in self.config.expectations):
            source = self.experiment.tables[name]
            table = source.open()
            if name in firsts and (table.has("date") or (name != "predictions" and table.has("timestamp"))):
                table = table.where(source.days(table, self.config.timezone).between(firsts[name], self.date))
            health += check_expectations(table, [each for each in self.config.expectations if each.table == name])
        return health

    def _check_design(self) -> list[Health]:
        """`srm` is about everyone. Whether there is enough to decide on is about the segment that decides."""
        counts, arms = self.experiment.counts(0), self.experiment.phase.arms
        deciding = self._deciding if self._deciding.source else self.segments.by_name["all"]
        everyone, used = counts["population"][0], deciding.plans[deciding.primary].estimator.units
        largest = max(self.experiment.exposure.census(0, level).get("largest", 0) for level in range(len(arms) + 1))
        clean = [name for name, plan in self.plans.items() if plan.estimator.units == "clean"]
        return [
            design_checks.srm(arms, [count.clusters for count in counts["arm"]], everyone.clusters),
            design_checks.enough_clusters(list(arms), deciding.counts[used], deciding.primary),
            design_checks.enough_interior(list(arms), deciding.counts["interior"], relied_on=used == "interior"),
            design_checks.largest_cluster(largest, everyone.units),
            *([design_checks.equal_chances(arms, clean, relied_on=used == "clean")] if clean else []),
        ]

    def _check_outcomes(self, sums: ClusterSums, evidence: Evidence, checks: OutcomeChecks) -> list[Health]:
        counts, findings = self.experiment.counts(0), self.findings
        sources = {name: sums.source(index, 0) for name, index in self.series.items()}
        health = checks.run(sources, counts, adjusted=self.plans[self.primary].estimator.adjusts_for_selection)
        for name, index in self.series.items():
            if index not in findings.constant:
                predicted = self.wants_predictions and name not in findings.unpredicted
                health += checks.per_series(name, sources[name], counts, predicted=predicted)
            health.append(outside_share(name, evidence.series[index].outside_share))
            if (cap := findings.caps.get(index)) is not None:
                health.append(Health("cap", "pass", cap, f"A unit's total of {name} is capped at {cap:,.6g}.", name))
        findings.leaked = leaked(health)
        return health

    def _record(self) -> Row:
        config, profile, phase = self.config, self.experiment.profile, self.experiment.phase
        context = self.context | {
            "decision": config.decision.model_dump(),
            "metrics": {
                name: metric.model_dump(include={"direction", "guardrail"}) for name, metric in config.metrics.items()
            },
            "phase": {"from": str(phase.start), "first_scored": str(phase.first_scored), "arms": phase.arms},
            "units": profile.units,
            "interior_units": sum(profile.degrees(interior=True).values()),
        }
        return {
            "run_id": uuid.uuid4().hex,
            "run_at": dt.datetime.now(dt.timezone.utc).isoformat(timespec="seconds"),
            "package_version": VERSION,
            "config_hash": digest(config.model_dump(mode="json")),
            "inputs": json.dumps(self.inputs),
            "timings": json.dumps(self.timings),
            "context": json.dumps(context),
        }
