"""Experiments as frames, for `analyze`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

import netab_spark
from tests.support.lab import ASSIGNMENTS, CLUSTERS, EDGES, Y, one
from tests.support.worlds import HALVES


def records(frame):
    """With None for a blank, as in the commands' JSON."""
    return pa.table(frame).to_pylist()


@dataclass
class Analyzed:
    result: netab_spark.Result

    @property
    def rows(self):
        return records(self.result.scorecard)

    @property
    def checks(self):
        return records(self.result.health)

    @property
    def decision(self):
        return one(records(self.result.decisions))

    def health(self, check, **match):
        return one(self.checks, check=check, **match)


def tiny(clusters=CLUSTERS, assignments=ASSIGNMENTS, **columns):
    """The units of `lab`. Each further column maps ids to values."""
    units = pd.DataFrame(clusters, columns=["unit_id", "cluster_id"])
    units["arm"] = units.cluster_id.map(dict(assignments))
    return units.assign(**{name: units.unit_id.map(values) for name, values in ({"y": Y} | columns).items()})


def of_graph(graph, level, arms=tuple(HALVES), **columns):
    """`units` and `edges`. Cluster ids are padded, so that their text order is their number order."""
    ids = {"unit_id": range(graph.size), "cluster_id": [f"k{each:04}" for each in graph.cluster]}
    units = pd.DataFrame({**ids, "arm": np.array([*arms, None])[np.asarray(level)[graph.cluster]], **columns})
    return units, list(zip(*graph.adjacency.nonzero(), strict=True))


def analyze(units=None, edges=EDGES, estimators="dim mii", network=None, **config):
    base = {"control": "control", "metrics": {"y": {"column": "y"}}} | (
        {} if "saturations" in config else {"arms": HALVES}
    )
    config = base | {"network": {"estimators": estimators.split(), **(network or {})}} | config
    edges = pd.DataFrame(edges, columns=["src", "dst"]) if isinstance(edges, list) else edges
    return Analyzed(netab_spark.analyze(config, units=tiny() if units is None else units, edges=edges))
