"""Whether a metric depends on the arms of a unit's neighbours."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from netab_spark.health.scene import Scene
from netab_spark.inference.compare import Counts, Plan, compare, make_plan
from netab_spark.inference.probes import Spillover
from netab_spark.inference.sums import Source
from netab_spark.inference.terms import Products
from netab_spark.sums.inputs import Inputs
from netab_spark.tables.contracts.rules import Health

ALPHA = 0.01


def sums(inputs: Inputs) -> Sequence[Products]:
    return make_plan(Spillover(), inputs.unit).blocks


def check(scene: Scene) -> Iterator[Health]:
    plan = make_plan(Spillover(), scene.inputs.unit)
    for name, source in scene.varying():
        yield from interference(name, plan, source, scene.everyone.counts, scene.arms)


def interference(name: str, plan: Plan, source: Source, counts: Counts, arms: Sequence[str]) -> Iterator[Health]:
    if tests := [each.contrast.p_value for each in compare(plan, [source], counts, arms) if each.contrast]:
        p_value = min(min(tests) * len(tests), 1.0)
        detail = (
            f"{name} depends on the arms of a unit's neighbours, so a plain difference in means misjudges a launch."
            if p_value < ALPHA
            else f"No sign that {name} depends on the arms of a unit's neighbours. A weak link could go unseen."
        )
        yield Health("interference", "warn" if p_value < ALPHA else "pass", p_value, detail, name)
