"""Whether a metric depends on the arms of a unit's neighbours."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from netab_spark.aggregate.aggregates import Aggregates
from netab_spark.aggregate.analysis import Analysis
from netab_spark.config.model import Config
from netab_spark.inference.compare import Counts, Plan, compare, make_plan
from netab_spark.inference.corrections import bonferroni
from netab_spark.inference.probes import Spillover
from netab_spark.inference.sums import SumSource
from netab_spark.inference.terms import Products
from netab_spark.results.findings import IGNORE_INTERFERENCE
from netab_spark.validation.contracts import Health

NAME, ALPHA, SURE_ALPHA = "interference", 0.01, 0.001
DEPENDS = "{} depends on the arms of a unit's neighbours, so a plain difference in means misjudges a launch."


def sums(analysis: Analysis) -> Sequence[Products]:
    return make_plan(Spillover(), analysis.unit).blocks


def check(aggregates: Aggregates) -> Iterator[Health]:
    plan = make_plan(Spillover(), aggregates.analysis.unit)
    for name, source in aggregates.varying():
        for row in interference(aggregates.label(name), plan, source, aggregates.everyone.counts, aggregates.arms):
            row = replace(row, metric=name)
            if row.status == "warn" and _flatters(aggregates, name, plan, source):
                detail = f"{row.detail} Let an estimator decide that allows for it, as the default ones do."
                why = f"{aggregates.analysis.primary} ignores what it does to friends"
                row = replace(row, detail=detail, bears_on=aggregates.metrics_with(name), holds_back=why)
            yield row


def agreeing(health: Sequence[Health], clear: Collection[str], config: Config) -> list[Health]:
    """The primary estimator's own fit may see a spillover in these metrics that this check does not."""
    of_series = {series: metric for metric in clear for series in config.metrics[metric].series(metric)}

    def agree(row: Health) -> Health:
        is_missed = row.check == NAME and row.status == "pass" and row.metric in of_series
        return replace(row, status="warn", detail=DEPENDS.format(of_series[str(row.metric)])) if is_missed else row

    return list(map(agree, health))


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
            DEPENDS.format(name)
            if p_value < ALPHA
            else f"No sign that {name} depends on the arms of a unit's neighbours. A weak link could go unseen."
        )
        yield Health(NAME, "warn" if p_value < ALPHA else "pass", p_value, detail, name)
