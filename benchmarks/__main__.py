"""Runs benchmarks, and prints each figure as a line of JSON."""

import argparse
import importlib
import json
import tempfile
from pathlib import Path

PERFORMANCE = (
    "daily",
    "predictions",
    "lakehouse",
    "portfolio",
    "dense",
    "unit_profile",
    "one_task",
    "wide",
    "scale",
    "startup",
    "csv_size",
    "arms",
    "unit_speed",
    "kind_speed",
)
ON_REAL_GRAPHS = ("accuracy", "calibration", "cluster_quality")
ON_REAL_OUTCOMES = (
    "real",
    "predicted",
    "changes",
    "sampling",
    "shapes",
    "clocks",
    "schemes",
    "differences",
    "designs",
    "kinds",
    "quantiles",
    "false_failures",
    "notebook",
)
NAMES = (*PERFORMANCE, "cluster_speed", "demo_seeds", *ON_REAL_GRAPHS, *ON_REAL_OUTCOMES)


def _rounded(value: object) -> object:
    return float(f"{value:.4g}") if isinstance(value, float) else value


parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"{', '.join(NAMES)}; by default those through kind_speed")
parser.add_argument("--graphs", type=Path, help="the folder with <name>-edges.csv.gz and <name>-clusters.csv")
parser.add_argument("--real", type=Path, help="the folder with digg, github, pages, twitch, wiki and irvine")
parser.add_argument("--data", type=Path, help="keep the generated tables here; by default they are deleted")
parser.add_argument("--save", action="store_true", help="also write the lines to benchmarks/results/NAME.jsonl")
arguments = parser.parse_args()
given = dict.fromkeys(ON_REAL_GRAPHS, "graphs") | dict.fromkeys(ON_REAL_OUTCOMES, "real")
for name in arguments.names:
    if name not in NAMES or (name in given and getattr(arguments, given[name]) is None):
        parser.error(f"{name} needs --{given[name]}" if name in NAMES else f"unknown benchmark {name!r}")

with tempfile.TemporaryDirectory(prefix="netab-benchmark-") as scratch:
    for name in arguments.names or PERFORMANCE:
        folder = getattr(arguments, given[name]) if name in given else arguments.data or Path(scratch)
        lines = []
        for row in importlib.import_module(f"benchmarks.{name}").run(folder.absolute()):
            lines.append(json.dumps({key: _rounded(value) for key, value in ({"benchmark": name} | row).items()}))
            print(lines[-1], flush=True)
        if arguments.save:
            (Path(__file__).parent / "results" / f"{name}.jsonl").write_text("".join(f"{line}\n" for line in lines))
