"""Whether triggering depends on a unit's own arm, or on its neighbours'."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from netab_spark.graph.cohorts import TRIGGERED
from netab_spark.health.scene import Scene
from netab_spark.inference import probes
from netab_spark.inference.compare import Counts, compare, make_plan
from netab_spark.inference.sums import Source
from netab_spark.inference.terms import ONE, Products, column
from netab_spark.inference.unit import Unit
from netab_spark.sums.inputs import Inputs
from netab_spark.tables.contracts.rules import Health

NAME = "trigger_balance"
WARN_ALPHA, FAIL_ALPHA = 0.01, 0.001


def sums(inputs: Inputs) -> list[Products]:
    return [] if inputs.triggered is None else TriggerCheck(inputs.unit).blocks


def check(scene: Scene) -> Iterator[Health]:
    if scene.inputs.triggered is not None:
        found = TriggerCheck(scene.inputs.unit).run(scene.everyone.source(), scene.everyone.counts, scene.arms)
        yield replace(found, segment=TRIGGERED)


class TriggerCheck:
    def __init__(self, unit: Unit) -> None:
        triggered = column("triggered")
        self._plans = {
            "its own arm": make_plan(probes.MeanOf(triggered), unit),
            "its neighbours' arms": make_plan(probes.Spillover(), replace(unit, y=triggered, scale=ONE)),
        }

    @property
    def blocks(self) -> list[Products]:
        return [block for plan in self._plans.values() for block in plan.blocks]

    def run(self, source: Source, counts: Counts, arms: Sequence[str]) -> Health:
        found = {cause: compare(plan, [source], counts, arms) for cause, plan in self._plans.items()}
        own = found["its own arm"]
        rates = zip(arms, [own[0].control_mean, *(each.arm_mean for each in own)], strict=True)
        shown = ", ".join(f"{arm} {rate:.1%}" for arm, rate in rates if rate is not None)
        tests = [(each.contrast.p_value, cause) for cause in found for each in found[cause] if each.contrast]
        if not any(each.contrast for each in own):
            # The rates are then constant within each arm, or rest on too few clusters.
            differ = any(each.effect and abs(each.effect) > 1 - 1e-9 for each in own)
            status = "fail" if differ else "warn" if any(each.effect for each in own) else "pass"
            return Health(NAME, status, None, f"The shares that have triggered allow no test: {shown}.")
        smallest, cause = min(tests)
        p_value = min(smallest * len(tests), 1.0)
        if p_value >= WARN_ALPHA:
            return Health(NAME, "pass", p_value, f"No sign that triggering depends on the arms: {shown}.")
        detail = (
            f"Whether a unit triggers depends on {cause} ({shown}), so the arms' triggered units are not alike. "
            "Decide on the segment `all`, or log the trigger at a point that the treatment cannot change."
        )
        return Health(NAME, "fail" if p_value < FAIL_ALPHA else "warn", p_value, detail)
