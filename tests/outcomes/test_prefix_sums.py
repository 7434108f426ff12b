"""A large table's prefix sums give what a table of states does, whatever the store has been through."""

import datetime as dt
import json
import logging
import shutil

import numpy as np
import pandas as pd
import pytest
import yaml
from pytest import approx

from netab_spark.aggregate.stored_prefixes import MOST_DAYS_KEPT, will_be_read
from netab_spark.config.metrics import Series
from netab_spark.config.windows import periods_of
from netab_spark.inference.terms import column
from netab_spark.outcomes.kinds import kind_of
from netab_spark.outcomes.limits import limited
from tests.outcomes.test_audit import on_a_remote_disk, write_day
from tests.support.lab import BASE, DAY, DIM, closely, netab, one
from tests.support.worlds import put_in_lab, ring_of_villages

GRAPH, LEVEL = ring_of_villages(20, 10), np.arange(20) % 2
METRICS = yaml.safe_load("""
plain: {column: y}
rate: {numerator: y, denominator: {type: count}}
recent: {column: y, cap: 9, days: {last: 3}}
retained: {column: y, type: conversion, days: {from: 3, to: 5}}
after_seeing: {column: y, since: trigger}
next_day: {column: y, type: conversion, since: trigger, days: {from: 2, to: 2}}
first_days: {column: y, since: trigger, days: {to: 3}}
top: {column: y, type: max}
""")


def stops_read(days):
    ends = {end for each in periods_of(range(days), days).values() for end in (each.start, each.stop)}
    return sorted(ends - {0} | {days})


def test_daily_runs_find_all_that_they_read_for_six_weeks_and_the_store_stays_bounded():
    kept, built_again = set(), {}
    for day in range(1, 400):
        in_use = stops_read(day)
        built_again[day] = set(in_use) - kept - {day}
        assert all(stop - 1 in kept for stop in built_again[day])
        kept = {stop for stop in kept if will_be_read(stop, in_use)} | set(in_use)
        assert len(kept) <= MOST_DAYS_KEPT + 2
    assert not any(built_again[day] for day in range(1, 43))


def day(number):
    return str(dt.date.fromisoformat(DAY) + dt.timedelta(number - 1))


class Large:
    """Ids from 200 on are outside the population."""

    def __init__(self, lab, monkeypatch):
        self.lab, self.rng, self.days, self._patch = lab, np.random.default_rng(0), {}, monkeypatch
        put_in_lab(lab, GRAPH, LEVEL).estimators("dim").config |= {"store": "store"}
        lab.config["tables"]["outcomes"] = "days"
        monkeypatch.setattr("netab_spark.outcomes.running.MANY_ROWS", 1)
        monkeypatch.setattr("netab_spark.aggregate.passes.FEW_NUMBERS", 0)

    def write(self, *numbers):
        for number in numbers:
            rows = {"unit_id": self.rng.integers(230, size=300), "y": self.rng.normal(2, 3, 300).round(2)}
            self.days[number] = pd.DataFrame(rows)
            (folder := self.lab.folder / f"days/date={day(number)}").mkdir(parents=True, exist_ok=True)
            self.days[number].to_parquet(folder / "rows.parquet")

    def effect(self, numbers):
        rows = pd.concat(map(self.days.get, numbers))
        totals, is_treated = np.bincount(rows.unit_id, rows.y, 230)[:200], LEVEL[GRAPH.cluster] == 1
        return totals[is_treated].mean() - totals[~is_treated].mean()

    def check(self, rows, last):
        row = one(rows, date=day(last))
        days = range(1, last + 1)
        periods = {"": days, "day_": days[-1:], "first_third_": days[: last // 3], "last_third_": days[-(last // 3) :]}
        periods = {name: own for name, own in periods.items() if last >= 3 or "third" not in name}
        assert [row[f"{name}effect"] for name in periods] == approx(list(map(self.effect, periods.values())))

    def from_states(self, number):
        """The rows and the health that a table of states gives, in a warehouse of its own."""
        config = self.lab.config
        with self._patch.context() as patch:
            patch.setattr("netab_spark.outcomes.running.MANY_ROWS", 10**9)
            patch.setattr(self.lab, "config", config | {"output": "other", "store": "other/store"})
            return self.lab.score(day(number)).rows, self.health(number)

    def health(self, number):
        rows = self.lab.run("results", "--health", "--date", day(number)).rows
        others = (row for row in rows if row["check"] != "store_audit")
        return [{key: row[key] for key in ("check", "status", "value")} for row in others]

    def stored(self):
        """By the days that each has."""
        manifests = self.lab.folder.glob("store/experiments/*/totals-prefixes/*/manifest.json")
        named = ((file.parent, json.loads(file.read_text()).get("data")) for file in manifests)
        return {int(folder.name.partition("-")[2]): folder / name for folder, name in named if name}


@pytest.fixture
def large(lab, monkeypatch):
    return Large(lab, monkeypatch)


@pytest.mark.slow
def test_every_number_and_check_is_that_of_a_table_of_states(large):
    lab = large.lab
    lab.table("triggers", enumerate(map(day, large.rng.integers(1, 9, 230).tolist())), "unit_id,date")
    lab.estimators("dim amii_reg").config["metrics"] = METRICS
    lab.config["network"]["pre_days"] = 1
    large.write(*range(7))
    lab.score(day(4))
    rows = lab.score(day(6)).rows
    assert large.stored() and lab.health("outside_share", date=day(6), metric="plain")["value"] > 0
    assert (rows, large.health(6)) == tuple(map(closely, large.from_states(6)))


@pytest.mark.slow
def test_a_day_adds_one_table_and_a_restated_day_or_another_graph_reaches_all_after_it(large):
    lab = large.lab
    large.write(*range(1, 8))
    rows = lab.run("scorecard", "--from", day(3), "--to", day(5)).rows
    for last in (3, 4, 5):
        large.check(rows, last)
    before = large.stored()
    large.check(lab.score(day(6)).rows, 6)
    assert large.stored() == before | {6: large.stored()[6]}

    large.write(4)
    large.check(lab.score(day(7)).rows, 7)
    assert [stop for stop in before if large.stored()[stop] != before[stop]] == [5]
    large.check(lab.score(day(6)).rows, 6)

    # Other names put the clusters, and so the units, in another order.
    lab.table("clusters", [(unit, 19 - cluster) for unit, cluster in enumerate(GRAPH.cluster)])
    lab.table("assignments", [(19 - cluster, ("control", "treatment")[arm]) for cluster, arm in enumerate(LEVEL)])
    large.check(lab.score(day(7)).rows, 7)


@pytest.mark.slow
@pytest.mark.parametrize(("copied", "then"), [(["bytes"], 2), (["bytes", "facts"], 3)])
def test_the_audit_finds_sums_of_other_days_and_a_lost_file_is_built_again(large, copied, then):
    """The table's own hash shows it; or if that went with it, the checksums of the next."""
    large.write(1, 2, 3, 4)
    large.lab.score(day(2))
    first, second = (large.stored()[stop] for stop in (1, 2))
    shutil.rmtree(second)
    shutil.copytree(first, second)
    of_first, of_second = (json.loads(each.with_name("manifest.json").read_text()) for each in (first, second))
    second.with_name("manifest.json").write_text(json.dumps(of_second | {key: of_first[key] for key in copied}))

    large.check(large.lab.score(day(then)).rows, then)
    assert "not those of their days" in large.lab.health("store_audit", status="warn")["detail"]
    next(large.stored()[1].glob("*.parquet")).unlink()
    large.check(large.lab.score(day(4)).rows, 4)
    assert large.lab.health("store_audit", date=day(4))["status"] == "pass"


@pytest.mark.slow
def test_a_reanalysis_with_many_windows_stores_nothing_and_plans_no_tree(large):
    """Ten prefix sums, each with four groups of columns, are built one on another in Spark's cache."""
    windows = {"recent": {"last": 7}, "early": {"from": 2, "to": 7}, "late": {"from": 8, "to": 14}}
    large.lab.config["metrics"] |= {name: {"column": "y", "days": days} for name, days in windows.items()}
    large.write(*range(1, 22))
    rows = large.lab.run("reanalyze", "--date", day(21)).rows
    spans = {"y": range(1, 22), "recent": range(15, 22), "early": range(2, 8), "late": range(8, 15)}
    assert {row["metric"]: row["effect"] for row in rows} == approx({key: large.effect(spans[key]) for key in spans})
    assert not large.stored()


def test_a_day_worth_exactly_the_threshold_counts_after_a_long_sum():
    before = np.random.default_rng(0).uniform(50_000, 100_000, 1000)
    series = Series(column="y", type="conversion", at_least=0.99)
    last_day = limited(kind_of(series).of_difference(column("after"), column("before")), series, {}, "y", 0)
    assert last_day.evaluate({"before": before, "after": before + 0.99}).all()
    assert not last_day.evaluate({"before": before, "after": before + 0.989999}).any()


@pytest.mark.slow
def test_a_trigger_that_moves_before_all_rows_moves_its_window(large):
    """No row is on another side of its unit's trigger, and no outcome has changed."""
    lab = large.lab
    lab.config["tables"] |= {"triggers": "triggers", "outcomes": {"path": "days", "allow_empty_days": True}}
    lab.config["metrics"]["y"] |= {"since": "trigger", "days": {"from": 3, "to": 3}}
    large.write(3, 4)
    for triggered in (1, 2):
        shutil.rmtree(lab.folder / "triggers", ignore_errors=True)
        pd.DataFrame({"unit_id": range(230), "date": day(triggered)}).to_parquet(
            lab.folder / "triggers", partition_cols=["date"]
        )
        assert lab.effect(date=day(4), segment="all") == approx(large.effect([triggered + 2]))
        assert large.stored()


@pytest.mark.slow
def test_a_hidden_change_that_a_prefix_sum_meets_reaches_the_other_metrics(large, tmp_path_factory):
    """The audit reads day 1 again, and it is day 3 that has changed."""
    lab = large.lab
    on_a_remote_disk(lab, tmp_path_factory, days=4)
    lab.config["metrics"]["top"] = {"column": "y", "type": "max"}
    for name in ("edges", "clusters", "assignments"):
        lab.table(name, BASE[name])
    write_day(lab, 3, b3=15)
    lab.score(day(3))
    write_day(lab, 3, b3=45)
    shutil.rmtree(large.stored()[3])
    rows = lab.score(day(4)).rows
    assert {row["metric"]: row["effect"] for row in rows} == approx({"y": 4 * DIM + 6, "top": DIM + 6})
    assert "not those of their days" in lab.health("store_audit", status="warn")["detail"]


@pytest.mark.slow
def test_a_run_after_a_long_gap_goes_on_from_the_store_and_then_clears_it(large):
    large.write(*range(1, 13))
    large.lab.score(day(4))
    before = large.stored()
    large.check(large.lab.score(day(12)).rows, 12)
    assert large.stored()[4] == before[4] and sorted(large.stored()) == [4, 8, 11, 12]


@pytest.mark.slow
def test_a_cap_that_becomes_a_percentile_moves_its_series_to_the_states(large):
    large.lab.config["metrics"]["top"] = {"column": "y", "type": "max"}
    large.write(1, 2)
    large.lab.score(day(2))
    large.lab.config["metrics"]["y"]["cap"] = {"percentile": 90}
    assert large.lab.score(day(2)).rows == closely(large.from_states(2)[0])


@pytest.mark.slow
def test_days_with_no_rows_pass_the_audit_where_spark_drops_empty_tasks(large, setting):
    setting("spark.sql.adaptive.enabled", "true")
    large.lab.config["tables"]["outcomes"] = {"path": "days", "allow_empty_days": True}
    large.write(3, 4, 5)
    large.lab.score(day(4))
    assert large.lab.effect(date=day(5)) == approx(large.effect([3, 4, 5]))
    assert large.lab.health("store_audit")["status"] == "pass"


@pytest.mark.slow
def test_states_that_were_retired_and_are_wanted_again_are_not_deleted(large):
    lab, top = large.lab, {"column": "y", "type": "max"}
    large.write(*range(1, 11))
    plain = lab.config["metrics"]
    for number, metrics in ((2, {"top": top}), (1, {}), (9, {"top": top}), (10, {"top": top})):
        lab.config["metrics"] = plain | metrics
        assert lab.score(day(number)).rows
    assert json.loads(one(lab.run("results", "--runs", "--date", day(10)).rows)["context"])["resumed_from"] == day(9)


def spoil(table):
    manifest = table.with_name("manifest.json")
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"facts": {"hash": 0}}))


@pytest.mark.slow
def test_a_backfill_sums_all_days_again_once(large, caplog):
    large.write(*range(1, 6))
    large.lab.score(day(2))
    spoil(large.stored()[2])
    caplog.set_level(logging.WARNING)
    rows = large.lab.run("scorecard", "--from", day(3), "--to", day(5)).rows
    for last in (3, 4, 5):
        large.check(rows, last)
    assert caplog.text.count("all days are summed again") == 1


@pytest.mark.slow
def test_a_finding_on_one_graph_reaches_the_experiments_on_another(large, tmp_path_factory):
    """Day 3 has changed, which only the first graph's prefix sums meet, as one of them is lost."""
    lab = large.lab
    on_a_remote_disk(lab, tmp_path_factory, days=4)
    for name in ("edges", "clusters", "assignments"):
        lab.table(name, BASE[name])
    shutil.copy(lab.folder / lab.config["tables"]["edges"], lab.folder / "copy.csv")
    other = {"experiment": "z", "tables": lab.config["tables"] | {"edges": "copy.csv"}}
    (lab.folder / "z.yaml").write_text(yaml.safe_dump(lab.config | other))
    write_day(lab, 3, b3=15)
    assert netab("scorecard", lab.path, lab.folder / "z.yaml", "--date", day(3)).rows
    write_day(lab, 3, b3=45)
    of_day_3 = lab.folder.glob("store/experiments/*/shared-totals-prefixes/*-3")
    shutil.rmtree(min(of_day_3, key=lambda folder: folder.stat().st_mtime_ns))
    rows = netab("scorecard", lab.path, lab.folder / "z.yaml", "--date", day(4)).rows
    assert [row["effect"] for row in rows] == approx([4 * DIM + 6] * 2)
