"""Generated graphs that are large enough for the regression and the health checks."""

import numpy as np
import pandas as pd

from netab_spark.aggregate.draw import Outcome
from netab_spark.graph.memory import MemoryGraph, symmetric
from netab_spark.inference.compare import make_plan
from netab_spark.inference.registry import load_estimators
from netab_spark.inference.unit import describe_unit
from netab_spark.outcomes.running import MANY_ROWS
from tests.support.lab import DAY, Y

HALVES = {"control": 0.5, "treatment": 0.5}


def strangers(size):
    """Each unit is its own cluster, and has about 8 friends at random."""
    ends = np.random.default_rng(1).integers(size, size=(2, 4 * size))
    return MemoryGraph(symmetric(*ends, size), np.arange(size), np.zeros(size))


def ring_of_villages(clusters=40, size=30, seed=0):
    """Clusters with random inner edges; the first third of each also has several friends elsewhere."""
    rng = np.random.default_rng(seed)
    units = np.arange(clusters * size)
    inner = np.repeat(units, 2)
    travellers = units[units % size < size // 3]
    outer = np.repeat(travellers, rng.integers(1, 5, len(travellers)))
    src = np.concatenate([inner, outer])
    dst = np.concatenate([inner // size * size + rng.integers(0, size, len(inner)), rng.choice(travellers, len(outer))])
    return MemoryGraph(symmetric(src, dst, len(units)), units // size, np.zeros(len(units)))


def put_in_lab(lab, graph, level=None, y=None, arms=("control", "treatment")):
    """Cluster ids are padded, so that their text order is their number order."""
    lab.table("edges", zip(*graph.adjacency.nonzero(), strict=True))
    lab.table("clusters", [(unit, f"k{cluster:04}") for unit, cluster in enumerate(graph.cluster)])
    if level is not None:
        lab.table("assignments", [(f"k{k:04}", arms[each]) for k, each in enumerate(level) if each < len(arms)])
    if y is not None:
        lab.table("outcomes", [(unit, DAY, value) for unit, value in enumerate(y.tolist())])
    return lab


def score_in_memory(draw, name, y, **more):
    return score_parts(draw, name, Outcome(y, **more))


def score_parts(draw, name, *parts):
    plan = make_plan(load_estimators([name])[name], describe_unit(draw.design, has_pre=parts[0].pre is not None))
    return draw.compare(plan, draw.metric(*parts))


def with_large_days(lab, days):
    """Each day has the lab's outcomes and a stranger's, cut into so many rows that they are kept as prefix sums."""
    cuts, totals = MANY_ROWS // len(Y), pd.Series(Y | {"a stranger": 3}, name="y").rename_axis("unit_id")
    rows = (totals / cuts).repeat(cuts).reset_index()
    for day in range(1, days + 1):
        (folder := lab.folder / f"days/date=2026-03-{day:02}").mkdir(parents=True)
        rows.to_parquet(folder / "rows.parquet")
    lab.config["tables"]["outcomes"] = "days"
    return lab
