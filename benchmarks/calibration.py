"""False alarms when the treatment does nothing: 14 daily looks, and the health checks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.accuracy import real_graph
from netab_spark.aggregate.draw import Draw, Outcome, make_design
from netab_spark.checks.allocation import srm
from netab_spark.checks.balance import balance, traits_of
from netab_spark.checks.interference import interference
from netab_spark.config.load import load_config
from netab_spark.graph.memory import Array, MemoryGraph
from netab_spark.inference.compare import make_plan
from netab_spark.inference.probes import Spillover
from netab_spark.inference.unit import describe_unit
from netab_spark.studies.history import History
from netab_spark.studies.planning import redraw

DAYS, REPS, SHARES = 14, 500, (0.1, 0.5)


def daily_counts(graph: MemoryGraph, days: int, rng: np.random.Generator) -> Array:
    """Skewed counts that depend on degree, with lasting unit and cluster effects and daily cluster shocks."""
    lasting = rng.gamma(2, 0.5, graph.size) * rng.lognormal(0, 0.1, graph.clusters)[graph.cluster]
    shocks = rng.lognormal(0, 0.2, (days, graph.clusters))[:, graph.cluster]
    return np.asarray(rng.poisson(lasting * (0.5 + 0.2 * np.log1p(graph.degree)) * shocks), dtype=float)


def run(folder: Path) -> Iterator[dict[str, Any]]:
    graph = real_graph(folder, "stanford3")
    counts = daily_counts(graph, 2 * DAYS, np.random.default_rng(0))
    pre, totals = counts[:DAYS].sum(axis=0), counts[DAYS:].cumsum(axis=0)
    window = {"start_date": "2026-03-01", "end_date": f"2026-03-{DAYS}"}
    design = {"experiment": "aa", "control": "a", "arms": {"a": 0.5, "b": 0.5}, "decision": {"schedule": "late"}}
    config = load_config(window | design | {"metrics": {"y": {"column": "y"}}})
    for p in SHARES:
        yield {"p": p, **_check_rates(graph, p, totals[-1], pre)}
    history = History(config, graph, [{"y0": total, "pre0": pre} for total in totals], {})
    yield from redraw(history, SHARES, REPS, 0, daily=True).false_alarms()


def _check_rates(graph: MemoryGraph, p: float, y: Array, pre: Array) -> dict[str, float]:
    """The treatment has a direct effect here, and no spillover."""
    arms = {"control": 1 - p, "treatment": p}
    design = make_design(graph, arms)
    unit = describe_unit(design, has_pre=True)
    seen: Counter[str] = Counter()
    for rep in range(REPS):
        draw = Draw.random(graph, design, np.random.default_rng([0, rep]))
        source = draw.source(Outcome(y * (1 + 0.1 * draw.level), pre=pre))
        rows = [
            srm(arms, [count.clusters for count in draw.counts["arm"]], graph.clusters),
            balance(traits_of(unit, [], {"y": source}), draw.counts, design.arms),
            *interference("y", make_plan(Spillover(), unit), source, draw.counts, design.arms),
        ]
        seen.update(f"{row.check} {row.status}" for row in rows)
    return {name: seen[name] / REPS for name in ("srm fail", "balance fail", "balance warn", "interference warn")}
