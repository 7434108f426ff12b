"""Every kind of metric against pandas, from two fact tables."""

import datetime as dt
import json

import numpy as np
import pandas as pd
import pytest
import yaml
from pytest import approx

from netab_spark.config.load import load_config
from netab_spark.errors import ConfigError
from netab_spark.inference.quantiles import MISPREDICTED
from tests.support.lab import DAY, netab, one
from tests.support.worlds import put_in_lab, ring_of_villages

GRAPH, START = ring_of_villages(20, 10), pd.Timestamp(DAY)
LEVEL = np.arange(20) % 2
METRICS = yaml.safe_load("""
revenue: {table: orders, column: amount, floor: {percentile: 20}, cap: 30}
orders: {table: orders, type: count, where: amount > 0}
shops: {table: orders, column: shop, type: distinct}
largest: {table: orders, column: amount, type: max}
regular: {table: orders, type: active_days, at_least: 2}
after_seeing: {table: orders, column: amount, since: trigger}
slow: {table: orders, column: amount, quantile: 0.9, direction: lower}
active_days: {column: messages, type: active_days}
heavy: {column: messages, type: conversion, at_least: 5}
retained: {column: messages, type: conversion, days: {from: 3, to: 3}}
messages_after: {column: messages, since: trigger}
typical: {column: messages, quantile: 0.5, of: units}
per_message: {numerator: {table: orders, column: amount}, denominator: messages}
""")


def events(rng, day, size):
    times = START + pd.Timedelta(days=day) + pd.to_timedelta(rng.integers(86400, size=size), "s")
    return pd.DataFrame(
        {"unit_id": rng.integers(GRAPH.size, size=size), "timestamp": times, "date": str(times[0].date())}
    )


class Shop:
    def __init__(self, lab):
        self.lab, self.rng, self.days = lab, np.random.default_rng(0), {}
        self.triggers = pd.concat([events(self.rng, day, 60) for day in range(4)])
        self.triggers.to_parquet(lab.folder / "triggers", partition_cols=["date"], index=False, coerce_timestamps="us")
        put_in_lab(lab, GRAPH, LEVEL).estimators("dim").config |= {"metrics": METRICS, "store": "store"}
        lab.config["network"]["pre_days"] = 1
        facts = {"orders": {"path": "orders", "columns": {"unit_id": "buyer"}}}
        lab.config["tables"] |= {"outcomes": "outcomes", "triggers": "triggers", "facts": facts}
        for day in range(-1, 4):
            self.write(day)

    def write(self, day):
        orders, outcomes, rng = events(self.rng, day, 300), events(self.rng, day, 300), self.rng
        orders["amount"] = np.where(rng.random(300) < 0.1, np.nan, rng.normal(5, 10, 300).round(2))
        orders["shop"] = rng.choice(["a", "b", "c", "A", None], 300)
        outcomes["messages"] = rng.poisson(1, 300)
        self.days[day] = orders, outcomes
        tables = {"orders": orders.rename(columns={"unit_id": "buyer"}), "outcomes": outcomes.drop(columns="timestamp")}
        for name, rows in tables.items():
            (folder := self.lab.folder / name / f"date={rows.date[0]}").mkdir(parents=True, exist_ok=True)
            rows.drop(columns="date").to_parquet(folder / "rows.parquet", coerce_timestamps="us")

    def by_pandas(self, last):
        orders, outcomes = (pd.concat([self.days[day][table] for day in range(last + 1)]) for table in (0, 1))
        seen, arm = self.triggers.groupby("unit_id").timestamp.min(), LEVEL[GRAPH.cluster]

        def units(rows, column, how):
            return rows.groupby("unit_id")[column].agg(how).reindex(range(GRAPH.size)).fillna(0)

        revenue, messages = units(orders, "amount", "sum"), units(outcomes, "messages", "sum")
        floor = -np.quantile(-revenue[revenue < 0], 0.8, method="inverted_cdf")
        seen_on = seen.dt.normalize().reindex(outcomes.unit_id).to_numpy()
        means = {
            "revenue": revenue.clip(floor, 30),
            "orders": units(orders[orders.amount > 0], "amount", "size"),
            "shops": units(orders, "shop", "nunique"),
            "largest": units(orders, "amount", "max"),
            "regular": units(orders, "date", "nunique") >= 2,
            "after_seeing": units(orders[orders.timestamp >= seen.reindex(orders.unit_id).to_numpy()], "amount", "sum"),
            "active_days": units(outcomes[outcomes.messages > 0], "date", "nunique"),
            "heavy": messages >= 5,
            "retained": units(outcomes[outcomes.date == "2026-03-03"], "messages", "sum") > 0,
            "messages_after": units(outcomes[outcomes.timestamp >= seen_on], "messages", "sum"),
        }
        found = {name: [values[arm == own].mean() for own in (0, 1)] for name, values in means.items()}
        found["per_message"] = [revenue[arm == own].sum() / messages[arm == own].sum() for own in (0, 1)]
        amounts = [orders.amount[arm[orders.unit_id] == own].dropna() for own in (0, 1)]
        found["slow"] = [np.quantile(each, 0.9, method="inverted_cdf") for each in amounts]
        return found | {"typical": [np.quantile(messages[arm == own], 0.5, method="inverted_cdf") for own in (0, 1)]}

    def score(self, day):
        """Returns the day that it was resumed from."""
        date = START.date() + dt.timedelta(day)
        rows = self.lab.score(date).rows
        for metric, expected in self.by_pandas(day).items():
            row = one(rows, metric=metric, segment="all")
            if metric == "retained" and day < 2:
                assert (row["status"], row["reason"]) == (
                    "unavailable",
                    f"it counts from day 3, and this is day {day + 1}",
                )
            else:
                close = approx(expected, rel=1e-3 if metric == "slow" else 1e-9)
                assert [row["control_mean"], row["arm_mean"]] == close, metric
        return json.loads(one(self.lab.run("results", "--runs", "--date", date).rows)["context"])["resumed_from"]


@pytest.mark.slow
def test_every_kind_on_a_first_run_a_resumed_one_and_after_a_restated_day(lab):
    shop = Shop(lab)
    assert shop.score(1) is None
    assert shop.score(3) == "2026-03-02"
    shop.write(2)
    assert shop.score(3) == "2026-03-02"


@pytest.mark.slow
def test_every_kind_with_every_estimator_and_in_studies(lab):
    shop = Shop(lab)
    few = {name: METRICS[name] for name in ("shops", "after_seeing", "slow", "retained")}
    lab.estimators("dim dim_reg ht hajek cae mii gnn amii amii_cal amii_reg exposure_reg")
    lab.table("covariates", [(unit, unit % 2) for unit in range(GRAPH.size)], "unit_id,odd")
    lab.config |= {"metrics": few, "segments": ["odd"]}
    lab.config["tables"]["predictions"] = "predictions"
    assert lab.run("train", "--date", "2026-03-04").rows
    rows, plain = lab.score("2026-03-04").rows, shop.by_pandas(3)
    missing = [row for row in rows if row["status"] != "ok"]
    assert len(rows) == 4 * 11 * 4 and len(missing) == 2 * 3 and all(row["segment"] != "all" for row in missing)
    assert {(row["metric"], row["estimator"], row["reason"]) for row in missing} == {
        ("slow", name, MISPREDICTED) for name in ("gnn", "amii")
    }
    for row in (row for row in rows if row["segment"] == "all" and row["estimator"] not in ("ht", "gnn")):
        assert row["control_mean"] == approx(plain[row["metric"]][0], rel=0.7), row
    assert lab.run("report").rows

    lab.estimators("dim").config["start_date"] = "2026-03-05"
    for command in ("power", "aa"):
        studied = lab.run(command, "--p", 0.5, "--reps", 10, "--days", 4, "--direct", 0.1).rows
        assert one(studied, metric="slow")["true_effect"] == approx(0.1 * np.mean(plain["slow"]), rel=0.05)
        for metric in ("shops", "after_seeing", "retained"):
            assert one(studied, metric=metric)["true_effect"] == approx(0.1 * np.mean(plain[metric]))


@pytest.mark.slow
def test_experiments_share_each_fact_table_and_a_phase_counts_its_own_days(lab):
    shop, paths = Shop(lab), [lab.folder / "whole.yaml", lab.folder / "ramp.yaml"]
    lab.path.rename(paths[0])
    lab.config |= {"experiment": "ramp", "phases": [{"from": "2026-03-02", "arms": lab.config["arms"]}]}
    lab.config["metrics"] = {"second": {"table": "orders", "type": "count", "days": {"from": 2, "to": 2}}}
    run = netab("scorecard", paths[0], lab.path.rename(paths[1]), "--date", "2026-03-04")
    assert "by themselves" not in run.err and list(lab.folder.glob("store/experiments/*/shared-totals-*"))
    assert one(run.rows, metric="shops", segment="all")["arm_mean"] == approx(shop.by_pandas(3)["shops"][1])
    treated = LEVEL[GRAPH.cluster[shop.days[2][0].unit_id]].sum()
    assert one(run.rows, metric="second", segment="all")["arm_mean"] == approx(treated / 100)


@pytest.mark.slow
def test_a_fact_table_has_the_contract_and_expectations_of_outcomes(lab):
    lab.table("refunds", [("a1", "2026-02-28", 1), ("a1", "2026-03-02", "oops")], "unit_id,date,amount")
    facts = lab.estimators("dim").config["tables"]["facts"] = {"refunds": {"path": lab.config["tables"].pop("refunds")}}
    lab.config["metrics"]["refunded"] = {"table": "refunds", "column": "amount", "type": "max"}
    assert "refunds: days of the window with no rows at all" in lab.score().refusal
    facts["refunds"]["allow_empty_days"] = True
    assert lab.effect(metric="refunded") == 0 and lab.health("refunds.empty_days")["status"] == "pass"
    lab.config["allow_empty_days"] = True
    assert (
        "refunds: metrics with a value that is not a finite number: 1; column 'amount'"
        in lab.score("2026-03-02").refusal
    )
    lab.config["expectations"] = [{"table": "refunds", "type": "expect_table_row_count_to_be_between", "min_value": 1}]
    assert "refunds: expect_table_row_count" in lab.score().refusal


@pytest.mark.parametrize(
    ("metric", "message"),
    [
        ({"expression": "count(distinct y)"}, "takes no aggregate. Give the row's value, with `type: distinct`"),
        ({"column": "y", "since": "trigger"}, "metrics.y.since: this needs tables.triggers"),
        ({"column": "y", "table": "outcome"}, "tables.facts.outcome: this table is needed"),
    ],
)
def test_a_metric_that_cannot_be_read_is_refused(lab, metric, message):
    lab.config["metrics"] = {"y": metric}
    assert message in lab.score().refusal


@pytest.mark.parametrize(
    ("metric", "message"),
    [
        ("{numerator: {column: y, quantile: 0.5}, denominator: y}", "quantile cannot be part of a ratio"),
        ("{numerator: y, denominator: y, at_least: 2}", "put `at_least` under its two parts"),
        ("{column: y, quantile: 0.5, cap: 3}", "takes no `cap`"),
        ("{column: y, quantile: 0.5, type: max}", "add `of: units`"),
        ("{column: y, of: units}", "`of` goes with `quantile`"),
        ("{type: count, floor: -1}", "`count` is never below 0"),
        ("{type: distinct}", "give one of `column`"),
        ("{column: y, days: {from: 3, to: 2}}", "`from` is after `to`"),
        ("{since: trigger, days: {to: 2}, numerator: y, denominator: {column: y, days: {last: 2}}}", "`last` days"),
        ("{column: y, table: edges}", "edges is no table of facts"),
    ],
)
def test_a_pairing_that_makes_no_sense_is_refused_by_name(metric, message, base_lab):
    with pytest.raises(ConfigError, match=f"metrics.y.*{message}"):
        load_config(base_lab.config, overrides=[f"metrics.y={metric}"])


def test_chances_may_be_fractions(base_lab):
    config = load_config(base_lab.config, overrides=["arms={control: 1/3, a: 1/3, b: 1 / 3}"])
    assert list(config.arms.values()) == [1 / 3] * 3
