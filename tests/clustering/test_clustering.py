import csv
import itertools
import random
from collections import Counter, defaultdict

import networkx as nx
import numpy as np
import pytest
from pytest import approx
from scipy import sparse

from netab_spark.clustering.cluster import require_rows
from netab_spark.clustering.leiden import leiden
from netab_spark.clustering.refine import refine
from netab_spark.errors import SetupError
from netab_spark.extras import has_extra
from netab_spark.graph.memory import MemoryGraph, symmetric
from tests.support import jars
from tests.support.lab import one
from tests.support.needs import need, shared
from tests.support.worlds import ring_of_villages

CLIQUES = [[f"{letter}{n:02}" for n in range(8)] for letter in "abcdef"]
EDGES = [pair for clique in CLIQUES for pair in itertools.combinations(clique, 2)]
EDGES += [(left[0], right[1]) for left, right in itertools.pairwise(CLIQUES)]


@pytest.fixture(params=["local", "distributed"])
def method(request):
    if request.param == "local":
        return ["--method", "local"]
    need(has_extra("graphframes") and jars.present(*jars.GRAPHFRAMES), "the GraphFrames jar; run scripts/fetch-jars")
    return ["--local-edges", 10]


def cluster(lab, *arguments):
    lab.config["tables"]["clusters"] = "found.csv"
    lab.config["store"] = "store"
    run = lab.run("cluster", *arguments)
    summary, members = one(run.rows), defaultdict(list)
    for row in csv.DictReader((lab.folder / "found.csv").read_text().splitlines()):
        members[row["cluster_id"]].append(row["unit_id"])
    return summary, {name: sorted(units) for name, units in members.items()}, run.err


@pytest.mark.slow
def test_communities_are_found_and_summarized(lab, method):
    lab.table("edges", [*EDGES, ("loop", "loop"), ("a00", "")]).table("units", [["007"], ["7"], ["a00"]])
    summary, members, log = cluster(lab, *method, "--resolution", 1)
    assert sorted(members.values()) == [["007"], ["7"], *CLIQUES, ["loop"]]
    assert (summary["clusters"], summary["largest"], summary["interior_share"]) == (9, 8, approx(41 / 51))
    assert (summary["edges_within"], summary["boundary_mean_degree"]) == (approx(168 / 173), 8)
    assert ("round 1" in log) == ("--local-edges" in method)
    assert not list(lab.folder.rglob("netab-checkpoints-*"))
    assert "--force" in lab.run("cluster").refusal


@pytest.mark.slow
def test_the_cap_holds_and_neither_row_order_nor_partitions_matter(lab, method, setting):
    edges = list(zip(*sparse.triu(ring_of_villages(6, 20).adjacency).nonzero(), strict=True))
    arguments = [
        *method[:1],
        method[1] if method[1] == "local" else 100,
        "--resolution",
        0.5,
        "--max-size",
        15,
        "--force",
    ]
    _, first, _ = cluster(lab.table("edges", edges), *arguments)
    assert 10 < max(map(len, first.values())) <= 15
    assert sum(map(len, first.values())) == 120
    setting("spark.sql.shuffle.partitions", 3)
    shuffled = [edge[::-1] for edge in random.Random(0).sample(edges, len(edges))]
    assert cluster(lab.table("edges", shuffled + edges[:9]), *arguments)[1] == first


def test_a_jar_for_another_spark_is_refused_with_the_right_coordinates(lab):
    need(has_extra("graphframes"), "the graphframes extra")
    lab.config["tables"]["clusters"] = "found.csv"
    for jar in ("graphframes-spark2_2.11-0.8.jar", "missing.jar"):
        assert jars.GRAPHFRAMES[0] in lab.run("cluster", "--method", "distributed", "--jar", jar).refusal


@pytest.mark.slow
def test_leiden_is_as_good_as_louvain_on_a_real_graph(lab, setting):
    setting("spark.sql.codegen.wholeStage", True)
    lab.config["tables"]["edges"] = str(shared("graphs/stanford3-edges.csv.gz"))
    summary, _, _ = cluster(lab, "--resolution", 5, "--max-size", 1400)
    assert summary["clusters"] >= 70
    assert summary["edges_within"] >= 0.97 * 0.317
    assert summary["interior_share"] >= 0.97 * 0.079


@pytest.mark.parametrize(
    "shape", [nx.complete_graph(30), nx.star_graph(29), nx.path_graph(30), nx.empty_graph(30)], ids=str
)
def test_the_cap_holds_on_graphs_that_resist_splitting(shape):
    labels = leiden(nx.to_scipy_sparse_array(shape).astype(float), np.ones(30), resolution=0.01, max_size=7, seed=0)
    assert max(Counter(labels).values()) in ((1,) if not shape.edges else range(4, 8))


def test_inner_edges_of_a_contracted_node_count_towards_its_strength():
    # Merging two nodes of strength 11 across one edge raises modularity only below a resolution of 2 / 11.
    weights = sparse.csr_array([[10.0, 1], [1, 10]])
    found = [len(set(leiden(weights, np.ones(2), resolution=each, max_size=9, seed=0))) for each in (0.15, 0.22)]
    assert found == [1, 2]


def test_refinement_adds_interior_units_within_the_cap():
    # Unit 0 is in cluster 0, but its three friends are in cluster 1.
    adjacency = symmetric(np.array([0, 0, 0, 4]), np.array([1, 2, 3, 5]), 6)
    labels = np.array([0, 1, 1, 1, 0, 0])
    assert MemoryGraph(adjacency, refine(adjacency, labels, 4), np.zeros(6)).interior.all()
    assert refine(adjacency, labels, 3).tolist() == labels.tolist()


@pytest.mark.slow
def test_refinement_by_flag_raises_the_interior_share(lab):
    lab.table("edges", nx.barabasi_albert_graph(200, 2, seed=0).edges)
    plain, refined = (
        cluster(lab, "--resolution", 1, "--max-size", 40, "--force", *flag)[0] for flag in ([], ["--refine"])
    )
    assert refined["interior_share"] > plain["interior_share"]
    assert refined["largest"] <= 40


def test_a_checkpoint_that_lost_files_is_refused(spark, tmp_path):
    spark.range(100, numPartitions=2).write.parquet(str(tmp_path / "rows"))
    next(tmp_path.glob("rows/*.parquet")).unlink()
    with pytest.raises(SetupError, match="100 rows were written to rows, and 50 came back"):
        require_rows(spark.read.parquet(str(tmp_path / "rows")), 100, "rows")
