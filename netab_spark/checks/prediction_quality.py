"""Whether exported predictions fit, fit too well, or are contradicted by the experiment."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from netab_spark.aggregate.aggregates import Aggregates
from netab_spark.aggregate.analysis import Analysis
from netab_spark.inference import prediction_probes as probes
from netab_spark.inference.compare import Counts, compare, make_plan
from netab_spark.inference.corrections import bonferroni
from netab_spark.inference.probes import MeanOf
from netab_spark.inference.sums import Sums, SumSource
from netab_spark.inference.terms import Products, as_products
from netab_spark.inference.unit import Unit
from netab_spark.results.schema import NO_INTERVAL
from netab_spark.validation.contracts import Health, enforce

LEAK = "prediction_leak"
EFFECT_ALPHA, BALANCE_ALPHA = 0.01, 0.001
SUSPECT, LEAKED = 0.95, 0.995
"""Shares of the variance that nothing known before the start explains."""


def sums(analysis: Analysis) -> list[Products]:
    if not analysis.has_predictions:
        return []
    return [checksum_block(analysis.unit), *PredictionChecks(analysis.unit, analysis.design.arms).blocks]


def check(aggregates: Aggregates) -> Iterator[Health]:
    has_predictions, unpredicted = aggregates.analysis.has_predictions, aggregates.unpredicted
    if has_predictions or unpredicted:
        explain = {"unusable_metrics": lambda: next(iter(unpredicted.values()))}
        yield from enforce("predictions", {"unusable_metrics": len(unpredicted)}, explain)
    if has_predictions:
        checks = PredictionChecks(aggregates.analysis.unit, aggregates.arms)
        for name, source in aggregates.varying():
            for row in () if name in unpredicted else checks.run(name, source, aggregates.everyone.counts):
                yield if_they_decide(row, aggregates, [name]) if row.check == LEAK else row


def if_they_decide(row: Health, aggregates: Aggregates, series: Sequence[str]) -> Health:
    """A warning about the predictions of these series fails, if the verdict rests on them."""
    if row.status != "warn" or not aggregates.deciding.plans[aggregates.deciding.primary].needs_predictions:
        return row
    metrics = tuple(metric for name in series for metric in aggregates.metrics_with(name))
    return replace(row, status="fail", bears_on=metrics)


def checksum_block(unit: Unit) -> Products:
    return Products(
        [term for each in unit.predictions for term in (each * (1 + unit.degree.log1p()), each * each)], [1]
    )


class PredictionChecks:
    def __init__(self, unit: Unit, arms: Sequence[str]) -> None:
        self._arms, self._fit = arms, probes.fit_sums(unit)
        self._missed = {
            (arm, slope): make_plan(probes.MissedEffect(arm, slope=slope), unit)
            for arm in range(1, len(arms))
            for slope in (False, True)
        }
        scaled = [each / unit.scale for each in unit.predictions]
        self._moments = [make_plan(MeanOf(term), unit) for each in scaled for term in (each, each * each)]

    @property
    def blocks(self) -> list[Products]:
        of_plans = (block for plan in (*self._missed.values(), *self._moments) for block in plan.blocks)
        return [*of_plans, *(as_products(request)[0] for request in self._fit.values())]

    def run(self, name: str, source: SumSource, counts: Counts) -> Iterator[Health]:
        sums = Sums(self._fit, source, len(self._arms))
        yield from _fit(name, probes.variance_explained(sums))
        yield from self._effect(name, source, counts)
        yield from self._leak(name, probes.surprise_explained(sums), source, counts)

    def _effect(self, name: str, source: SumSource, counts: Counts) -> Iterator[Health]:
        tests = [
            (contrast.p_value, arm, slope, contrast.effect)
            for (arm, slope), plan in self._missed.items()
            if (contrast := compare(plan, [source], counts, self._arms)[arm - 1].contrast)
        ]
        if not tests:
            return
        p_value, (_, arm, slope, missed) = bonferroni([test[0] for test in tests]), min(tests)
        if p_value >= EFFECT_ALPHA:
            detail = f"The experiment does not contradict the predicted effect on {name}."
            yield Health("prediction_effect", "pass", p_value, detail, name)
            return
        how = (
            f"differences between units are {1 + missed:.2f} times those predicted"
            if slope
            else f"on average it is {abs(missed):.3g} {'above' if missed > 0 else 'below'} the prediction"
        )
        detail = (
            f"The experiment contradicts the predicted effect of {self._arms[arm]} on {name}: {how}. "
            "gnn and amii rest on that prediction; rely on amii_cal or amii_reg."
        )
        yield Health("prediction_effect", "warn", p_value, detail, name)

    def _leak(self, name: str, explained: float | None, source: SumSource, counts: Counts) -> Iterator[Health]:
        """A model that never saw a cluster's outcomes can know neither its noise nor its arm."""
        if explained is None:
            return
        found = (each for plan in self._moments for each in compare(plan, [source], counts, self._arms))
        p_values = [each.contrast.p_value for each in found if each.contrast]
        knows_arms = bonferroni(p_values) < BALANCE_ALPHA
        detail = f"The predictions of {name} explain {explained:.1%} of the variance that the units' traits leave."
        if knows_arms:
            detail += " They also differ with the arm that a unit really had."
        elif explained < SUSPECT:
            yield Health(LEAK, "pass", explained, detail, name)
            return
        detail += (
            " They seem to have seen the outcomes that they predict. Cross-fit the model by cluster; "
            "if it is simply that good, give netab its analysis as pre_days or covariates, and let amii_reg decide."
        )
        if knows_arms or explained >= LEAKED:
            detail += " The estimators that use them get no interval."
            yield Health(LEAK, "warn", explained, detail, name, code=NO_INTERVAL)
        else:
            yield Health(LEAK, "warn", explained, detail, name)


def _fit(name: str, explained: float | None) -> Iterator[Health]:
    if explained is not None:
        advice = " They are worse than a constant: retrain, or rely on amii_reg." if explained < -0.05 else ""
        detail = f"The predictions explain {round(100 * explained)}% of the variance of {name} among interior units."
        yield Health("prediction_fit", "warn" if advice else "pass", explained, detail + advice, name)


def leaked(health: Sequence[Health]) -> set[str]:
    """The series whose predictions would make an interval too narrow."""
    return {str(row.metric) for row in health if row.code == NO_INTERVAL}
