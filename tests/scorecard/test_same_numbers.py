"""`analyze` against `score`, on the same totals. `score` is given frames in memory too."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyspark.sql import functions as F
from pytest import approx

import netab_spark
from netab_spark.io.frames import sampled
from netab_spark.io.in_memory import sampled_places, spark_hashes
from tests.support.lab import DAY, closely
from tests.support.worlds import HALVES, ring_of_villages

GRAPH = ring_of_villages(45, 12)
COLUMNS = ("posts", "tries", "wins", "spend")
METRICS = {
    "posts": {"column": "posts", "cap": {"percentile": 95}},
    "rate": {"numerator": "wins", "denominator": "tries", "guardrail": {"margin": 0.05}},
    "paid": {"column": "spend", "type": "conversion"},
    "often": {"column": "posts", "at_least": 2},
}


def world(arms, by_unit):
    """With ids that are in no cluster, repeated edges, and blanks."""
    rng, size = np.random.default_rng(0), GRAPH.size
    drawn = rng.choice([*arms, None], size, p=[*arms.values(), max(1 - sum(arms.values()), 0)])
    units = pd.DataFrame({"unit_id": range(size), "cluster_id": GRAPH.cluster})
    units["arm"] = drawn if by_unit else drawn[GRAPH.cluster]
    for prefix in ("", "pre_"):
        tries = rng.poisson(30, size)
        values = rng.poisson(GRAPH.degree), tries, rng.binomial(tries, 0.97), rng.lognormal(size=size).round(2)
        units = units.assign(**{prefix + name: each * 1.0 for name, each in zip(COLUMNS, values, strict=True)})
        units[f"{prefix}spend"] = units[f"{prefix}spend"].where(rng.random(size) < 0.8)
    units["age"] = np.where(rng.random(size) < 0.1, np.nan, rng.integers(18, 70, size))
    units["os"] = rng.choice(["ios", "web", None], size, p=[0.5, 0.3, 0.2])
    units["town"] = np.minimum(units.unit_id % 180, 149)
    src, dst = GRAPH.adjacency.nonzero()
    pairs = [*zip(src[::2], dst[::2], strict=True), (3, 9000), (9001, 4), (5, 5), (src[0], dst[0])]
    edges = pd.DataFrame(pairs, columns=["src", "dst"])
    return units, edges.assign(w=rng.integers(3, size=len(edges)))


def as_tables(units, edges, by_unit):
    def day(prefix, date):
        return units[["unit_id"]].assign(date=date, **{name: units[prefix + name] for name in COLUMNS})

    tables = {
        "edges": edges,
        "assignments": units[["unit_id", "arm"]].dropna(),
        "outcomes": pd.concat([day("", DAY), day("pre_", "2026-02-28")], ignore_index=True),
        "covariates": units[["unit_id", "age", "os", "town"]],
    }
    return tables | ({"units": units[["unit_id"]]} if by_unit else {"clusters": units[["unit_id", "cluster_id"]]})


CASES = {
    "every kind of metric, a segment and a holdout": {
        "arms": {"control": 0.4, "treatment": 0.4},
        "metrics": METRICS | {"median": {"column": "spend", "quantile": 0.6, "of": "units"}},
        "segments": ["os"],
        "network": {"estimators": ["dim", "hajek", "cae", "amii_reg"], "covariates": ["age", "os"]},
    },
    "by unit, with weights and two hops": {
        "randomized_by": "unit",
        "arms": {"control": 0.3, "a": 0.3, "b": 0.3},
        "metrics": {"rate": METRICS["rate"]},
        "network": {"covariates": [], "hops": 2, "edge_weight": "w", "influence": "src_on_dst"},
    },
    "over a hundred segments": {
        "arms": HALVES,
        "metrics": {"posts": {"column": "posts"}},
        "segments": ["town"],
        "network": {"estimators": ["dim"], "covariates": []},
    },
    "predictions": {
        "arms": HALVES,
        "metrics": {"posts": {"column": "posts"}},
        "network": {"estimators": ["gnn", "amii", "amii_cal"], "covariates": ["age"]},
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_every_number_is_that_of_score(spark, case):
    config = {"experiment": "same", "start_date": DAY, "end_date": DAY, "control": "control", **CASES[case]}
    config |= {"decision": {"sequential": False}, "network": config["network"] | {"pre_days": 1}}
    by_unit = "randomized_by" in config
    units, edges = world(config["arms"], by_unit)
    tables = as_tables(units, edges, by_unit)
    if case == "predictions":
        units = units.assign(f_posts_control=units.pre_posts, f_posts_treatment=units.pre_posts * 1.1)
        config["tables"] = {"predictions": {"path": "unused", "wide": "f_{metric}_{arm}"}}
        tables["predictions"] = units[["unit_id", "f_posts_control", "f_posts_treatment"]]

    here = netab_spark.analyze(config, units=units.sample(frac=1, random_state=0), edges=edges)
    there = netab_spark.score(config, DAY, tables=tables, spark=spark)

    def rows(frame):
        return pa.table(frame).to_pylist()

    # `analyze` does not know the days, so it has no lift on the last one.
    no_day = {name: None for name in there.scorecard.columns if name.startswith("day_")}
    assert rows(here.scorecard) == closely([row.asDict() | no_day for row in there.scorecard.collect()], rel=1e-8)
    assert here.scorecard.query("segment == 'all'").ci_lower.notna().mean() > 0.4
    assert rows(here.decisions) == [row.asDict() for row in there.decisions.collect()]
    theirs = {(row.check, row.metric): (row.status, row.value) for row in there.health.collect()}
    ours = {(row["check"], row["metric"]): (row["status"], row["value"]) for row in rows(here.health)}
    del ours["outcomes.blank_cells", None]
    assert ours == {key: approx(theirs[key]) for key in ours} and ("srm", None) in ours


def test_a_large_population_is_sampled_and_numbered_by_sparks_hash(spark):
    ids = pa.array([*map(str, range(300)), "é", "a long id " * 9])
    frame = spark.createDataFrame([(each,) for each in ids.to_pylist()], "unit_id string")
    assert spark_hashes(ids).tolist() == [row[0] for row in frame.select(F.xxhash64("unit_id")).collect()]
    kept = [row[0] for row in sampled(frame, 0.3).collect()]
    assert ids.take(sampled_places(ids, 0.3)).to_pylist() == kept and 60 < len(kept) < 120
