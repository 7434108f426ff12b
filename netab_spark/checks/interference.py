"""Whether a metric depends on the arms of a unit's neighbours."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from netab_spark.aggregate.aggregates import Aggregates
from netab_spark.aggregate.analysis import Analysis
from netab_spark.inference.compare import Counts, Plan, compare, make_plan
from netab_spark.inference.corrections import bonferroni
from netab_spark.inference.probes import Spillover
from netab_spark.inference.sums import SumSource
from netab_spark.inference.terms import Products
from netab_spark.results.findings import IGNORE_INTERFERENCE
from netab_spark.validation.contracts import Health

ALPHA, SURE_ALPHA = 0.01, 0.001


def sums(analysis: Analysis) -> Sequence[Products]:
    return make_plan(Spillover(), analysis.unit).blocks


def check(aggregates: Aggregates) -> Iterator[Health]:
    plan = make_plan(Spillover(), aggregates.analysis.unit)
    for name, source in aggregates.varying():
        for row in interference(name, plan, source, aggregates.everyone.counts, aggregates.arms):
            if row.status == "warn" and _flatters(aggregates, name, plan, source):
                detail = f"{row.detail} Let an estimator decide that allows for it, as the default ones do."
                why = f"{aggregates.analysis.primary} ignores what it does to friends"
                row = replace(row, detail=detail, bears_on=aggregates.metrics_with(name), holds_back=why)
            yield row


def _flatters(aggregates: Aggregates, series: str, plan: Plan, source: SumSource) -> bool:
    """Whether the verdict ignores an effect on friends that is sure, and may be a harm. That on a part of a ratio or
    of a quantile may be one, whatever its sign."""
    if aggregates.analysis.primary not in IGNORE_INTERFERENCE:
        return False
    good = aggregates.config.metrics[series].sign if series in aggregates.config.metrics else 0
    slopes = (each.contrast for each in compare(plan, [source], aggregates.everyone.counts, aggregates.arms))
    return any(slope.p_value < SURE_ALPHA and good * slope.effect <= 0 for slope in slopes if slope)


def interference(name: str, plan: Plan, source: SumSource, counts: Counts, arms: Sequence[str]) -> Iterator[Health]:
    if tests := [each.contrast.p_value for each in compare(plan, [source], counts, arms) if each.contrast]:
        p_value = bonferroni(tests)
        detail = (
            f"{name} depends on the arms of a unit's neighbours, so a plain difference in means misjudges a launch."
            if p_value < ALPHA
            else f"No sign that {name} depends on the arms of a unit's neighbours. A weak link could go unseen."
        )
        yield Health("interference", "warn" if p_value < ALPHA else "pass", p_value, detail, name)
