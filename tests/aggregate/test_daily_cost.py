"""What the daily run reads and launches. Its speed is measured in benchmarks/."""

import json
import uuid

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pytest import approx

from netab_spark.cache.backends import FolderBackend
from netab_spark.io.frames import analyzed_plan
from netab_spark.io.join_hints import hashed, task_bytes
from netab_spark.outcomes.kinds import KINDS
from netab_spark.outcomes.states import States, extended
from tests.support.lab import DAY, DIM, Y, one, write_csv
from tests.support.needs import slow
from tests.support.worlds import put_in_lab, ring_of_villages


def count_jobs(spark, action):
    group = uuid.uuid4().hex
    spark.sparkContext.setJobGroup(group, "counted")
    try:
        assert action().rows
    finally:
        spark.sparkContext.setLocalProperty("spark.jobGroup.id", None)
    spark.sparkContext._jsc.sc().listenerBus().waitUntilEmpty()
    return len(spark.sparkContext.statusTracker().getJobIdsForGroup(group))


@pytest.mark.slow
def test_more_metrics_and_estimators_add_no_spark_jobs(lab, spark, setting):
    setting("spark.sql.adaptive.enabled", True)
    names = [f"m{index}" for index in range(50)]
    lab.table("outcomes", [(u, DAY, *[y] * 50) for u, y in Y.items()], ",".join(["unit_id", "date", *names]))
    lab.table("predictions", [(u, name, arm, 1) for u in Y for name in names for arm in lab.config["arms"]])

    def daily_jobs(metrics, estimators):
        lab.estimators(estimators).config["metrics"] = {name: {"column": name} for name in names[:metrics]}
        lab.score()
        return count_jobs(spark, lab.score)

    assert daily_jobs(1, "amii_reg") == daily_jobs(50, "dim ht hajek cae mii amii_reg") > 0
    assert daily_jobs(1, "amii amii_reg") == daily_jobs(50, "dim ht hajek cae mii gnn amii amii_reg")


@pytest.mark.parametrize(("columns", "partitions", "in_memory"), [(20, 1, True), (140, 1, False), (140, 16, True)])
def test_wide_units_get_a_join_that_can_spill(spark, setting, columns, partitions, in_memory):
    setting("spark.sql.shuffle.partitions", partitions)
    units = spark.range(1).selectExpr(*(f"id AS c{index}" for index in range(columns)))
    joined = hashed(units, 1_000_000)
    assert ("shuffle_hash" in joined._jdf.queryExecution().analyzed().toString()) == in_memory


@pytest.mark.parametrize(
    ("settings", "mebibytes"),
    [
        ({"master": "local[2]", "driver.memory": "3g", "executor.memory": "64g"}, (3072 - 300) * 0.6 / 2),
        ({"master": "local[*, 2]", "cpus": "32", "driver.memory": "3072M"}, (3072 - 300) * 0.6 / 32),
        ({"master": "local"}, (1024 - 300) * 0.6),
        ({"master": "yarn", "driver.memory": "64g"}, (1024 - 300) * 0.6),
        ({"master": "k8s://a", "executor.memory": "8gb", "executor.cores": "4", "memory.fraction": "0.5"}, 986.5),
        ({"master": "spark://a:7077", "executor.memory": "2048", "executor.cores": "2"}, (2048 - 300) * 0.6 / 2),
        ({"master": "spark://a:7077", "executor.memory": "8g"}, 0),
        ({"master": "local[*]", "driver.memory": "3g"}, 0),
        ({}, 0),
    ],
)
def test_a_join_counts_only_on_the_memory_that_the_settings_show(settings, mebibytes):
    assert task_bytes(settings) / 2**20 == approx(mebibytes)


@pytest.mark.slow
def test_stored_baselines_and_their_sums_follow_restated_days(lab):
    graph, rng = ring_of_villages(20, 10), np.random.default_rng(0)
    put_in_lab(lab, graph, np.arange(20) % 2).estimators("amii_reg")
    lab.config["tables"]["outcomes"] = "days"
    lab.config["network"]["pre_days"] = 1
    lab.config["metrics"]["capped"] = {"column": "y", "cap": {"percentile": 90}}
    stored = lab.folder / "store" / "experiments"
    lab.config["store"] = str(stored.parent)

    def write(date):
        write_csv(lab.folder / f"days/date={date}/part.csv", "unit_id,y", enumerate(rng.poisson(graph.degree**2)))

    def stamps():
        written_daily = ("totals-audit.json", f"totals-days-{DAY}.json")
        return {path.name: path.stat().st_mtime_ns for path in stored.glob("*/*.*") if path.name not in written_daily}

    for date in ("2026-02-28", DAY, "2026-03-02"):
        write(date)
    lab.score()
    before = stamps()
    assert lab.score("2026-03-02").rows
    assert stamps() == before and {"baselines.json", "steady.npz"} <= before.keys()

    write("2026-02-28")
    rows = lab.score("2026-03-02").rows
    afresh = lab.run("reanalyze", "--date", "2026-03-02", "--set", f"store={lab.folder / 'empty'}").rows
    for name in ("effect", "std_error"):
        assert [row[name] for row in rows] == approx([row[name] for row in afresh])


@pytest.mark.slow
def test_the_daily_run_opens_no_graph_table(own_lab, monkeypatch):
    from netab_spark.io.sources.base import Source

    own_lab.config["network"]["hops"] = 2
    own_lab.estimators("amii_reg").score()
    opened, original = [], Source.open
    monkeypatch.setattr(Source, "open", lambda self, *extra: opened.append(self.name) or original(self, *extra))
    assert own_lab.score().rows
    assert opened == ["outcomes"]


@pytest.mark.parametrize("layout", ["parquet", *slow("csv")])
def test_running_totals_resume_and_notice_a_restated_day(lab, layout):
    lab.config["tables"]["outcomes"] = "days"
    lab.config["metrics"]["any"] = {"column": "y", "type": "conversion"}

    def write(day, scale):
        folder = lab.folder / "days" / (f"date=2026-03-0{day}" if layout == "parquet" else f"date=2026030{day}")
        folder.mkdir(parents=True, exist_ok=True)
        values = [float(y * scale) for y in Y.values()]
        if layout == "parquet":
            stored = pa.array(values).cast(pa.int64() if day == 1 else pa.float64())
            pq.write_table(pa.table({"unit_id": list(Y), "y": stored}), folder / "part.parquet")
        else:
            write_csv(folder / "part.csv", "unit_id,y", zip(Y, values, strict=True))

    def score(day):
        date = f"2026-03-0{day}"
        rows = lab.score(date).rows
        assert one(rows, estimator="dim", metric="any")["effect"] == approx(1 / 6)
        resumed = json.loads(lab.run("results", "--runs", "--date", date).rows[0]["context"])["resumed_from"]
        return one(rows, estimator="dim", metric="y")["effect"] / DIM, resumed

    write(1, 1)
    assert score(1) == (approx(1), None)
    write(2, 10)
    write(3, 100)
    assert score(3) == (approx(111), "2026-03-01")
    assert lab.health("outcomes.matched_rows", date="2026-03-03")["value"] == 36
    assert score(2) == (approx(11), "2026-03-01")
    write(1, 2)
    write(4, 1000)
    assert score(4) == (approx(1112), None)
    lab.config["metrics"]["y"] = {"expression": "2 * y"}
    assert score(4) == (approx(2224), None)
    assert "2026-03-05" in lab.score("2026-03-05").refusal


@pytest.mark.slow
@pytest.mark.parametrize(("rows_a_unit", "is_shuffled_first"), [(1, True), (3, False)])
def test_only_a_day_with_few_rows_a_unit_is_shuffled_before_it_is_merged(
    lab, monkeypatch, rows_a_unit, is_shuffled_first
):
    monkeypatch.setattr("netab_spark.outcomes.states.FEW_ROWS", 0)
    lab.config["tables"]["outcomes"] = "days"
    write_csv(lab.folder / f"days/date={DAY}/part.csv", "unit_id,y", Y.items())
    write_csv(lab.folder / "days/date=2026-03-02/part.csv", "unit_id,y", [*Y.items()] * rows_a_unit)
    assert lab.effect() == approx(DIM)
    plans, put_table = [], FolderBackend.put_table

    def watched(self, slot, name, frame):
        plans.extend([analyzed_plan(frame)] if "totals" in slot else [])
        put_table(self, slot, name, frame)

    monkeypatch.setattr(FolderBackend, "put_table", watched)
    assert lab.effect(date="2026-03-02") == approx((1 + rows_a_unit) * DIM)
    assert ["RepartitionByExpression" in plan for plan in plans] == [is_shuffled_first]


@pytest.mark.parametrize(("kind", "zero"), [("long", 0), ("string", "0")])
def test_rows_with_no_id_stay_one_unit_apart_from_the_id_0(spark, kind, zero):
    states = States()
    (total,), (_, seen) = (states.of(KINDS[name], "y", range(2)) for name in ("sum", "distinct"))
    stored = {name: name.replace("_2", "_1") for name in (total, seen)}
    columns = f"unit_id {kind}, {stored[total]} double, {stored[seen]} array<double>"
    earlier = spark.createDataFrame([(None, 1.0, [1.0]), (zero, 2.0, [2.0])], columns)
    rows = spark.createDataFrame([(None, 1, 1.0), (None, 1, 4.0), (7, 1, 8.0)], "unit_id long, day int, y double")
    found = extended(states.extensions(earlier.columns), earlier, rows, 3).selectExpr("int(unit_id)", total, seen)
    assert sorted(map(tuple, found.collect()), key=lambda row: row[1]) == [(0, 2, [2]), (None, 6, [1, 4]), (7, 8, [8])]
