"""Ten ramps of a simulated belief that spreads over a real graph, whose launch effects are known."""

import numpy as np
import pandas as pd

from netab_spark.aggregate.draw import Draw, Outcome, make_design
from netab_spark.graph.memory import MemoryGraph, neighbour_matrix
from tests.support.needs import shared
from tests.support.worlds import score_parts

PHASES = {("2026-03-01", "2026-03-02"): 0.1, ("2026-03-03", "2026-03-04"): 0.2, ("2026-03-05", "2026-03-06"): 0.5}
UNITS = 3366


def phases_of(folder, graph, run):
    """Each phase's contrast, and its true effect."""
    arms = pd.read_csv(folder / f"assignments-{run}.csv.gz").sort_values("from_date")
    days = pd.read_csv(folder / f"outcomes-{run}.csv.gz").pivot_table("believes", "unit_id", "date", "sum")
    days = days.reindex(range(UNITS)).fillna(0)
    truth = pd.read_csv(folder / "truth.csv").set_index(["run", "date"]).effect[run]
    for (first, last), share in PHASES.items():
        level = (arms[arms.from_date <= first].groupby("unit_id").arm.last() == "treatment").to_numpy(int)
        draw = Draw(graph, make_design(graph, {"control": 1 - share, "treatment": share}), level)
        outcome = Outcome((days[first] + days[last]).to_numpy(), days[first].to_numpy(), days["2026-02-28"].to_numpy())
        yield score_parts(draw, "exposure_reg", outcome)[0].contrast, truth[first] + truth[last]


def test_the_interval_holds_the_launch_effect_and_still_finds_the_gain():
    folder = shared("trials/krupina")
    edges = pd.read_csv(folder / "edges.csv.gz")
    ties = neighbour_matrix(edges.src.to_numpy(), edges.dst.to_numpy(), UNITS)
    runs = [list(phases_of(folder, MemoryGraph(ties, np.arange(UNITS), np.zeros(UNITS)), run)) for run in range(10)]
    covered = sum(contrast.holds(truth) for phases in runs for contrast, truth in phases)
    gains = sum(phases[-1][0].interval(0.05)[0] > 0 for phases in runs)
    assert covered >= 27 and gains >= 8
