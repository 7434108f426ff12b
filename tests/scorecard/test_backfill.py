"""The dates of a backfill share a pass, and each gets what it would get alone."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
import yaml
from pytest import approx

from netab_spark.config.load import load_config
from netab_spark.scorecard.sharing import spans
from tests.support.lab import DAY, DIM, Y, closely, one, write_csv
from tests.support.worlds import put_in_lab, ring_of_villages

GRAPH, LEVEL = ring_of_villages(20, 10), np.arange(20) % 2
METRICS = yaml.safe_load("""
capped: {column: y, cap: 9, floor: -4}
rate: {numerator: y, denominator: {type: count}}
heavy: {column: y, type: conversion, at_least: 5}
retained: {column: y, type: conversion, days: {from: 3, to: 4}}
after_seeing: {column: y, since: trigger}
""")


def day(number):
    return dt.date.fromisoformat(DAY) + dt.timedelta(number - 1)


def backfill(lab, first, last):
    return lab.run("scorecard", "--from", day(first), "--to", day(last))


def write_days(lab, days, rows_of):
    lab.estimators("dim").config |= {"store": "store"}
    lab.config["tables"]["outcomes"] = "days"
    for number in days:
        write_csv(lab.folder / f"days/date={day(number)}/rows.csv", "unit_id,y", rows_of(number))


@pytest.mark.parametrize(
    ("own", "lengths"),
    [
        ({}, [28, 12]),
        ({"end_date": day(3)}, [3, 28, 9]),
        (
            {"phases": [{"from": day(36), "arms": {"control": 0.2, "treatment": 0.8}, "burn_in_days": 2}]},
            [28, 7, 1, 1, 3],
        ),
        ({"metrics": {f"m{n}": {"column": f"m{n}"} for n in range(39)}}, [10] * 4),
        ({"metrics": {"y": {"column": "y", "type": "max"}}}, [1] * 40),
        ({"metrics": {"y": {"column": "y", "cap": {"percentile": 99}}}}, [1] * 40),
        ({"metrics": {"y": {"column": "y", "quantile": 0.5, "of": "units"}}}, [1] * 40),
    ],
)
def test_dates_are_summed_together_while_nothing_changes_and_the_metrics_add_up(base_lab, own, lengths):
    found = spans([load_config(base_lab.config | own)], [day(number) for number in range(1, 41)])
    assert list(map(len, found)) == lengths


@pytest.mark.slow
def test_a_backfill_agrees_with_pandas_on_every_date_and_with_one_date_alone(lab):
    """Ids from 200 on are strangers, whose rows of either sign must cancel before their size is taken."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"unit": rng.integers(230, size=3000), "day": rng.integers(9, size=3000)})
    rows["y"], seen = rng.integers(-4, 7, len(rows)), rng.integers(1, 12, 230)
    put_in_lab(lab, GRAPH, LEVEL).table("triggers", enumerate(map(day, seen.tolist())), "unit_id,date")
    write_days(lab, range(9), lambda number: rows[rows.day == number][["unit", "y"]].values)
    lab.estimators("dim amii_reg").config["metrics"] = METRICS
    lab.config["network"]["pre_days"] = 1

    done = backfill(lab, 1, 8)
    assert "by themselves" not in done.err
    health = lab.run("results", "--health").rows
    for number in range(1, 9):
        so_far = rows[rows.day.between(1, number)]

        def totals(some):
            return np.bincount(some.unit, some.y, 230)

        y, treated = totals(so_far), np.flatnonzero(LEVEL[GRAPH.cluster])
        expected = {
            "capped": y.clip(-4, 9)[treated].mean(),
            "rate": so_far.y[so_far.unit.isin(treated)].mean(),
            "heavy": (y >= 5)[treated].mean(),
            "retained": np.isin(treated, so_far.unit[so_far.day.between(3, 4) & (so_far.y > 0)]).mean(),
            "after_seeing": totals(so_far[so_far.day >= seen[so_far.unit]])[treated].mean(),
        }
        date = str(day(number))
        found = {name: one(done.rows, date=date, metric=name, segment="all", estimator="dim") for name in METRICS}
        assert {name: row["arm_mean"] for name, row in found.items()} == approx(
            expected | ({"retained": None} if number < 3 else {})
        )
        outside = one(health, date=date, check="outside_share", metric="rate.numerator")["value"]
        assert outside == approx(abs(y[200:]).sum() / abs(y).sum())
        assert one(health, date=date, check="outcomes.unknown_rows")["value"] == (so_far.unit >= 200).sum()

    alone = lab.run("reanalyze", "--date", day(7)).rows
    assert [row for row in done.rows if row["date"] == str(day(7))] == closely(alone)


@pytest.mark.slow
def test_a_long_backfill_keeps_the_early_days_in_view_and_the_totals_that_it_starts_from(lab, monkeypatch):
    """Days 8 and 29 fall on one weekday, so the totals of the second take the place of the first."""
    monkeypatch.setattr("netab_spark.cache.entries.GRACE_SECONDS", -1)
    level = LEVEL[GRAPH.cluster]
    put_in_lab(lab, GRAPH, LEVEL)
    write_days(lab, range(1, 37), lambda n: [(unit, 1) for unit in range(200) if n != 2 or not level[unit]])
    assert backfill(lab, 8, 9).rows
    assert [row["arm_mean"] for row in backfill(lab, 8, 29).rows] == approx(range(7, 29))
    assert len(backfill(lab, 27, 36).rows) == 10
    checks = [row["status"] for row in lab.run("results", "--health").rows if row["check"] == "rows_by_arm"]
    assert checks == ["fail"] * 29


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["junk", "1,2"])
def test_a_bad_day_does_not_stop_those_before_it(lab, cell):
    write_days(lab, range(1, 5), lambda _: Y.items())
    (lab.folder / f"days/date={day(3)}/more.csv").write_text(f"unit_id,y\na1,{cell}\n")
    assert "2026-03-03" in backfill(lab, 1, 4).refusal
    assert [row["effect"] for row in lab.run("results").rows] == approx([DIM, 2 * DIM])
