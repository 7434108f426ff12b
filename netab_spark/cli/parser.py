"""The commands and their arguments."""

from __future__ import annotations

import argparse
import datetime as dt
import math
from collections.abc import Callable

from netab_spark.dates import parse_date
from netab_spark.version import VERSION

NETWORKS = ("default", "paper", "paper-relu")


def _date(text: str) -> dt.date:
    try:
        return parse_date(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _between(kind: type, low: float, high: float, wanted: str) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            if low < (value := kind(text)) < high:
                return value  # type: ignore[no-any-return, unused-ignore]
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not {wanted}")

    return parse


_count = _between(int, 0, 2**62, "a whole number above 0")
_seed = _between(int, -1, 2**31, "a whole number from 0 to 2147483647")
_share = _between(float, 0, 1, "a share between 0 and 1")
_positive = _between(float, 0, math.inf, "a number above 0")
_finite = _between(float, -math.inf, math.inf, "a number")


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="netab", description="A/B tests on social networks.")
    parser.add_argument("--version", action="version", version=VERSION)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, about: str, *, config: bool = True) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        if config:
            sub.add_argument("config", metavar="CONFIG")
        sub.add_argument("--format", choices=("table", "json", "csv", "markdown"), default="table")
        return sub

    def force(sub: argparse.ArgumentParser) -> None:
        sub.add_argument("--force", action="store_true", help="replace the table if it exists")

    def in_full(sub: argparse.ArgumentParser) -> None:
        sub.add_argument("--all", action="store_true", help="print every estimator and segment, as JSON and CSV do")

    def distributed(sub: argparse.ArgumentParser) -> None:
        sub.add_argument(
            "--local-edges", type=_count, help="the most edges that the driver clusters (default: 20,000,000)"
        )
        sub.add_argument("--jar", nargs="+", default=[], help="local GraphFrames jars")
        sub.add_argument("--checkpoint-dir", help="default: inside the store")

    def history(sub: argparse.ArgumentParser) -> None:
        sub.add_argument("--sample", type=_share, help="use this share of the clusters (default: all, if they fit)")
        sub.add_argument("--days", type=_count, help="days before the start to use (default: up to 14)")
        sub.add_argument(
            "--edges-formed",
            choices=("before", "during"),
            help="whether the edges predate those days, or come from their activity (default: judge by the data)",
        )

    def study(sub: argparse.ArgumentParser, usual_reps: str = "1000") -> None:
        sub.add_argument("--reps", type=_count, help=f"how many assignments to draw (default: {usual_reps})")
        sub.add_argument("--estimators", nargs="+", metavar="NAME")
        sub.add_argument("--seed", type=_seed, default=0)

    sub = command("demo", "make example tables and a config, and run the whole flow", config=False)
    sub.add_argument("folder", nargs="?", default="netab-demo", metavar="DIR")
    sub.add_argument("--units", type=_between(int, 999, 2_000_001, "from 1000 to 2000000"), default=20_000)
    sub.add_argument("--days", type=_between(int, 0, 61, "from 1 to 60"), default=5)
    sub.add_argument("--seed", type=_seed, default=0)

    commands.add_parser("schema", help="print the config's JSON Schema")

    sub = command("init", "write a first config from your tables; never replace one")
    for table in ("edges", "clusters", "assignments", "covariates"):
        sub.add_argument(f"--{table}", required=table == "edges", metavar="F", help="a path, or a table of the catalog")
    sub.add_argument(
        "--outcomes", action="append", required=True, metavar="F", help="the same; any further one is a fact table"
    )
    sub.add_argument(
        "--facts", action="extend", nargs="+", default=[], metavar="[NAME=]F", help="more tables of outcomes"
    )
    sub.add_argument("--start-date", type=_date, required=True)
    sub.add_argument("--randomized-by", choices=("cluster", "unit"), help="default: by the tables")

    sub = command("check", "validate the config and the tables; write nothing")
    sub.add_argument("--date", type=_date, help="default: the last day that has outcomes")

    sub = command("cluster", "write tables.clusters from the edges")
    sub.add_argument("--method", choices=("local", "distributed"), help="default: by the size of the graph")
    sub.add_argument("--resolution", type=_positive, default=5.0, help="higher gives smaller clusters (default: 5)")
    sub.add_argument("--max-size", type=_count, help="the most units in a cluster (default: a tenth of all)")
    sub.add_argument("--seed", type=_seed, default=0)
    sub.add_argument("--refine", action=argparse.BooleanOptionalAction, help="move units to raise the interior share")
    distributed(sub)
    force(sub)

    sub = command("design", "try several clusterings on the outcomes before the start, and recommend one")
    sub.add_argument("--p", type=_share, help="the treatment's share (default: the config's chances)")
    sub.add_argument("--reps", type=_count, default=100, help="draws for the winner; others get fewer (default: 100)")
    sub.add_argument("--effect", type=_positive, help="the lift that you expect: 0.05 is 5%%")
    sub.add_argument("--plot", metavar="FILE", help="an SVG file (default: beside the config)")
    sub.add_argument("--write", action="store_true", help="write the recommended clusters to tables.clusters")
    sub.add_argument("--seed", type=_seed, default=0)
    history(sub)
    distributed(sub)
    force(sub)

    force(command("assign", "write tables.assignments from a salted hash of each cluster's or unit's id"))

    sub = command("train", "fit the GNN and write tables.predictions")
    sub.add_argument("--date", type=_date, required=True)
    sub.add_argument("--model", choices=NETWORKS)
    sub.add_argument("--train-on", choices=("all", "boundary"))
    sub.add_argument("--seed", type=_seed)
    sub.add_argument("--force", action="store_true", help="replace a table that netab did not write")

    sub = command("scorecard", "score, publish and print", config=False)
    sub.add_argument("configs", nargs="+", metavar="CONFIG", help="files, or folders of them")
    sub.add_argument("--date", type=_date)
    sub.add_argument("--from", dest="first", type=_date, metavar="DATE", help="backfill from this day")
    sub.add_argument("--to", dest="last", type=_date, metavar="DATE", help="through this day")
    sub.add_argument("--fresh", action="store_true", help="trust nothing in the store, and build it again")
    in_full(sub)

    sub = command("reanalyze", "score and print; leave published results alone")
    sub.add_argument("--date", type=_date, required=True)
    sub.add_argument("--estimators", nargs="+", metavar="NAME")
    sub.add_argument("--set", action="extend", nargs="+", default=[], metavar="KEY=VALUE", help="override a config key")
    sub.add_argument("--health", action="store_true", help="print the health checks instead")
    in_full(sub)

    sub = command("results", "print what is published, for a config or a folder of them")
    sub.add_argument("--date", type=_date, help="default: every date")
    sub.add_argument("--require", action="store_true", help="fail if an experiment that is due lacks that date")
    in_full(sub)
    which = sub.add_mutually_exclusive_group()
    which.add_argument("--health", action="store_true", help="print the health checks instead")
    which.add_argument("--decisions", action="store_true", help="print each day's decision instead")
    which.add_argument("--runs", action="store_true", help="print the record of each run instead")

    sub = command("report", "write the HTML scorecard; for a folder of configs, each one's and an index")
    sub.add_argument("--date", type=_date, help="default: the last published day")
    sub.add_argument("--output", metavar="FILE", help="default: beside the config")

    for name, about in (
        ("power", "the effect that each estimator can detect"),
        ("aa", "false alarms when nothing changes"),
    ):
        sub = command(name, about)
        sub.add_argument("--p", nargs="+", type=_share, help="treatment shares (default: 0.1 0.3 0.5)")
        history(sub)
        sub.add_argument(
            "--direct", type=_finite, default=0.0, help="plant this effect of a unit's own arm: 0.2 is 20%%"
        )
        sub.add_argument("--spillover", type=_finite, default=0.0, help="plant this effect of all its neighbours' arms")
        sub.add_argument(
            "--share-of",
            choices=("own", "mean"),
            default="own",
            help="of the unit's own value (default), or of the mean",
        )
        sub.add_argument(
            "--shape",
            choices=(
                *("line", "threshold", "contagion", "two-hops", "saturating"),
                *("zero-sum", "untreated-only", "head-start"),
            ),
            default="line",
            help="of the spillover",
        )
        study(sub, "1000, or 100 with network.train")
        sub.add_argument("--all", action="store_true", help="print every estimator")
        if name == "power":
            sub.add_argument(
                "--effect",
                type=_positive,
                help="the lift that you expect in each goal (default: that planted, or 0.05)",
            )
            sub.add_argument("--power", type=_between(float, 0.499, 1, "from 0.5 to below 1"), default=0.8)

    sub = command("simulate", "the paper's Monte Carlo study", config=False)
    sub.add_argument("--edges", required=True, metavar="FILE")
    sub.add_argument("--clusters", required=True, metavar="FILE")
    sub.add_argument("--p", nargs="+", type=_share, default=[0.1, 0.3, 0.5], help="treatment shares")
    sub.add_argument("--r2", type=_finite, default=0.0, help="the strength of two-hop interference")
    sub.add_argument("--hops", type=int, choices=(1, 2), default=1)
    sub.add_argument("--model", default="paper", help="the outcome model; see docs/accuracy.md")
    sub.add_argument("--predictor", choices=NETWORKS, default="default", help="the GNN behind gnn and amii")
    sub.add_argument("--train-on", choices=("all", "boundary"), default="all")
    study(sub)
    return parser
