"""A few kilobytes that show whether two large tables have the same content, and in how many keys they differ.

Each key falls in one bucket, which holds the XOR of its rows' hashes. A bucket differs if any of its keys does.
Each tier of buckets takes an eighth of the keys of the one before, so some tier is neither empty nor full.
"""

from __future__ import annotations

import base64
import datetime as dt
import math
import zlib
from collections.abc import Sequence
from functools import reduce

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netab_spark.cache.entries import AsArray
from netab_spark.cache.keys import cached
from netab_spark.cache.store import Store
from netab_spark.graph.edges import PLAIN
from netab_spark.graph.profile import Profile
from netab_spark.inference.terms import Array
from netab_spark.io.frames import to_arrow
from netab_spark.units.assignments import ClusterArms

BUCKETS, TIERS = 1024, 10
EXACT_UP_TO = 1000
"""Up to this many keys, each is kept apart, and the count is exact."""
Sketch = dict[int, int]


def sketch_arms(arms: ClusterArms, names: Sequence[str], store: Store, slot: str) -> str:
    return to_text(cached(store, f"{slot}/sketch", AsArray, _of_arms, arms, names, version=1)[:, 1:])


def sketch_settled(arms: ClusterArms, names: Sequence[str], day: dt.date, units: int) -> dict[str, str]:
    """Of a log: the arms and the ids of those, about so many `units`, whose arm was settled by this day."""
    settled, unit = arms.settled(day), F.col("cluster_id")
    parts = (hashes(settled, [unit], [value]) for value in (_arm_name(names), unit))
    rows = _collect(*(summarize_hashes(each, units) for each in parts))
    return {name: to_text(rows[rows[:, 0] == part, 1:]) for part, name in enumerate(("assignments", "clusters"))}


def _arm_name(names: Sequence[str]) -> Column:
    return F.array(*map(F.lit, [*names, ""]))[F.col("level")]


def sketch_graph(profile: Profile, store: Store) -> dict[str, str]:
    rows = cached(store, f"{profile.slot}/sketch", AsArray, _of_graph, profile, version=1)
    return {name: to_text(rows[rows[:, 0] == part, 1:]) for part, name in enumerate(("clusters", "edges"))}


def _of_arms(_: Store, arms: ClusterArms, names: Sequence[str]) -> Array:
    return _collect(summarize_hashes(hashes(arms.frame, [F.col("cluster_id")], [_arm_name(names)]), arms.clusters))


def _of_graph(_: Store, profile: Profile) -> Array:
    clusters = hashes(profile.frame, [F.col("unit_id")], [F.col("cluster_id")])
    return _collect(summarize_hashes(clusters, profile.units), _of_edges(profile))


def _of_edges(profile: Profile) -> DataFrame:
    """An edge that runs both ways is taken from the end whose id comes first as text."""
    ends, facts = [F.col(end).cast("string") for end in ("unit_id", "neighbour")], profile.stored.facts["edges"]
    ties = profile.neighbours.pairs().where((ends[0] < ends[1]) | F.lit(profile.ties.ends == 1))
    if profile.ties == PLAIN:
        hashed = hashes(ties, ends, []).withColumn("row", F.xxhash64("key"))
    else:
        # As a float, a sum of weights does not show the order in which it was added up.
        hashed = hashes(ties, ends, [F.col("weight").cast("float")])
    return summarize_hashes(hashed, facts["edges"] + facts["dangling"])


def _collect(*frames: DataFrame) -> Array:
    numbered = [frame.withColumn("part", F.lit(number)) for number, frame in enumerate(frames)]
    table = to_arrow(reduce(lambda left, right: left.unionByName(right), numbered))
    return np.column_stack([np.asarray(table[name]) for name in ("part", "bucket", "content")]).astype(np.int64)


def hashes(rows: DataFrame, key: list[Column], value: list[Column]) -> DataFrame:
    """`key` and `row` hashes. Ids are hashed as text, so that their stored type does not matter."""
    key, value = ([column.cast("string") for column in columns] for columns in (key, value))
    return rows.select(F.xxhash64(*key).alias("key"), F.xxhash64(*key, *value).alias("row"))


def summarize_hashes(hashed: DataFrame, keys: int) -> DataFrame:
    """`bucket` and `content`. `hashed` has one row for each of its `keys`."""
    tier = f"least(int(-log(8, (shiftrightunsigned(key, 12) + 1) / {2.0**52}D)), {TIERS - 1})"
    bucket = f"{tier} * {BUCKETS} + pmod(key, {BUCKETS})"
    # A small table also keeps 30 more bits of each key, above the bucket's number.
    apart = f" + {BUCKETS * TIERS} * (1 + pmod(shiftright(key, 10), {2**30}))" if keys <= EXACT_UP_TO else ""
    return hashed.groupBy(F.expr(bucket + apart).alias("bucket")).agg(
        F.expr("pmod(bit_xor(row), 4294967296) AS content")
    )


def difference(old: Sketch, new: Sketch) -> tuple[int, bool]:
    """The number of keys that were added, removed or changed, and whether that is exact."""
    buckets = list(differing(old, new))
    if _is_exact(old, new):
        return len(buckets), True
    by_tier = np.bincount(np.array(buckets, dtype=int) // BUCKETS, minlength=TIERS)
    first = next((tier for tier in range(TIERS) if by_tier[tier] < 0.9 * BUCKETS), TIERS - 1)
    keys = sum(-BUCKETS * math.log1p(-min(count, BUCKETS - 1) / BUCKETS) for count in by_tier[first:])
    return round(keys * 8**first), False


def differing(old: Sketch, new: Sketch) -> set[int]:
    """The buckets."""
    if not _is_exact(old, new):
        old, new = _folded(old), _folded(new)
    return {bucket for bucket in old.keys() | new.keys() if old.get(bucket, 0) != new.get(bucket, 0)}


def _is_exact(old: Sketch, new: Sketch) -> bool:
    return all(bucket >= BUCKETS * TIERS for bucket in (*old, *new))


def _folded(sketch: Sketch) -> Sketch:
    folded: Sketch = {}
    for bucket, content in sketch.items():
        folded[bucket % (BUCKETS * TIERS)] = folded.get(bucket % (BUCKETS * TIERS), 0) ^ content
    return folded


def to_text(pairs: Array) -> str:
    """From rows of (bucket, content)."""
    return base64.b64encode(zlib.compress(pairs[np.argsort(pairs[:, 0])].astype("<i8").tobytes())).decode()


def from_text(text: str) -> Sketch:
    return dict(np.frombuffer(zlib.decompress(base64.b64decode(text)), dtype="<i8").reshape(-1, 2).tolist())
