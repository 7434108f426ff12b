"""Whether the arms were alike before the start, and whether interior units are like the rest."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

from netab_spark.aggregate.aggregates import Aggregates
from netab_spark.aggregate.analysis import Analysis
from netab_spark.inference.compare import Counts, Plan, compare, make_plan
from netab_spark.inference.corrections import bonferroni
from netab_spark.inference.probes import MeanOf
from netab_spark.inference.sums import Sums, SumSource
from netab_spark.inference.terms import Products
from netab_spark.inference.unit import Unit
from netab_spark.results.schema import ALLOWED_FOR
from netab_spark.validation.contracts import Health

WARN_ALPHA, FAIL_ALPHA = 0.01, 0.001
Trait = tuple[str, Plan, SumSource]


def _plans(unit: Unit) -> list[Plan]:
    terms = [unit.degree.log1p(), *unit.covariates, *([] if unit.pre is None else [unit.pre])]
    return [make_plan(MeanOf(term), unit) for term in terms]


def sums(analysis: Analysis) -> list[Products]:
    return [block for plan in _plans(analysis.unit) for block in plan.blocks]


def traits_of(unit: Unit, features: Sequence[str], sources: Mapping[str, SumSource]) -> list[Trait]:
    """`sources` has each series' sums."""
    plans, first = _plans(unit), next(iter(sources.values()))
    traits = [(name, plan, first) for name, plan in zip(["log degree", *features], plans, strict=False)]
    before = [(f"{name} before the start", plans[-1], source) for name, source in sources.items()]
    return traits if unit.pre is None else traits + before


def _traits_in(aggregates: Aggregates, source: Callable[[int], SumSource]) -> list[Trait]:
    sources = {aggregates.config.label_of(index): source(index) for index in aggregates.config.checked_series}
    return traits_of(aggregates.analysis.unit, aggregates.analysis.features, sources)


def check(aggregates: Aggregates) -> Iterator[Health]:
    analysis, traits = aggregates.analysis, _traits_in(aggregates, aggregates.everyone.source)
    yield balance(traits, aggregates.everyone.counts, aggregates.arms)
    if (segment := aggregates.deciding).name != "all" and segment.source:
        within = balance(_traits_in(aggregates, segment.source), segment.counts, aggregates.arms)
        if within.value is not None:
            yield replace(
                within, check="segment_balance", detail=f"In {segment.name}: {within.detail}", segment=segment.name
            )
    if not aggregates.config.units_draw:
        yield _interior_gap(
            traits, len(aggregates.arms), analysis.plans[analysis.primary].estimator.adjusts_for_selection
        )


def balance(traits: Sequence[Trait], counts: Counts, arms: Sequence[str]) -> Health:
    tests = [
        (each.contrast.p_value, name)
        for name, plan, source in traits
        for each in compare(plan, [source], counts, arms)
        if each.contrast
    ]
    if not tests:
        detail = "Nothing that was measured before the start varies enough to compare the arms."
        return Health("balance", "warn", None, detail)
    p_value, (_, name) = bonferroni([each for each, _ in tests]), min(tests)
    if p_value >= WARN_ALPHA:
        return Health(
            "balance", "pass", p_value, f"The arms were alike before the start; they differed most in {name}."
        )
    detail = f"The arms already differed in {name}, by more than chance explains. Check how they were assigned."
    detail += " If the chances differed by region or the like, set `blocks.arms`."
    return Health("balance", "fail" if p_value < FAIL_ALPHA else "warn", p_value, detail)


def _interior_gap(traits: Sequence[Trait], arms: int, adjusted: bool) -> Health:
    gaps = {name: MeanOf.interior_gap(Sums(plan.requests, source, arms)) for name, plan, source in traits}
    measured = [(abs(gap), gap, name) for name, gap in gaps.items() if gap is not None]
    if not measured:
        return Health("interior_gap", "warn", None, "There are no interior units, or nothing to compare them on.")
    size, gap, name = max(measured)
    detail = (
        f"Interior units are {size:.2f} standard deviations {'above' if gap > 0 else 'below'} the population in {name}."
    )
    if size <= 0.25:
        return Health("interior_gap", "pass", size, detail)
    if adjusted:
        detail += " The primary estimator adjusts for this with a model."
        return Health("interior_gap", "warn", size, detail, code=ALLOWED_FOR)
    return Health("interior_gap", "warn", size, f"{detail} Use amii_reg or amii, which adjust for this.")
