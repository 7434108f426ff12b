"""Scores one experiment on one date."""

from __future__ import annotations

import datetime as dt
import json
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace

from pyspark.sql import DataFrame

from netab_spark.errors import NetabError
from netab_spark.expectations.check import check_expectations
from netab_spark.experiment import Experiment
from netab_spark.inference.compare import Comparison, Plan, compare, make_plan
from netab_spark.inference.corrections import look_share
from netab_spark.inference.intervals import Contrast
from netab_spark.inference.registry import load_estimators, primary_of
from netab_spark.inference.unit import Unit, describe_unit
from netab_spark.outcomes.predictions import Predictions, read_predictions
from netab_spark.outcomes.totals import Totals, get_totals
from netab_spark.scorecard import design_checks, watch
from netab_spark.scorecard.outcome_checks import OutcomeChecks
from netab_spark.scorecard.publish import results_of
from netab_spark.scorecard.rows import add_verdicts, make_row
from netab_spark.scorecard.schema import SCHEMA_VERSION, Row, Scorecard
from netab_spark.scorecard.sums import ClusterSums
from netab_spark.tables.contracts import Health, enforce
from netab_spark.tables.days import read_days
from netab_spark.tables.fingerprint import digest, from_metadata
from netab_spark.tables.frames import spark_errors
from netab_spark.version import VERSION


def score(experiment: Experiment, date: dt.date) -> Scorecard:
    """Raises a NetabError, and returns nothing, if a table breaks its contract."""
    with spark_errors():
        return _Run(experiment, date).score()


class _Run:
    def __init__(self, experiment: Experiment, date: dt.date) -> None:
        self.experiment, self.config, self.date = experiment, experiment.config, date
        self.look_share = look_share(
            self.config.day_number(date), self.config.planned_days, self.config.decision.schedule
        )
        self.estimators = load_estimators(self.config.network.estimators)
        self.primary = self.config.network.primary or primary_of(self.estimators)
        self.series = {name: index for index, name in enumerate(self.config.series)}
        self.timings: dict[str, float] = {}
        self.predictions: Predictions | None = None
        self.unpredicted: dict[str, str] = {}
        """For each series whose predictions cannot be used, the reason."""

    @contextmanager
    def _timed(self, step: str) -> Iterator[None]:
        start = time.monotonic()
        yield
        self.timings[step] = round(time.monotonic() - start, 3)

    def score(self) -> Scorecard:
        experiment, config = self.experiment, self.config
        with self._timed("profile"):
            profile = experiment.profile
        with self._timed("exposure"):
            exposure, design = experiment.exposure, experiment.design
        unit = describe_unit(design, has_pre=config.network.pre_days > 0)
        plans = {name: make_plan(estimator, unit) for name, estimator in self.estimators.items()}
        wants_predictions = any(plan.needs_predictions for plan in plans.values())
        with self._timed("totals"):
            totals = get_totals(experiment.outcomes, self.date, exposure.everyone, experiment.store)
        with self._timed("sums"):
            sums, checks = self._gather(unit, plans, totals)
        with self._timed("validation"):
            not_finite = [index for index, evidence in enumerate(sums.series) if not evidence.finite]
            health = totals.check(sums.evidence, sums.matched_rows, not_finite)
            health += self._check_predictions(sums) if wants_predictions else []
            health += [*profile.health(), *exposure.health(), *self._check_expectations()]
            watched, designs = self._watch(sums)
        with self._timed("inference"):
            outcomes = self._check_outcomes(sums, checks, totals, wants_predictions)
            health = [*self._check_design(), *watched, *outcomes, *health]
            rows = self._rows(plans, sums, totals, healthy=all(row.status != "fail" for row in health))
        key = {"experiment": config.experiment, "date": self.date}
        version = {"schema_version": SCHEMA_VERSION}
        return Scorecard(
            [row | key | version for row in rows],
            [key | asdict(row) | version for row in health],
            [key | self._record(totals, sums) | version],
            [key | row | version for row in designs],
        )

    def _gather(self, unit: Unit, plans: Mapping[str, Plan], totals: Totals) -> tuple[ClusterSums, OutcomeChecks]:
        experiment = self.experiment

        def gather(predictions: DataFrame | None) -> tuple[ClusterSums, OutcomeChecks]:
            predicted = predictions is not None
            checks = OutcomeChecks(unit, experiment.design.arms, experiment.exposure.features, predictions=predicted)
            usable = [plan for plan in plans.values() if predicted or not plan.needs_predictions]
            sums = ClusterSums(experiment, unit, [*checks.blocks, *(block for plan in usable for block in plan.blocks)])
            sums.gather(totals, predictions)
            return sums, checks

        if any(plan.needs_predictions for plan in plans.values()):
            try:
                with spark_errors():
                    self.predictions = read_predictions(experiment.tables["predictions"], self.config, self.date)
                    return gather(self.predictions.frame)
            except NetabError as error:
                # If another table was at fault, the second attempt fails too.
                self.predictions, self.unpredicted = None, dict.fromkeys(self.series, str(error))
        return gather(None)

    def _watch(self, sums: ClusterSums) -> tuple[list[Health], list[Row]]:
        """The checks against what is published, and the design to publish."""
        if self.config.output is None:
            return [], []
        published = results_of(self.config, self.experiment.tables.spark).history()
        health, designs = watch.check_design(self.experiment, published)
        if self.predictions is None or self.predictions.dated:
            return [health], designs
        stale = watch.check_predictions(sums.predictions_checksum, self.date, self.config.start_date, published)
        return [health, stale], designs

    def _check_predictions(self, sums: ClusterSums) -> list[Health]:
        for name, index in self.series.items():
            faults = [
                f"{fault} for {units:,} units" for fault, units in sums.series[index].prediction_faults.items() if units
            ]
            if faults:
                self.unpredicted[name] = f"predictions: those of {name!r} are {' and '.join(faults)}"
        explain = {"unusable_metrics": lambda: next(iter(self.unpredicted.values()))}
        return enforce("predictions", {"unusable_metrics": len(self.unpredicted)}, explain)

    def _check_expectations(self) -> list[Health]:
        health = []
        for name in dict.fromkeys(each.table for each in self.config.expectations):
            source = self.experiment.tables[name]
            table = source.open()
            if name == "outcomes" or (name == "predictions" and table.has("date")):
                first = self.config.start_date if name == "outcomes" else self.date
                table = table.where(read_days(source, table, self.config.timezone).between(first, self.date))
            health += check_expectations(table, [each for each in self.config.expectations if each.table == name])
        return health

    def _check_design(self) -> list[Health]:
        counts, arms = self.experiment.counts(0), self.config.ordered_arms
        everyone, used = counts["population"][0], self.estimators[self.primary].units
        largest = max(self.experiment.exposure.census(0, level).get("largest", 0) for level in range(len(arms) + 1))
        clean = [name for name, estimator in self.estimators.items() if estimator.units == "clean"]
        return [
            design_checks.srm(arms, [count.clusters for count in counts["arm"]], everyone.clusters),
            design_checks.enough_clusters(list(arms), counts[used], self.primary),
            design_checks.enough_interior(list(arms), counts["interior"], relied_on=used == "interior"),
            design_checks.largest_cluster(largest, everyone.units),
            *([design_checks.equal_chances(arms, clean, relied_on=used == "clean")] if clean else []),
        ]

    def _check_outcomes(
        self, sums: ClusterSums, checks: OutcomeChecks, totals: Totals, predicted: bool
    ) -> list[Health]:
        counts = self.experiment.counts(0)
        sources = {name: sums.source(index, 0) for name, index in self.series.items()}
        health = checks.run(sources, counts, adjusted=self.estimators[self.primary].adjusts_for_selection)
        for name, index in self.series.items():
            if not sums.series[index].constant:
                health += checks.per_series(
                    name, sources[name], counts, predicted=predicted and name not in self.unpredicted
                )
            if index in totals.caps:
                cap = totals.caps[index]
                health.append(Health("cap", "pass", cap, f"A unit's total of {name} is capped at {cap:,.6g}.", name))
        return health

    def _rows(self, plans: Mapping[str, Plan], sums: ClusterSums, totals: Totals, *, healthy: bool) -> list[Row]:
        config, arms = self.config, self.experiment.design.arms
        rows: list[Row] = []
        family: list[tuple[Row, Contrast | None]] = []
        for metric, definition in config.metrics.items():
            names = list(definition.series(metric))
            indexes = [self.series[name] for name in names]
            unpredicted = next((self.unpredicted[name] for name in names if name in self.unpredicted), None)
            constant = all(sums.series[index].constant for index in indexes)
            for number, segment in enumerate(self.experiment.exposure.segments):
                sources, counts = ([sums.source(index, number) for index in indexes], self.experiment.counts(number))
                for estimator, plan in plans.items():
                    usable = replace(plan, failure=unpredicted) if plan.needs_predictions else plan
                    for arm, comparison in zip(arms[1:], compare(usable, sources, counts, arms), strict=True):
                        comparison = _without_interval(comparison) if constant else comparison
                        row = make_row(comparison, config.decision.alpha, self.look_share)
                        row |= {"metric": metric, "segment": segment, "estimator": estimator, "arm": arm}
                        row |= {
                            "control": config.control,
                            "cap": totals.caps.get(indexes[0]),
                            "is_primary": estimator == self.primary,
                        }
                        rows.append(row)
                        if estimator == self.primary and number == 0:
                            family.append((row, comparison.contrast))
        add_verdicts(family, config, self.look_share, healthy=healthy)
        return rows

    def _record(self, totals: Totals, sums: ClusterSums) -> Row:
        config, tables = self.config, self.experiment.tables
        inputs = self.experiment.exposure.inputs | {"outcomes": totals.fingerprint}
        if self.predictions:
            inputs["predictions"] = from_metadata(tables["predictions"])
        context = {
            "decision": config.decision.model_dump(),
            "metrics": {
                name: metric.model_dump(include={"direction", "guardrail"}) for name, metric in config.metrics.items()
            },
            "resumed_from": totals.resumed_from and totals.resumed_from.isoformat(),
            "predictions_checksum": sums.predictions_checksum if self.predictions else None,
            "units": self.experiment.profile.units,
            "interior_units": sum(self.experiment.profile.degrees(interior=True).values()),
        }
        return {
            "run_id": uuid.uuid4().hex,
            "run_at": dt.datetime.now(dt.timezone.utc).isoformat(timespec="seconds"),
            "package_version": VERSION,
            "config_hash": digest(config.model_dump(mode="json")),
            "inputs": json.dumps(inputs),
            "timings": json.dumps(self.timings),
            "context": json.dumps(context),
        }


def _without_interval(comparison: Comparison) -> Comparison:
    if comparison.effect is None:
        return comparison
    return replace(comparison, contrast=None, reason="no interval: the metric is the same for every unit")
