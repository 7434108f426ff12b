"""Clusterings of the real graphs, and what refinement does to the estimators' error."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.accuracy import GRAPHS, study
from netab_spark.cli.studying import read_graph
from netab_spark.clustering.cluster import Options, write_clusters
from netab_spark.config.tables import TableSpecs
from netab_spark.io.sources.find import Tables
from netab_spark.spark.session import get_session

LOCAL = Options(method="local", resolution=5, max_size=1400)
METHODS = {
    "local": LOCAL,
    "local, refined": replace(LOCAL, refine=True),
    "distributed": replace(LOCAL, method="distributed", local_edges=20_000),
}


def run(folder: Path) -> Iterator[dict[str, Any]]:
    for name in GRAPHS:
        for method, options in METHODS.items():
            with tempfile.TemporaryDirectory() as scratch:
                paths = {"edges": str(folder / f"{name}-edges.csv.gz"), "clusters": f"{scratch}/clusters"}
                write_clusters(Tables(get_session(), TableSpecs.model_validate(paths)), options)
                graph = read_graph(**paths)
            head = {"graph": name, "method": method}
            yield head | {
                "clusters": graph.clusters,
                "largest": int(np.bincount(graph.cluster).max()),
                "edges_within": float(graph.inside @ graph.degree / graph.degree.sum()),
                "interior_share": float(graph.interior.mean()),
            }
            if options.method == "local":
                yield from (
                    head | row for row in study(graph, "mii amii_reg", "paper", 0, 1000) if row["estimand"] == "gate"
                )
