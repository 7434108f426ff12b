import hashlib

import numpy as np
import pytest
from pytest import approx

from netab_spark.clustering.lots import intervals
from tests.support.lab import one

GRID = (np.arange(10_000) + 0.5) / 10_000


def held(chances):
    return {
        arm: {
            x
            for low, high, owner in intervals(chances, "control")
            if owner == arm
            for x in GRID[(low <= GRID) & (high > GRID)]
        }
        for arm in chances
    }


@pytest.mark.parametrize("seed", range(20))
def test_arms_get_their_shares_and_a_raised_arm_keeps_its_clusters(seed):
    rng = np.random.default_rng(seed)
    *shares, spare = rng.dirichlet(np.ones(3 + seed % 4))
    before = dict(zip(["control", "b", "a", "d", "c"], shares, strict=False))
    from_control = before["control"] * rng.random()
    after = before | {"b": before["b"] + spare + from_control, "control": before["control"] - from_control}
    for chances in (before, after):
        parts = held(chances)
        assert {arm: len(points) / len(GRID) for arm, points in parts.items()} == approx(chances, abs=1e-3)
        assert len(set.union(*parts.values())) == sum(map(len, parts.values()))
    assert held(before)["b"] <= held(after)["b"]


def test_assign_is_a_salted_hash_of_the_cluster_id(lab):
    lab.table("clusters", [(unit, unit // 2) for unit in range(1000)])
    lab.config["tables"]["assignments"] = "arms.csv"

    def treated(share, *flags):
        lab.config["arms"] = {"control": 1 - share, "treatment": share}
        summary = one(lab.run("assign", *flags).rows, arm="treatment")
        found = {
            line.split(",")[0] for line in (lab.folder / "arms.csv").read_text().splitlines() if "treatment" in line
        }
        assert (summary["clusters"], summary["units"]) == (len(found), 2 * len(found))
        return found

    def expected(salt, share):
        return {
            str(k) for k in range(500) if int(hashlib.sha256(f"{salt}\n{k}".encode()).hexdigest(), 16) / 2**256 < share
        }

    assert treated(0.1) == expected("tiny", 0.1)
    assert "--force" in lab.run("assign").refusal
    assert treated(0.3, "--force") == expected("tiny", 0.3) > expected("tiny", 0.1)
    lab.config["salt"] = "other"
    assert treated(0.3, "--force") == expected("other", 0.3)
