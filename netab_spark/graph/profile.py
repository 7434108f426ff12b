"""The unit profile: degree, the clusters that a unit touches, `c` and the interior flag.

It depends only on edges and clusters, so one stored copy serves every experiment and day.
"""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.cache.entries import AsArray, AsTable, Described
from netab_spark.cache.keys import cache_key, cached, fingerprint_of
from netab_spark.cache.store import Store, Stored
from netab_spark.errors import InputError, SetupError
from netab_spark.fingerprint import digest
from netab_spark.graph.edges import PLAIN, Ties
from netab_spark.graph.memory import Array, quartiles
from netab_spark.graph.neighbours import Neighbours
from netab_spark.graph.population import checked_members
from netab_spark.graph.touches import COUNTS, tied_profile, unit_profile
from netab_spark.io.frames import join_ids
from netab_spark.io.join_hints import can_broadcast, for_join, hashed
from netab_spark.io.reading.table import Table
from netab_spark.io.sources.base import Source
from netab_spark.io.sources.find import Tables
from netab_spark.spark.overlap import overlapped
from netab_spark.spark.settings import ZONE
from netab_spark.validation.contracts import enforce

log = logging.getLogger(__name__)

COLUMNS = ("unit_id", "cluster_id", "degree", "touches", "c", "interior", "inside")
WEIGHTS = ("strength", "strength_inside", "weight")
_CHECKSUM = f"sum(pmod(xxhash64(unit_id, cluster_id), {2**31}))"
READING = 2
"""How cells were read for a profile. One from before null words and `12.0` were understood does not say."""


@dataclass(frozen=True)
class Profile:
    stored: Stored
    inputs: dict[str, str | None]
    """The fingerprints of edges and clusters."""
    neighbours: Neighbours

    @property
    def slot(self) -> str:
        return self.stored.slot

    @property
    def checksum(self) -> int | None:
        """Of its units and their clusters. One from release 0.1 has none."""
        return self.stored.facts.get("checksum")

    @property
    def cache_key(self) -> str | None:
        """The checksums tell two with one fingerprint apart, as after `--fresh` on tables that changed unseen."""
        fingerprint, of_ties = self.stored.fingerprint, self.stored.facts.get("ties_checksum")
        return digest(fingerprint, self.checksum, of_ties) if fingerprint and self.checksum else fingerprint

    @property
    def ties(self) -> Ties:
        return self.neighbours.ties

    @cached_property
    def frame(self) -> DataFrame:
        """`touches` lists (cluster_id, neighbours), with a null cluster for neighbours that have none;
        `inside` counts the neighbours in the unit's own cluster."""
        return self.stored.frame.where(F.col("cluster_id").isNotNull()).select(*COLUMNS)

    @property
    def weighted(self) -> DataFrame:
        """`frame` by weight. `strength` is that of a unit's ties, or 1 with none, and `inside` the share of it in its
        own cluster. `touched` lists its neighbours' clusters, and `ties` their weights."""
        total, inside, each = ("degree", "inside", "neighbours") if self.ties == PLAIN else WEIGHTS
        strength = f"if(degree > 0, double({total}), 1D)"
        return self.stored.frame.where("cluster_id IS NOT NULL").selectExpr(
            *("unit_id", "cluster_id", "degree", "c", "interior"),
            f"{strength} AS strength",
            f"{inside} / {strength} AS inside",
            "touches.cluster_id AS touched",
            f"touches.{each} AS ties",
        )

    @property
    def share_within(self) -> float | None:
        """Of the ties between units of the population, by weight."""
        facts = self.stored.facts
        within, between = facts.get("weights") or (facts["edges_inside"], facts["edges"]["edges"])
        return within / between if between else None

    @property
    def has_dangling(self) -> bool:
        return bool(self.stored.facts["edges"]["dangling"])

    @property
    def units(self) -> int:
        return int(self.stored.facts["clusters"]["units"])

    @property
    def id_bytes(self) -> int:
        return int(self.stored.facts["clusters"]["id_bytes"])

    def beside_neighbours(self, values: DataFrame) -> DataFrame:
        """A row for each `unit_id` and `neighbour` of it in the population, with the `weight` of the tie and the
        neighbour's `values`."""
        pairs = self.neighbours.pairs(by_unit=can_broadcast(self.units, self.id_bytes, len(values.columns)))
        return join_ids(pairs, for_join(values, self.units, self.id_bytes), "neighbour", "inner")

    def with_means(self, units: DataFrame, means: Mapping[str, str]) -> DataFrame:
        """`units`, which has `strength`, with the neighbours' mean of each piece of SQL. Any other id counts as 0."""
        values = units.selectExpr("unit_id AS neighbour", *(f"{sql} AS {name}" for name, sql in means.items()))
        totals = (
            self.beside_neighbours(values)
            .groupBy("unit_id")
            .agg(*(F.expr(f"sum(weight * {name}) AS {name}") for name in means))
        )
        joined = join_ids(units, hashed(totals, self.units), "unit_id", "left")
        return joined.withColumns({name: F.expr(f"coalesce({name} / strength, 0D)") for name in means})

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


def get_profile(tables: Tables, store: Store, ties: Ties = PLAIN) -> Profile:
    """The stored profile if its edges and clusters are unchanged; else a new one."""
    sources = {name: tables[name] for name in ("edges", "clusters")}
    inputs = {name: fingerprint_of(source, store) for name, source in sources.items()}
    options: list[str | None] = [] if ties == PLAIN else [ties.weight, ties.influence]
    if any(source.spec.where for source in sources.values()):
        options.append(str(tables.spark.conf.get(ZONE)))
    slot = "profiles/" + digest(*(tables[name].spec.identity for name in inputs), *options)
    entry = AsTable(store, slot, cache_key(store, sources, *options, version=None))
    stored = entry.read()
    if stored:
        _require_all_units(stored.facts, store)
    if stored and _reads_the_same(stored, sources, store):
        return Profile(stored, inputs, Neighbours(tables["edges"], ties, store, stored.frame))
    log.info("building the unit profile")
    members, evidence = checked_members(tables["clusters"])
    neighbours, size = Neighbours(tables["edges"], ties, store, members), evidence["units"]
    edges, units = neighbours.read
    small = not tables.by_unit and can_broadcast(size, evidence["id_bytes"])
    if ties == PLAIN:
        frame = unit_profile(neighbours.cached, units, size=size, broadcast=small)
    else:
        frame = tied_profile(edges, neighbours.cached, units, size=size, broadcast=small)

    def describe(built: DataFrame) -> dict[str, Any]:
        counted, of_ties = overlapped(tables.spark, partial(_facts, built, ties), neighbours.checksum)
        facts = {"reading": READING, "clusters": evidence, "ties_checksum": of_ties, **counted}
        if (found := _units_in(facts)) != size:
            raise InputError(
                f"clusters: the table had {size:,} units, but the profile that was made from it has {found:,}. "
                "If the table has just changed, run again; if not, check that every executor reaches the store"
            )
        return facts

    return Profile(entry.write(Described(frame, describe)), inputs, neighbours)


def _units_in(facts: Mapping[str, Any]) -> int:
    """As counted in the profile's own rows, after they were written."""
    return sum(units for _, _, units in facts["degrees"])


def _require_all_units(facts: Mapping[str, Any], store: Store) -> None:
    """Building the profile again would not do, since what was made from it keeps its fingerprints."""
    found, expected = _units_in(facts), facts["clusters"]["units"]
    if found != expected:
        raise SetupError(
            f"store: the stored profile has {found:,} of {expected:,} units, as when executors do not share the "
            f"store's folder. Its other tables may lack rows too. Delete {store.folder or 'the tables netab_store_*'}, "
            "and score the published days again"
        )


def _reads_the_same(stored: Stored, sources: Mapping[str, Source], store: Store) -> bool:
    """Whether the tables, as they are read today, would give this profile. An older one is checked once."""
    if stored.facts.get("reading") == READING:
        return True
    return bool(cached(store, f"{stored.slot}/verified", AsArray, _verify, stored, sources, version=1))


def _verify(_: Store, stored: Stored, sources: Mapping[str, Source]) -> Array:
    plain, counted = Table("clusters", sources["clusters"].spec, stored.frame).unmapped, stored.facts["edges"]
    same_ids = [plain.id(name).eqNullSafe(F.col(name)) for name in ("unit_id", "cluster_id")]
    rows = sum(counted[name] for name in ("edges", "dangling", "repeated", "reversed", "self_loops"))
    return np.array(
        stored.frame.where(~(same_ids[0] & same_ids[1])).isEmpty()
        and PLAIN.read(sources["edges"])[0].where("src IS NOT NULL AND dst IS NOT NULL").count() == rows
        and checked_members(sources["clusters"])[1]["units"] == stored.facts["clusters"]["units"]
    )


def _facts(built: DataFrame, ties: Ties) -> dict[str, Any]:
    member = F.col("cluster_id").isNotNull()
    summed = {"degree", "dangling", "inside", "strength_inside", "strength_between", *COUNTS} & set(built.columns)
    rows = (
        built.groupBy(member.alias("member"), F.when(member, F.col("degree")).alias("size"), "interior")
        .agg(
            F.count("*").alias("units"),
            F.expr(f"{_CHECKSUM} AS checksum"),
            *(F.sum(name).alias(name) for name in sorted(summed)),
        )
        .collect()
    )

    def total(name: str, *, members_only: bool = False) -> int:
        return sum(row[name] for row in rows if row.member or not members_only)

    edges = (total("degree", members_only=True) - total("dangling", members_only=True)) // ties.ends
    dangling = total("degree") // ties.ends - edges
    evidence = {
        "edges": edges,
        "unmatched": 0 if total("degree", members_only=True) else dangling,
        "self_loops": total("loops"),
        "null": total("blank"),
        "dangling": dangling,
    }
    degrees = sorted([row["size"], row.interior, row.units] for row in rows if row.member)
    facts = {
        "edges": evidence,
        "degrees": degrees,
        "edges_inside": total("inside") // ties.ends,
        "checksum": total("checksum"),
    }
    if ties == PLAIN:
        evidence |= {"repeated": total("repeated"), "reversed": total("both_ways") // 2}
    else:
        facts["weights"] = [total(name, members_only=True) for name in ("strength_inside", "strength_between")]
    enforce("edges", evidence)
    return facts
