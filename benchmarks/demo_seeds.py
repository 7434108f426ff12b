"""How often, over its seeds, the demo's world misleads a plain difference in means and not netab."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from netab_spark.aggregate.draw import Draw, Outcome, make_design
from netab_spark.clustering.leiden import leiden
from netab_spark.demo.world import Behaviour, social_edges
from netab_spark.graph.memory import MemoryGraph, symmetric
from netab_spark.inference.compare import make_plan
from netab_spark.inference.registry import load_estimators
from netab_spark.inference.unit import describe_unit

SEEDS, UNITS, DAYS, PRE_DAYS = 40, 20_000, 5, 7


def run(folder: Path) -> Iterator[dict[str, Any]]:
    covered: Counter[str] = Counter()
    for rng in map(np.random.default_rng, range(SEEDS)):
        ties = symmetric(*social_edges(UNITS, rng), UNITS)
        labels = leiden(ties, np.ones(UNITS), resolution=10, max_size=UNITS // 10, seed=0)
        graph = MemoryGraph(ties, np.unique(labels, return_inverse=True)[1], np.zeros(UNITS))
        world, design = Behaviour(graph, rng), make_design(graph, {"control": 0.5, "treatment": 0.5})
        draw = Draw.random(graph, design, rng)
        pre, y = (
            rng.poisson(days * world.rates(draw.level * on)["messages"]) for days, on in ((PRE_DAYS, 0), (DAYS, 1))
        )
        for name, estimator in load_estimators(["dim", "amii_reg"]).items():
            plan = make_plan(estimator, describe_unit(design, has_pre=True))
            found = draw.compare(plan, draw.metric(Outcome(y, pre=pre)))[0].contrast
            covered[name] += bool(found and found.holds(world.true_effects(DAYS)["messages"][0]))
    yield {"seeds": SEEDS, **covered}
