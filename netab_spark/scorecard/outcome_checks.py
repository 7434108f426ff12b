"""Health checks that need sums of their own, which ride along in the scoring pass."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

from netab_spark.inference import probes
from netab_spark.inference.compare import Counts, Plan, compare, make_plan
from netab_spark.inference.sums import Source, Sums
from netab_spark.inference.terms import Products, as_products
from netab_spark.inference.unit import Unit
from netab_spark.scorecard.findings import ALLOWED_FOR
from netab_spark.scorecard.prediction_checks import PredictionChecks
from netab_spark.tables.contracts.rules import Health

INTERFERENCE_ALPHA = 0.01
FEW_UNITS = 30
MUCH_OUTSIDE = 0.1


def outside_share(name: str, share: float | None) -> Health:
    detail = f"{share or 0:.1%} of {name} comes from units outside the population, such as those who joined later."
    if (share or 0) <= MUCH_OUTSIDE:
        return Health("outside_share", "pass", share or 0.0, detail, name)
    advice = " The verdict says nothing about them. Cluster again with them included, or set network.newcomers."
    return Health("outside_share", "warn", share, detail + advice, name)


class OutcomeChecks:
    def __init__(self, unit: Unit, arms: Sequence[str], features: Sequence[str], *, predictions: bool) -> None:
        self._arms = arms
        traits = [("log degree", unit.degree.log1p()), *zip(features, unit.covariates, strict=True)]
        self._traits = [(name, make_plan(probes.MeanOf(term), unit)) for name, term in traits]
        self._pre = None if unit.pre is None else make_plan(probes.MeanOf(unit.pre), unit)
        self._spillover = make_plan(probes.Spillover(), unit)
        self._weights = probes.weight_sums(unit)
        self._sizes = probes.size_sums(unit)
        self._predictions = PredictionChecks(unit, arms) if predictions else None

    @property
    def blocks(self) -> list[Products]:
        plans = [*(plan for _, plan in self._traits), self._spillover, *([self._pre] if self._pre else [])]
        requests = [*self._weights.values(), *self._sizes.values()]
        own = [block for plan in plans for block in plan.blocks] + [as_products(each)[0] for each in requests]
        return own + (self._predictions.blocks if self._predictions else [])

    def run(self, sources: Mapping[str, Source], counts: Counts, *, adjusted: bool) -> list[Health]:
        """`sources` has each series' sums over everyone; `adjusted` says if the primary corrects for selection."""
        anyone = next(iter(sources.values()))
        traits = [(name, plan, anyone) for name, plan in self._traits]
        if self._pre:
            traits += [(f"{name} before the start", self._pre, source) for name, source in sources.items()]
        return [
            self._balance(traits, counts),
            self._interior_gap(traits, adjusted),
            self._effective_size(anyone, counts),
        ]

    def per_series(self, name: str, source: Source, counts: Counts, *, predicted: bool) -> Iterator[Health]:
        tests = [each.contrast for each in compare(self._spillover, [source], counts, self._arms) if each.contrast]
        if tests:
            p_value = min(min(test.p_value for test in tests) * len(tests), 1.0)
            found = p_value < INTERFERENCE_ALPHA
            detail = (
                f"{name} depends on the arms of a unit's neighbours, so a plain difference in means misjudges a launch."
                if found
                else f"No sign that {name} depends on the arms of a unit's neighbours. A weak link could go unseen."
            )
            yield Health("interference", "warn" if found else "pass", p_value, detail, name)
        yield self._concentration(name, source, counts)
        if predicted and self._predictions:
            yield from self._predictions.run(name, source, counts)

    def _concentration(self, name: str, source: Source, counts: Counts) -> Health:
        """Only a warning: the metric's own intervals widen or are withheld, and the other metrics keep theirs."""
        units, largest = probes.concentration(Sums(self._sizes, source, len(self._arms)))
        fewest, arm = min((count.units, arm) for count, arm in zip(counts["arm"], self._arms, strict=True))
        in_arm = units * fewest / counts["population"][0].units
        detail = (
            f"{name} is spread as if over {units:,.0f} equal units; no cluster holds more than {largest:.1%} of it."
        )
        if in_arm >= FEW_UNITS:
            return Health("concentration", "pass", in_arm, detail, name)
        advice = (
            f" That leaves about {in_arm:.2g} for {arm}, so a few units decide the result. "
            "Cap the metric if a few have huge values; for a rare event, run for longer or use a larger arm."
        )
        return Health("concentration", "warn", in_arm, detail + advice, name)

    def _balance(self, traits: Sequence[tuple[str, Plan, Source]], counts: Counts) -> Health:
        tests = [
            (each.contrast.p_value, name)
            for name, plan, source in traits
            for each in compare(plan, [source], counts, self._arms)
            if each.contrast
        ]
        if not tests:
            return Health(
                "balance", "warn", None, "Nothing that was measured before the start varies enough to compare the arms."
            )
        smallest, name = min(tests)
        p_value = min(smallest * len(tests), 1.0)
        if p_value >= 0.01:
            return Health(
                "balance", "pass", p_value, f"The arms were alike before the start; they differed most in {name}."
            )
        detail = f"The arms already differed in {name}, by more than chance explains. Check how they were assigned."
        return Health("balance", "fail" if p_value < 0.001 else "warn", p_value, detail)

    def _interior_gap(self, traits: Sequence[tuple[str, Plan, Source]], adjusted: bool) -> Health:
        gaps = {
            name: probes.MeanOf.interior_gap(Sums(plan.requests, source, len(self._arms)))
            for name, plan, source in traits
        }
        measured = [(abs(gap), gap, name) for name, gap in gaps.items() if gap is not None]
        if not measured:
            return Health("interior_gap", "warn", None, "There are no interior units, or nothing to compare them on.")
        size, gap, name = max(measured)
        side = "above" if gap > 0 else "below"
        detail = f"Interior units are {size:.2f} standard deviations {side} the population in {name}."
        if size <= 0.25:
            return Health("interior_gap", "pass", size, detail)
        advice = ALLOWED_FOR if adjusted else "Use amii_reg or amii, which adjust for this."
        return Health("interior_gap", "warn", size, f"{detail} {advice}")

    def _effective_size(self, source: Source, counts: Counts) -> Health:
        sizes = probes.effective_sizes(Sums(self._weights, source, len(self._arms)))
        arm = int(sizes.argmin())
        clean = counts["clean"][arm].units
        poor = sizes[arm] < max(30, clean / 10)
        detail = f"Once weighted, the {clean:,} clean units of {self._arms[arm]} are worth {sizes[arm]:,.0f}."
        advice = " A few units decide hajek and ht; prefer another estimator." if poor else ""
        return Health("effective_sample_size", "warn" if poor else "pass", float(sizes[arm]), detail + advice)
