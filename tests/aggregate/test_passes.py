"""A pass gives the same numbers however Spark and the kernel cut it up."""

import numpy as np
import pytest
from pytest import approx

from netab_spark.shuffle import shipping
from tests.support.lab import closely
from tests.support.worlds import put_in_lab, ring_of_villages

CUT_SMALL = {
    "units.row_order.FEWEST_IN_PARTITION": 1,
    "shuffle.table_batches.BATCH": 8,
    "shuffle.whole_clusters.BATCH": 8,
    "aggregate.passes.BATCH": 8,
    "aggregate.routing.BATCH": 8,
    "aggregate.passes.HELD_BYTES": 200_000,
    "aggregate.passes.FEW_NUMBERS": 0,
    "aggregate.routing.MOST_UNITS": 70,
    "aggregate.passes.COLLECTED_BYTES": 500_000,
    "aggregate.spill.MOST_BYTES_IN_MEMORY": 0,
    "units.row_order.TOUCHES_IN_ROW": 2,
    "aggregate.indexed.UNMATCHED_IN_PARTITION": 50,
    "io.join_hints.BROADCAST_BYTES": 0,
}


@pytest.mark.slow
def test_many_partitions_blocks_tasks_and_turns_change_nothing(lab, monkeypatch):
    graph, rng = ring_of_villages(20, 10), np.random.default_rng(0)
    put_in_lab(lab, graph, np.arange(20) % 2, rng.poisson(5, graph.size + 30)).estimators("cae amii amii_reg")
    lab.table("covariates", [(unit, unit % 2) for unit in range(200)], "unit_id,side").config["segments"] = ["side"]
    lab.table("predictions", [(unit, "y", arm, rng.random()) for unit in range(200) for arm in lab.config["arms"]])

    def scored(store):
        lab.config["store"] = store
        return lab.score().rows, lab.health("outside_share")["value"]

    whole, outside = scored("whole")
    for name, value in CUT_SMALL.items():
        monkeypatch.setattr(f"netab_spark.{name}", value)
    monkeypatch.setattr(shipping, "pickled_code", shipping.pickled_code.__wrapped__)
    assert scored("cut") == (closely(whole), approx(outside)) and outside > 0
    assert {row["status"] for row in whole} == {"ok"}
