import math
from importlib.util import find_spec

import pandas as pd
import polars as pl
import pytest
from pytest import approx

from netab_spark import InputError
from tests.support.lab import CLUSTERS, DIM, EDGES, MII, Y
from tests.support.needs import need, slow
from tests.support.worlds import ring_of_villages


@pytest.fixture(params=["pandas", "polars", *slow("spark")])
def frame(request):
    """Makes one of each kind from a pandas frame."""
    need(find_spec("tea_tasting"), "the tea-tasting extra")
    if request.param == "spark":
        return request.getfixturevalue("spark").createDataFrame
    return pl.from_pandas if request.param == "polars" else pd.DataFrame


def test_amii_appears_beside_the_platforms_own_metrics(frame):
    import tea_tasting as tt

    from netab_spark.tea_tasting import NetworkMean

    rows = pd.DataFrame([(u, int(u < "c"), float(y)) for u, y in Y.items()], columns=["user", "variant", "y"])
    data, predictions = frame(rows), [(u, "y", arm, int(u[1]) * (1.0 + arm)) for u in Y for arm in (0, 1)]
    network = {
        "edges": frame(pd.DataFrame(EDGES, columns=["src", "dst"])),
        "clusters": frame(pd.DataFrame(CLUSTERS, columns=["unit_id", "cluster_id"])),
        "predictions": frame(pd.DataFrame(predictions, columns=["unit_id", "metric", "arm", "prediction"])),
        "arms": {0: 0.5, 1: 0.5},
        "unit": "user",
    }
    metrics = {"plain": tt.Mean("y")} | {name: NetworkMean("y", estimator=name, **network) for name in ("mii", "amii")}
    result = tt.Experiment(metrics).analyze(data)
    assert {name: each.effect_size for name, each in result.items()} == approx(
        {"plain": DIM, "mii": MII, "amii": 4 / 3}
    )
    assert "Fewer than 5" in result["amii"].failed_checks
    assert math.isnan(result["amii"].pvalue) and math.isnan(result["amii"].effect_size_ci_lower)
    corrected = tt.adjust_fwer(result).to_dicts()
    assert [row["null_rejected"] for row in corrected[1:]] == [0, 0]
    assert corrected[0]["pvalue_adj"] == approx(1 - (1 - result["plain"].pvalue) ** 3)
    with pytest.raises(InputError, match="2 assigned units"):
        metrics["mii"].analyze(frame(rows[~rows.user.isin(["a1", "d2"])]), 0, 1, "variant")
    assert [line.split()[0] for line in result.to_string().splitlines()] == ["metric", "plain", "mii", "amii"]


def test_the_global_confidence_level_and_alternative_apply():
    need(find_spec("tea_tasting"), "the tea-tasting extra")
    import tea_tasting as tt

    from netab_spark.tea_tasting import NetworkMean

    graph = ring_of_villages(20, 6)
    units = [(unit, k, k % 2, k % 2 + k % 3 + 5.0) for unit, k in enumerate(graph.cluster.tolist())]
    data = pd.DataFrame(units, columns=["unit_id", "cluster_id", "variant", "y"])
    edges = pd.DataFrame([(u, u + 1) for u in range(119)], columns=["src", "dst"])
    network = {"edges": edges, "clusters": data, "arms": {0: 0.5, 1: 0.5}, "estimator": "dim"}
    both = NetworkMean("y", confidence_level=0.8, **network).analyze(data, 0, 1, "variant")
    with tt.config_context(confidence_level=0.9, alternative="greater"):
        one = NetworkMean("y", **network).analyze(data, 0, 1, "variant")
    assert (one.effect_size_ci_lower, one.effect_size_ci_upper) == (approx(both.effect_size_ci_lower), math.inf)
    assert one.pvalue == approx(both.pvalue / 2)


def test_in_memory_covariates_adjust_and_must_match():
    need(find_spec("tea_tasting"), "the tea-tasting extra")
    from netab_spark.tea_tasting import NetworkMean

    data = pd.DataFrame(CLUSTERS, columns=["unit_id", "cluster_id"]).assign(x=list(Y.values()))
    data["variant"] = (data.unit_id < "c") * 1.0
    data["y"] = 2 * data.x + data.variant

    def effect(covariates):
        graph = {"edges": pd.DataFrame(EDGES, columns=["src", "dst"]), "clusters": data, "arms": {0.0: 0.5, 1.0: 0.5}}
        metric = NetworkMean("y", estimator="dim_reg", covariates=covariates, **graph)
        return metric.analyze(data, 0.0, 1.0, "variant").effect_size

    known = data[["unit_id", "x"]]
    assert (effect(None), effect(pd.concat([known, known]))) == approx((2 * DIM + 1, 1), abs=1e-6)
    for wrong, message in ((known.assign(unit_id=range(12)), "do the ids match"), (known.assign(unit_id="a1"), "two")):
        with pytest.raises(InputError, match=f"covariates: .*{message}"):
            effect(wrong)
