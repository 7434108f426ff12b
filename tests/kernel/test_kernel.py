"""The kernel against loops over the units, however its rows are cut into batches."""

import gc
import sys
import weakref
from collections import Counter
from dataclasses import replace
from itertools import chain

import numpy as np
import pyarrow as pa
import pytest
from pytest import approx

from netab_spark.aggregate.spill import SpilledVector
from netab_spark.inference.terms import Largest, Products, Reach, Term, Ungrouped, column
from netab_spark.inference.unit import Y
from netab_spark.kernel import segment_batch
from netab_spark.kernel.aggregation_plan import AggregationPlan
from netab_spark.kernel.exposure import Arms
from netab_spark.kernel.job import Job
from netab_spark.shuffle import partial_aggregates, table_batches, task, whole_clusters
from netab_spark.shuffle.join import ProfileColumns, joined

CLUSTERS, GROUPS = 7, 3
LEVEL = np.array([0, 1, 1, 0, 2, 1, 0])
SHARE, PEERS = column("share1_1"), column("clean_in_cluster")
ROW = [Term.of(1), SHARE, PEERS, column("weight"), Y, Y * SHARE]
OWN, REACHED, TOP = Products(ROW, ROW), Reach([1, Y], ROW, by_share=True), Largest([Y])
BLOCKS = OWN, REACHED, TOP, Ungrouped(ROW, ROW)


def make_rows():
    """Cluster 3 has most of the units. Cluster None stands for neighbours outside the population."""
    rng, rows = np.random.default_rng(0), []
    for home in sorted(rng.choice([*range(CLUSTERS), *[3] * 9], 150).tolist()):
        ties = Counter(rng.choice([*range(CLUSTERS), *[home] * 12, None], rng.integers(4)).tolist())
        degree = sum(ties.values())
        profile = {"degree": degree, "c": len({home, *ties} - {None}), "interior": ties[home] == degree}
        weights = {"strength": degree or 1, "inside": ties[home] / (degree or 1)}
        touches = {"touched": [k if k is None else f"k{k}" for k in ties], "ties": list(ties.values())}
        more = {"a": rng.normal(), "b": rng.normal(), "part": int(rng.integers(-1, 2))}
        rows.append({"row_index": len(rows), "number": home, "home": home} | profile | weights | touches | more)
    return rows


def by_hand(rows, series, segment):
    def touched(row):
        return {int(k[1:]): n / row["strength"] for k, n in zip(row["touched"], row["ties"], strict=True) if k}

    def is_clean(row):
        return None not in row["touched"] and {LEVEL[k] for k in (row["number"], *touched(row))} in ({0}, {1})

    members = [row for row in rows if row["part"] == segment]
    own, reached, top = np.zeros((GROUPS, 3, 6, 6)), np.zeros((GROUPS, 3, 2, 6)), np.full((GROUPS, 3, 1, 1), -np.inf)
    for row in members:
        y, level, share = row[series], LEVEL[row["number"]], sum(n for k, n in touched(row).items() if LEVEL[k] == 1)
        peers = sum(is_clean(other) for other in members if other["number"] == row["number"])
        x = [1, share, peers, is_clean(row) * [0.5, 0.25, 1][level] ** -row["c"], y, y * share]
        own[row["number"] % GROUPS, level] += np.outer(x, x)
        top[row["number"] % GROUPS, level] = max(top[row["number"] % GROUPS, level].item(), y)
        for cluster, weight in touched(row).items():
            reached[cluster % GROUPS, level] += weight * np.outer([1, y], x)
    return own, reached, top, own.sum(axis=0, keepdims=True)


JOB = Job(
    plan=AggregationPlan(BLOCKS),
    arms=Arms(LEVEL, (0.5, 0.25), 3),
    groups=GROUPS,
    segmentations=[column("part")],
    segments=2,
    series=[{"y": column("a")}, {"y": column("b")}],
)


NAMES = ["number", "home", "degree", "c", "interior", "strength", "inside", "a", "b", "part"]
PROFILE = ProfileColumns(NAMES, cluster_ids=pa.array([f"k{k}" for k in range(CLUSTERS)]))


def blocks_of(rows, size):
    for start in range(0, len(rows), size):
        parts = PROFILE.encode(pa.Table.from_pylist(rows)[start : start + size])
        yield [table_batches.TableBatch(start, 0, *each) for each in enumerate(parts)]


def vector_of(job, rows, size):
    sent = pa.Table.from_batches(task.Task([job], [PROFILE]).sum(chain(*blocks_of(rows, size)))).sort_by("start")
    vector = job.nothing(SpilledVector if size < 10 else np.zeros)
    for partial in partial_aggregates.read_partials(partial_aggregates.merge_partials(sent.to_batches())):
        partial_aggregates.add_partial(vector, partial)
    return vector


@pytest.mark.parametrize(("size", "held", "has_scipy"), [(1000, 2**27, True), (16, 0, True), (7, 2**27, False)])
def test_sums_equal_a_loop_over_the_units(monkeypatch, size, held, has_scipy):
    monkeypatch.setattr(whole_clusters, "BATCH", size)
    monkeypatch.setattr(partial_aggregates, "HELD_BYTES", held)
    monkeypatch.setattr(partial_aggregates, "STRIPE", 50 if size < 100 else 10_000)
    if not has_scipy:
        monkeypatch.setitem(sys.modules, "scipy", None)
    rows = make_rows()
    vector = vector_of(JOB, rows, size)
    for series, segment in np.ndindex(2, 2):
        source = JOB.source(vector, series, segment)
        for block, expected in zip(BLOCKS, by_hand(rows, "ab"[series], segment), strict=True):
            assert source(block) == approx(expected)


def test_clusters_that_are_summed_as_they_come_give_the_same_sums(monkeypatch):
    monkeypatch.setattr(segment_batch, "LONG_RUN", 0)
    monkeypatch.setattr(segment_batch, "SMALL_CELL", 0)
    rows = [row | {"part": 1} for row in make_rows()]
    source = JOB.source(vector_of(JOB, rows, 1000), series=1, segment=1)
    for block, expected in zip(BLOCKS, by_hand(rows, "b", 1), strict=True):
        assert source(block) == approx(expected)


@pytest.mark.parametrize(("width", "bundle"), [(2, 10), (200, 2), (600, 1)])
def test_a_wide_estimator_has_fewer_series_summed_at_once_and_the_same_sums(width, bundle):
    wide = Products([Y + n for n in range(width)], [1])
    job = replace(JOB, plan=AggregationPlan([wide, OWN]), series=[{"y": column(name)} for name in "aab"])
    rows = make_rows()
    vector = vector_of(job, rows, 1000)
    assert job.bundle_size == bundle
    for series, name in enumerate("aab"):
        assert job.source(vector, series)(OWN) == approx(by_hand(rows, name, 0)[0])


def test_a_finished_batch_is_freed_without_the_garbage_collector():
    units = whole_clusters.lone_units({"a": np.ones(3), "b": np.ones(3), "part": np.zeros(3)})
    watched = weakref.ref(units)
    gc.disable()
    try:
        assert list(JOB.pieces(units))
        del units
        assert watched() is None
    finally:
        gc.enable()


def test_the_steady_sums_do_not_depend_on_the_outcomes_and_can_be_left_out():
    rows = make_rows()
    whole = vector_of(JOB, rows, 1000)
    tomorrow = vector_of(JOB, [row | {"a": 5.0} for row in rows], 1000)
    daily = vector_of(replace(JOB, only_daily=True), rows, 1000)
    assert whole[JOB.steady].any() and not daily[JOB.steady].any()
    daily[JOB.steady] = tomorrow[JOB.steady]
    assert daily == approx(whole)


def test_a_large_cluster_is_never_held_in_memory_whole(monkeypatch):
    monkeypatch.setattr(whole_clusters, "BATCH", 10)
    sizes = []
    for run in whole_clusters.whole_clusters(joined([PROFILE], block) for block in blocks_of(make_rows(), 10)):
        sizes += [len(table) for table in (run if isinstance(run, whole_clusters.Spooled) else [run])]
    assert sum(sizes) == 150 and max(sizes) < 20


def test_units_that_touch_many_clusters_come_in_smaller_batches(monkeypatch):
    monkeypatch.setattr(whole_clusters, "BATCH", 30)
    rows = [row | {"number": row["row_index"], "c": 160} for row in make_rows()]
    runs = whole_clusters.whole_clusters(joined([PROFILE], block) for block in blocks_of(rows, 5))
    assert max(map(len, runs)) == 5


def test_the_parts_of_a_job_add_up_to_it(monkeypatch):
    monkeypatch.setattr(whole_clusters, "BATCH", 16)
    rows, parts = make_rows(), JOB.in_parts(JOB.summed_bytes - 1)
    assert [part.summed_bytes for part in parts] == [JOB.summed_bytes // 2] * 2
    for segment, part in enumerate(parts):
        vector = vector_of(part, rows, 16)
        assert JOB.source(vector, 0, segment)(OWN) == approx(by_hand(rows, "a", segment)[0])
        assert not JOB.source(vector, 0, 1 - segment)(OWN).any()
