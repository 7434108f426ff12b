"""Brings a graph to the driver, for the studies and for local clustering."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from scipy import sparse

from netab_spark.errors import InputError
from netab_spark.graph.edges import PLAIN, Ties
from netab_spark.graph.memory import Array, MemoryGraph, neighbour_matrix, symmetric
from netab_spark.graph.population import checked_members
from netab_spark.io.frames import to_arrow
from netab_spark.io.sources.find import Tables
from netab_spark.validation.contracts import enforce

MAX_EDGE_ROWS = 50_000_000


@dataclass(frozen=True)
class Collected:
    graph: MemoryGraph
    unit_ids: pa.Array
    """As text, in the graph's order."""
    cluster_ids: pa.Array
    evidence: Mapping[str, int] = field(default_factory=dict)
    """For the contract of the edges."""


def align(table: pa.Table, unit_ids: pa.Array) -> dict[str, Array]:
    """A table's columns but `unit_id`, in the order of `unit_ids`; 0 for units that it lacks."""
    rows = pc.index_in(unit_ids, _text(table["unit_id"]))
    return {name: table[name].take(rows).fill_null(0).to_numpy() for name in table.column_names if name != "unit_id"}


def positions(column: pa.ChunkedArray, ids: pa.Array) -> Array:
    return np.asarray(pc.index_in(_text(column), ids), np.int64)


def _text(column: pa.ChunkedArray) -> pa.Array:
    return column.cast(pa.large_string()).combine_chunks()


def sorted_ids(*columns: pa.ChunkedArray) -> pa.Array:
    """Distinct ids in text order, which neither row order nor the ids' stored type can change."""
    return pa.concat_arrays([_text(column).unique() for column in columns]).unique().drop_null().sort()


def collect_edges(edges: DataFrame, ties: Ties, purpose: str) -> pa.Table:
    real = edges.where(F.col("src") != F.col("dst"))
    if (rows := real.count()) > MAX_EDGE_ROWS:
        raise InputError(
            f"edges: {purpose} holds the graph in memory, up to {MAX_EDGE_ROWS:,} rows; there are {rows:,}"
        )
    return to_arrow(real if ties.weight else real.drop("weight"))


def adjacency(edges: pa.Table, ties: Ties, ids: pa.Array) -> sparse.csr_array:
    src, dst = (positions(edges[end], ids) for end in ("src", "dst"))
    weight = np.asarray(edges["weight"]) if ties.weight else None
    if ties.influence == "both":
        return symmetric(src, dst, len(ids), weight)
    unit, neighbour = (dst, src) if ties.influence == "src_on_dst" else (src, dst)
    return neighbour_matrix(unit, neighbour, len(ids), weight)


def collect_graph(tables: Tables, purpose: str, ties: Ties = PLAIN) -> Collected:
    members, _ = checked_members(tables["clusters"])
    edges = collect_edges(ties.read(tables["edges"])[0], ties, purpose)
    collected = graph_of(edges, to_arrow(members), ties)
    enforce("edges", {"unmatched": collected.evidence["unmatched"]})
    return collected


def graph_of(edges: pa.Table, units: pa.Table, ties: Ties) -> Collected:
    """`edges` has no blanks and no self-loops. `units` has `unit_id` and `cluster_id`."""
    everyone, unit_ids = (sorted_ids(edges["src"], edges["dst"], units["unit_id"]), sorted_ids(units["unit_id"]))
    cluster_ids = sorted_ids(units["cluster_id"])
    cluster = pc.index_in(_text(units["cluster_id"]), cluster_ids).take(pc.index_in(unit_ids, _text(units["unit_id"])))
    places, whole = pc.index_in(unit_ids, everyone).to_numpy(), adjacency(edges, ties, everyone)
    rows = whole[places]
    inner = rows[:, places]
    dangling = np.diff(rows.indptr) - np.diff(inner.indptr), rows.sum(axis=1) - inner.sum(axis=1)
    graph = MemoryGraph(inner, cluster.to_numpy().astype(np.int64), *dangling)

    outside = (whole.nnz - inner.nnz) // ties.ends
    evidence = {"edges": inner.nnz // ties.ends, "dangling": outside, "unmatched": 0 if rows.nnz else outside}
    if ties == PLAIN:
        distinct = len(edges.group_by(["src", "dst"], use_threads=False).aggregate([]))
        evidence |= {"repeated": len(edges) - distinct, "reversed": distinct - whole.nnz // 2}
    return Collected(graph, unit_ids, cluster_ids, evidence)
