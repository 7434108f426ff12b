"""The unit profile: degree, the clusters that a unit touches, `c` and the interior flag.

It depends only on edges and clusters, so one stored copy serves every experiment and day.
"""

from __future__ import annotations

import logging
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.graph.edges import read_edges
from netab_spark.graph.memory import Array, quartiles
from netab_spark.graph.population import checked_members
from netab_spark.tables.contracts import Health, enforce
from netab_spark.tables.fingerprint import digest, fingerprint
from netab_spark.tables.frames import BROADCAST_BYTES, hashed
from netab_spark.tables.reader import Tables
from netab_spark.tables.store import Store, Stored
from netab_spark.tables.table import Table

log = logging.getLogger(__name__)

COLUMNS = ("unit_id", "cluster_id", "degree", "touches", "c", "interior", "inside")
READING = 2
"""How cells were read for a profile. One from before null words and `12.0` were understood does not say."""
_COUNTS = ("blank", "loops", "repeated", "both_ways")


@dataclass(frozen=True)
class Profile:
    stored: Stored
    inputs: dict[str, str | None]
    """The fingerprints of edges and clusters."""
    slot: str

    @property
    def frame(self) -> DataFrame:
        """`touches` lists (cluster_id, neighbours), with a null cluster for neighbours that have none;
        `inside` counts the neighbours in the unit's own cluster."""
        return self.stored.frame.where(F.col("cluster_id").isNotNull()).select(*COLUMNS)

    @property
    def units(self) -> int:
        return int(self.stored.facts["clusters"]["units"])

    def degrees(self, *, interior: bool | None = None) -> dict[int, int]:
        """How many units have each degree: interior units, boundary units, or all."""
        counts: Counter[int] = Counter()
        for degree, flag, units in self.stored.facts["degrees"]:
            if interior in (None, flag):
                counts[degree] += units
        return dict(sorted(counts.items()))

    @property
    def degree_quartiles(self) -> tuple[float, ...]:
        degrees = self.degrees()
        return quartiles(np.array(list(degrees)), np.array(list(degrees.values())))

    def health(self) -> list[Health]:
        return [row for table in ("clusters", "edges") for row in enforce(table, self.stored.facts[table])]


def get_profile(tables: Tables, store: Store) -> Profile:
    """The stored profile if its edges and clusters are unchanged; else a new one."""
    inputs = {name: fingerprint(tables[name]) for name in ("edges", "clusters")}
    slot = "profiles/" + digest(*(tables[name].spec.identity for name in inputs))
    key = digest(inputs) if all(inputs.values()) else None
    stored = store.get(slot, key)
    if stored is None or not _reads_the_same(stored, tables, store, slot):
        log.info("building the unit profile")
        members, evidence = checked_members(tables["clusters"])
        edges, units = read_edges(tables["edges"], members)
        assert units is not None
        small = evidence["id_bytes"] + 32 * evidence["units"] <= BROADCAST_BYTES
        frame = unit_profile(edges, units, size=evidence["units"], broadcast=small)
        stored = store.put(slot, key, frame, lambda built: {"reading": READING, "clusters": evidence, **_facts(built)})
    return Profile(stored, inputs, slot)


def _reads_the_same(stored: Stored, tables: Tables, store: Store, slot: str) -> bool:
    """Whether the tables, as they are read today, would give this profile. An older one is checked once."""

    def verify() -> Array:
        plain, counted = Table("clusters", tables["clusters"].spec, stored.frame).unmapped, stored.facts["edges"]
        same_ids = [plain.id(name).eqNullSafe(F.col(name)) for name in ("unit_id", "cluster_id")]
        rows = sum(counted[name] for name in ("edges", "dangling", "repeated", "reversed", "self_loops", "null"))
        return np.array(
            stored.frame.where(~(same_ids[0] & same_ids[1])).isEmpty()
            and read_edges(tables["edges"])[0].where("src IS NOT NULL AND dst IS NOT NULL").count()
            == rows - counted["null"]
            and checked_members(tables["clusters"])[1]["units"] == stored.facts["clusters"]["units"]
        )

    return stored.facts.get("reading") == READING or bool(store.array(f"{slot}/verified", stored.fingerprint, verify))


def unit_profile(edges: DataFrame, units: DataFrame, *, size: int, broadcast: bool) -> DataFrame:
    """The profile's columns and the edge counts. Ids outside the population get rows with no cluster.

    `size` is the number of units. With `broadcast`, the edges are shuffled once; without it, twice.
    """
    lists = _neighbour_lists(edges)
    exploded = "posexplode_outer(neighbours) AS (pos, neighbour)"
    if broadcast:
        theirs = F.broadcast(units.selectExpr("unit_id AS neighbour", "cluster_id"))
        pairs = lists.selectExpr("unit_id", *_COUNTS, exploded).join(theirs, "neighbour", "left")
    else:
        # Edges run both ways, so each unit can tell its neighbours which cluster it is in.
        pairs = lists.join(hashed(units, size), "unit_id", "left").selectExpr("cluster_id", *_COUNTS, exploded)
        pairs = pairs.withColumn("unit_id", F.col("neighbour"))
    # Only the totals of the edge counts matter, so each list's counts ride on its first row.
    pairs = pairs.selectExpr(
        "unit_id",
        "cluster_id",
        "int(pos IS NOT NULL) AS neighbours",
        *(f"if(pos > 0, 0, {name}) AS {name}" for name in _COUNTS),
    )
    per_cluster = (
        (pairs if broadcast else pairs.repartition("unit_id"))
        .groupBy("unit_id", "cluster_id")
        .agg(*(F.sum(name).alias(name) for name in ("neighbours", *_COUNTS)))
    )
    per_unit = per_cluster.groupBy("unit_id").agg(
        F.expr("collect_list(if(neighbours > 0, struct(cluster_id, neighbours), NULL)) AS touches"),
        F.expr("sum(neighbours) AS degree"),
        F.expr("sum(if(cluster_id IS NULL, neighbours, 0)) AS dangling"),
        *(F.sum(name).alias(name) for name in _COUNTS),
    )
    joined = per_unit.join(hashed(units, size), "unit_id", "full").withColumns(
        {"touches": F.expr("coalesce(touches, array())")}
        | {name: F.expr(f"coalesce({name}, 0)") for name in ("degree", "dangling", *_COUNTS)}
    )
    inside = "aggregate(touches, 0L, (total, t) -> total + if(t.cluster_id = cluster_id, t.neighbours, 0L))"
    return joined.withColumn("inside", F.expr(inside)).withColumns(
        {
            "c": F.expr("size(touches) - if(dangling > 0, 1, 0) + if(inside > 0, 0, 1)"),
            "interior": F.expr("inside = degree"),
        }
    )


def _neighbour_lists(edges: DataFrame) -> DataFrame:
    """Each id's distinct neighbours. Removing repeats within a list is far cheaper than a hash table of pairs."""
    ends = edges.selectExpr("if(dst IS NULL, NULL, src) AS src", "if(src IS NULL, NULL, dst) AS dst")
    # Spark interprets the arguments of collect_list row by row, so they are worked out before the shuffle.
    listed = (
        ends.selectExpr(
            "stack(2, src, nullif(dst, src), NULL, dst, NULL, nullif(src, dst)) AS (unit_id, outward, inward)"
        )
        .repartition("unit_id")
        .groupBy("unit_id")
        .agg(*(F.collect_list(name).alias(name) for name in ("outward", "inward")), F.count("*").alias("ends"))
    )
    distinct = listed.selectExpr(
        "unit_id",
        # Both ends of a self-loop, or of an edge with a blank, fall to the same id and are in neither list.
        "(ends - size(outward) - size(inward)) div 2 AS idle",
        "size(outward) AS rows",
        "size(array_distinct(outward)) AS outward",
        "array_union(outward, inward) AS neighbours",
    )
    return distinct.selectExpr(
        "unit_id",
        "neighbours",
        "if(unit_id IS NULL, idle, 0) AS blank",
        "if(unit_id IS NULL, 0, idle) AS loops",
        "rows - outward AS repeated",
        # Right only in total: over all ids, there are as many distinct inward neighbours as outward ones.
        "2 * outward - size(neighbours) AS both_ways",
    )


def _facts(built: DataFrame) -> dict[str, Any]:
    member = F.col("cluster_id").isNotNull()
    rows = (
        built.groupBy(member.alias("member"), F.when(member, F.col("degree")).alias("size"), "interior")
        .agg(
            F.count("*").alias("units"),
            *(F.sum(name).alias(name) for name in ("degree", "dangling", "inside", *_COUNTS)),
        )
        .collect()
    )

    def total(name: str, *, members_only: bool = False) -> int:
        return sum(row[name] for row in rows if row.member or not members_only)

    edges = (total("degree", members_only=True) - total("dangling", members_only=True)) // 2
    dangling = total("degree") // 2 - edges
    evidence = {
        "edges": edges,
        "unmatched": 0 if total("degree", members_only=True) else dangling,
        "repeated": total("repeated"),
        "reversed": total("both_ways") // 2,
        "self_loops": total("loops"),
        "null": total("blank"),
        "dangling": dangling,
    }
    enforce("edges", evidence)
    degrees = sorted([row["size"], row.interior, row.units] for row in rows if row.member)
    return {"edges": evidence, "degrees": degrees, "edges_inside": total("inside") // 2}
