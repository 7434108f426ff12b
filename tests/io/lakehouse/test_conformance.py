"""The same history on every kind of source. After each change, the stored run must equal one with no store."""

import datetime as dt
import json
from statistics import fmean

import pytest
from pytest import approx

from tests.io.lakehouse import tables
from tests.support.lab import ASSIGNMENTS, CLUSTERS, EDGES, Lab, Y, one
from tests.support.reference import Reference

pytestmark = pytest.mark.slow

KINDS = [tables.Files, tables.Hive, tables.DeltaWithVectors, tables.Iceberg, tables.View]
DAYS = [dt.date(2026, 3, day) for day in (1, 2, 3)]
SWAPPED = [(cluster, "control" if arm == "treatment" else "treatment") for cluster, arm in ASSIGNMENTS]
AFRESH = {}


def day(number, scale):
    return [(unit, DAYS[number - 1], y * scale) for unit, y in Y.items()]


class Trial:
    def __init__(self, kind, spark, folder):
        self.lab = Lab(folder).estimators("mii")
        self.tables = {
            name: kind(spark, folder, name, rows)
            for name, rows in {"edges": EDGES, "assignments": ASSIGNMENTS, "outcomes": day(1, 1) + day(2, 10)}.items()
        }

    def by_hand(self, date):
        edges, assignments, outcomes = (table.rows for table in self.tables.values())
        y = {unit: sum(row[2] for row in outcomes if row[0] == unit and row[1] <= date) for unit in Y}
        reference = Reference(edges, dict(CLUSTERS), dict(assignments), {}, y, {})
        means = [fmean(y[unit] for unit in reference.used("mii", arm)) for arm in ("treatment", "control")]
        return means[0] - means[1]

    def score(self, number=3):
        """Returns the day that the totals were resumed from."""
        date = DAYS[number - 1]
        self.lab.config["tables"] |= {name: table.spec for name, table in self.tables.items()}
        self.run = self.lab.score(date)
        stored = one(self.run.rows)
        # Every kind goes through the same rows, so the run with no store is made once for each state.
        state = repr([date, *(sorted(table.rows) for table in self.tables.values())])
        if state not in AFRESH:
            AFRESH[state] = one(self.lab.run("reanalyze", "--date", date, "--set", "output=null").rows)
        assert stored["effect"] == approx(self.by_hand(date))
        assert stored == approx(AFRESH[state])
        return json.loads(one(self.lab.run("results", "--runs", "--date", date).rows)["context"])["resumed_from"]


@pytest.mark.parametrize("kind", KINDS)
def test_every_change_is_seen(kind, lake, tmp_path):
    trial = Trial(kind, lake, tmp_path)
    edges, assignments, outcomes = trial.tables.values()
    resumes = None if kind is tables.View else "2026-03-02"
    trial.score(2)

    outcomes.append(day(3, 100))
    assert trial.score() == resumes
    assert "building" not in trial.run.err
    marks = outcomes.mark(), edges.mark()

    outcomes.restate(DAYS[2], day(3, 200))
    assert trial.score() == resumes

    outcomes.delete("a2")
    edges.delete("b1")
    assert trial.score() is None

    outcomes.restore(marks[0])
    edges.restore(marks[1])
    trial.score()

    for table in (outcomes, edges):
        table.compact()
        table.add_column()
    trial.score()
    assert trial.lab.health("design_changed", date="2026-03-03")["status"] == "pass"

    outcomes.overwrite(day(1, 3) + day(2, 5) + day(3, 7))
    assignments.recreate(SWAPPED)
    trial.score()
    assert trial.lab.health("design_changed", date="2026-03-03")["status"] == "fail"

    outcomes.recreate(day(1, 2) + day(2, 5) + day(3, 7))
    outcomes.append([("a1", DAYS[0], 7)])
    trial.score()
