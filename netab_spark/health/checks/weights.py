"""Whether a few units carry the inverse-probability weights."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from netab_spark.health.scene import Scene
from netab_spark.inference.terms import Products
from netab_spark.sums.inputs import Inputs
from netab_spark.tables.contracts.rules import Health


def sums(inputs: Inputs) -> list[Products]:
    weight = inputs.unit.relative_weight
    return [Products([weight, weight * weight], [1])]


def check(scene: Scene) -> Iterator[Health]:
    if scene.config.by_unit and all(plan.estimator.units != "clean" for plan in scene.inputs.plans.values()):
        return
    total, squares = scene.everyone.source()(*sums(scene.inputs)).sum(axis=(0, 3))[: len(scene.arms)].T
    kish = total**2 / np.maximum(squares, np.finfo(float).tiny)
    arm = int(kish.argmin())
    clean = scene.everyone.counts["clean"][arm].units
    poor = kish[arm] < max(30, clean / 10)
    detail = f"Once weighted, the {clean:,} clean units of {scene.arms[arm]} are worth {kish[arm]:,.0f}."
    advice = " A few units decide hajek and ht; prefer another estimator." if poor else ""
    yield Health("effective_sample_size", "warn" if poor else "pass", float(kish[arm]), detail + advice)
