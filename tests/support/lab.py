"""A twelve-unit experiment whose numbers can be checked by hand.

    treatment   a1 - a2 - a3      y = 1, 2, 6
                           |
    treatment   b1 - b2 - b3      y = 4, 5, 9
                 |
    control     c1 - c2 - c3      y = 1, 1, 4
    control     d1 - d2 - d3      y = 0, 2, 4

a3 and b3 are clean with c = 2; b1 and c1 are not clean; the rest are interior.
"""

import contextlib
import csv
import io
import json
from dataclasses import dataclass

import yaml
from pytest import approx

from netab_spark.cli.main import main

DAY = "2026-03-01"
Y = dict(zip([c + n for c in "abcd" for n in "123"], [1, 2, 6, 4, 5, 9, 1, 1, 4, 0, 2, 4], strict=True))
EDGES = [(c + "2", c + n) for c in "abcd" for n in "13"] + [("a3", "b3"), ("b1", "c1")]
CLUSTERS = [(unit, unit[0]) for unit in Y]
ASSIGNMENTS = [("a", "treatment"), ("b", "treatment"), ("c", "control"), ("d", "control")]
OUTCOMES = [(unit, DAY, y) for unit, y in Y.items()]
DIM = 27 / 6 - 12 / 6
MII = 8 / 3 - 11 / 5

HEADERS = {
    "edges": "src,dst",
    "clusters": "unit_id,cluster_id",
    "assignments": "cluster_id,arm",
    "outcomes": "unit_id,date,y",
    "predictions": "unit_id,metric,arm,prediction",
    "units": "unit_id",
}
BASE = {"edges": EDGES, "clusters": CLUSTERS, "assignments": ASSIGNMENTS, "outcomes": OUTCOMES}


def write_csv(path, header, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header.split(","), *rows])
    return path


@dataclass
class Run:
    status: int
    out: str
    err: str

    @property
    def rows(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    @property
    def refusal(self):
        assert self.status == 2, self.err
        assert "Traceback" not in self.err
        return self.err


def netab(*arguments, form="json"):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main([*map(str, arguments), "--format", form])
    return Run(status, out.getvalue(), err.getvalue())


def one(rows, **match):
    (row,) = (row for row in rows if all(row[key] == value for key, value in match.items()))
    return row


def closely(rows, rel=1e-9):
    """Equal to rows whose numbers are nearly the same."""
    return [{key: approx(x, rel=rel) if isinstance(x, float) else x for key, x in row.items()} for row in rows]


class Lab:
    """An experiment in a folder. With `base`, its unchanged tables and their profile are shared."""

    def __init__(self, folder, base=None):
        self.folder = folder
        self.config = {
            "experiment": "tiny",
            "start_date": DAY,
            "control": "control",
            "arms": {"control": 0.5, "treatment": 0.5},
            "tables": {},
            "metrics": {"y": {"column": "y"}},
            "network": {"enabled": True, "estimators": ["dim", "mii"]},
            "output": "warehouse",
        }
        if base:
            self.config["tables"] = {name: str(base.folder / f"{name}.csv") for name in BASE}
            self.config["store"] = str(base.folder / "store")
        else:
            for name, rows in BASE.items():
                self.table(name, rows)

    def table(self, name, rows, header=None):
        self.config["tables"][name] = write_csv(self.folder / f"{name}.csv", header or HEADERS[name], rows).name
        return self

    def estimators(self, names):
        self.config["network"]["estimators"] = names.split()
        return self

    @property
    def path(self):
        path = self.folder / "config.yaml"
        path.write_text(yaml.safe_dump(self.config, sort_keys=False))
        return path

    def run(self, command, *arguments, **options):
        return netab(command, self.path, *arguments, **options)

    def score(self, date=DAY, **options):
        return self.run("scorecard", "--date", date, **options)

    def effect(self, estimator="dim", date=DAY, **match):
        return one(self.score(date).rows, estimator=estimator, **match)["effect"]

    def health(self, check, **match):
        return one(self.run("results", "--health").rows, check=check, **match)
