"""Whether a quantile's interval and verdicts hold with few rows, heavy tails and lumps, and on real outcomes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.parallel import Row, in_parallel
from netab_spark.aggregate.draw import Draw, Outcome, make_design
from netab_spark.config.metrics import Guardrail, Metric
from netab_spark.graph.memory import Array, MemoryGraph, symmetric
from netab_spark.inference.compare import make_plan
from netab_spark.inference.registry import load_estimators
from netab_spark.inference.threshold_grid import Distribution, ThresholdGrid
from netab_spark.inference.unit import describe_unit
from netab_spark.inference.verdicts import Claim, verdicts

HARM, ALPHAS = 0.2, (0.05, 0.002)
"""The treatment multiplies each value by 1 + HARM, which is exactly the guardrail's margin."""
ROWS = (60, 300, 1000, 5000)
REAL = {"digg": "sent", "wiki": "traffic"}
Values = Callable[[np.random.Generator], tuple[Array, Array]]
"""Draws the units of some rows, and their untreated values."""


def villages() -> MemoryGraph:
    """100 clusters of 12, in which a third of the units have a friend elsewhere."""
    rng, units = np.random.default_rng(0), np.arange(1200)
    travellers = units[units % 3 == 0]
    src = np.concatenate([units, travellers])
    dst = np.concatenate([units // 12 * 12 + (units + 1) % 12, rng.permutation(travellers)])
    return MemoryGraph(symmetric(src, dst, len(units)), units // 12, np.zeros(len(units)))


def generated(graph: MemoryGraph, shape: str, rows: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """About `rows` an arm. In `few units`, all come from 40 units an arm, which differ much."""
    pool = rng.choice(graph.size, 80, replace=False) if shape == "few units" else np.arange(graph.size)
    units = rng.choice(pool, 2 * rows)
    lasting = rng.normal(0, 0.15, graph.clusters)[graph.cluster] + rng.normal(0, 0.3, graph.size)
    noise = rng.exponential(1 / 1.5, len(units)) if shape == "pareto" else rng.normal(0, 0.5, len(units))
    values = 200 * np.exp(lasting[units] + noise)
    return units, np.ceil(values / 100) * 100 if shape == "lumps" else values


def cell(graph: MemoryGraph, values: Values, quantile: float, estimator: str, reps: int) -> list[Row]:
    """In %: the draws with a finite 95% interval; the intervals that hold the truth; and the false `safe`s."""
    design = make_design(graph, {"control": 0.5, "treatment": 0.5})
    plan = make_plan(load_estimators([estimator])[estimator], describe_unit(design, has_pre=False))
    metric = Metric(column="y", quantile=quantile, direction="lower", guardrail=Guardrail(margin=HARM - 1e-9))
    rng = np.random.default_rng(1)
    many = [values(rng)[1] for _ in range(min(3000, 2_000_000 // len(values(rng)[1])))]
    base = float(np.quantile(np.concatenate(many), quantile, method="inverted_cdf"))
    widths, covered, safe = [], [], []
    for rep in range(reps):
        rng = np.random.default_rng([2, rep])
        draw, (units, untreated) = Draw.random(graph, design, rng), values(rng)
        level = draw.level[units]
        seen = untreated * (1 + HARM * level)
        grid = ThresholdGrid(quantile, [Distribution.of(seen[level == arm]) for arm in (0, 1)])
        (found,) = draw.compare(plan, draw.quantile(grid, list(map(Outcome, grid.count(units, seen, graph.size)))))
        claims = [Claim(metric, found.contrast, found.control_mean)]
        safe.append([verdicts(claims, alpha, "none") == ["safe"] for alpha in ALPHAS])
        if found.contrast:
            low, high = found.contrast.interval(0.05)
            widths.append((high - low) / base)
            covered.append(low - 1e-9 * base <= HARM * base <= high + 1e-9 * base)
    finite = [width for width in widths if np.isfinite(width)]
    row = {"finite": len(finite) / reps, "coverage": np.mean(covered) if covered else np.nan}
    row |= {f"false_safe_at_{alpha}": share for alpha, share in zip(ALPHAS, np.mean(safe, axis=0), strict=True)}
    row["median_width"] = np.median(finite) if finite else np.nan
    return [{name: None if np.isnan(share) else round(100 * float(share), 1) for name, share in row.items()}]


def real(folder: Path, name: str) -> tuple[MemoryGraph, Array]:
    """The graph, and each unit's total."""
    edges, clusters, rows = (
        pd.read_csv(folder / name / f"{each}.csv.gz") for each in ("edges", "clusters", "outcomes")
    )
    ids = pd.Index(clusters.unit_id)
    src, dst = ids.get_indexer(edges.src), ids.get_indexer(edges.dst)
    inside = (src >= 0) & (dst >= 0)
    adjacency = symmetric(src[inside], dst[inside], len(ids))
    totals = rows.groupby("unit_id")[REAL[name]].sum().reindex(ids).fillna(0).to_numpy(float)
    return MemoryGraph(adjacency, pd.factorize(clusters.cluster_id)[0], np.zeros(len(ids))), totals


def sampled(totals: Array, rows: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """About `rows` units an arm."""
    units = rng.choice(len(totals), 2 * rows, replace=False)
    return units, totals[units]


def run(folder: Path) -> Iterator[Row]:
    village, tasks = villages(), []
    cases = [
        (shape, village, partial(generated, village, shape)) for shape in ("lognormal", "pareto", "lumps", "few units")
    ]
    for name in REAL:
        graph, totals = real(folder, name)
        cases.append((name, graph, partial(sampled, totals)))
    for (name, graph, values), quantile, rows in product(cases, (0.9, 0.99), ROWS):
        about = {"values": name, "quantile": quantile, "rows": rows}
        tasks.append((about, partial(cell, graph, partial(values, rows), quantile, "dim", 200)))
    return in_parallel(tasks)
